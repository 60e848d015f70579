"""Tables of text, laid out for a terminal, a notebook, Markdown and LaTeX.

In each of them a user's names stay text.
"""

from __future__ import annotations

import html
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from bwald_stream._support.formats import printable, wrap

_WIDTH = 79
_NARROWEST_NAMES = 20
_GAP = "  "
_LEFT = 'style="text-align: left; vertical-align: top"'
_RIGHT = 'style="text-align: right; vertical-align: top; white-space: nowrap"'

_LATEX_TEXT = {character: f"\\{character}" for character in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
    "'": r"\textquotesingle{}",
    # At the start of a row, the previous row's \\ would take these two for its own.
    "[": "{[}",
    "*": "{*}",
    "±": r"$\pm$",
    "−": "$-$",
}
# The letters that LaTeX has names for. Its other Greek letters look like Latin ones.
_GREEK = dict(
    zip(
        "αβγδεϵζηθϑικλμνξπρσςτυφϕχψωΓΔΘΛΞΠΣΥΦΨΩ",
        "alpha beta gamma delta varepsilon epsilon zeta eta theta vartheta iota kappa lambda mu nu "  # noqa: SIM905
        "xi pi rho sigma varsigma tau upsilon varphi phi chi psi omega Gamma Delta Theta Lambda Xi "
        "Pi Sigma Upsilon Phi Psi Omega".split(),
        strict=True,
    )
)
_LATEX_TEXT |= {letter: f"$\\{name}$" for letter, name in _GREEK.items()}
_LATEX_TEXT |= dict(zip("οΑΒΕΖΗΙΚΜΝΟΡΤΧ", "oABEZHIKMNOPTX", strict=True))
_SCRIPTS = {"<sub>": "textsubscript", "<super>": "textsuperscript"}
_NUMBER = re.compile(r"((?:[<>] )?-?\d(?:[\d.]|,(?=\d))*(?:e[-+]?\d+)?)")
_FIXED = re.compile(r"((?:[<>] )?-?[\d,]+)(\.?\d*)")

# A name and a value on each line.
Rows = Sequence[tuple[str, str]]


class Column(NamedTuple):
    """The cells under one heading. Numbers are ours; any other cell may hold a user's text."""

    heading: str
    cells: Sequence[str]
    is_number: bool = True


class Table(NamedTuple):
    """Columns of equal length, and a line to go under them.

    ``spare`` has the headings of those that a terminal drops, in turn, if it has no room.
    """

    columns: Sequence[Column]
    note: str = ""
    spare: Sequence[str] = ()

    def rows(self) -> list[tuple[str, ...]]:
        """Return the headings, and then each row of cells."""
        return list(zip(*([c.heading, *c.cells] for c in self.columns), strict=True))


def as_text(title: str, parts: Sequence[Rows | Table]) -> str:
    """Set the parts one below the other, between rules."""
    blocks = [_table_lines(p) if isinstance(p, Table) else _row_lines(p) for p in parts]
    rule = "-" * max(_width(line) for block in blocks for line in block)
    return "\n".join([title, rule, *(line for block in blocks for line in (*block, rule))])


def _row_lines(rows: Rows) -> list[str]:
    indent = max(len(name + _GAP) for name, _ in rows)
    lines = []
    for name, value in rows:
        first, *rest = wrap(printable(value), _WIDTH - indent)
        lines += [name.ljust(indent) + first, *(" " * indent + line for line in rest)]
    return lines


def _table_lines(table: Table) -> list[str]:
    """Lay out a table. If it is too wide, the names in its first column wrap."""
    rows = [list(map(printable, row)) for row in table.rows()]
    others = sum(_width(cell + _GAP) for cell in _padded(rows, table.columns)[0][1:])
    wrapped = []
    for name, *cells in rows:
        first, *rest = _wrapped_name(name, max(_WIDTH - others, _NARROWEST_NAMES))
        wrapped += [[first, *cells], *([f" {line}", *[""] * len(cells)] for line in rest)]
    lines = [_GAP.join(row).rstrip() for row in _padded(wrapped, table.columns)]
    if table.spare and max(map(_width, lines)) > _WIDTH:
        columns = [column for column in table.columns if column.heading != table.spare[0]]
        return _table_lines(Table(columns, table.note, table.spare[1:]))
    return lines + (wrap(printable(table.note), _WIDTH) if table.note else [])


def _wrapped_name(name: str, width: int) -> list[str]:
    """Break between a hypothesis's equations, if each fits on a line."""
    first, *rest = re.split("(?<=[,;:]) ", name)
    lines = [first]
    for piece in rest:
        if len(lines[-1] + piece) < width:
            lines[-1] += f" {piece}"
        else:
            lines.append(piece)
    return [part for line in lines for part in wrap(line, width)]


def _padded(rows: Sequence[Sequence[str]], columns: Sequence[Column]) -> list[list[str]]:
    """Give each column's cells one width, with numbers to the right."""
    widths = [max(map(_width, cells)) for cells in zip(*rows, strict=True)]

    def pad(cell: str, width: int, column: Column) -> str:
        spaces = " " * (width - _width(cell))
        return spaces + cell if column.is_number else cell + spaces

    return [list(map(pad, row, widths, columns)) for row in rows]


def _width(text: str) -> int:
    """Count the columns that a terminal gives to ``text``."""
    if text.isascii():
        return len(text)
    wide = sum(unicodedata.east_asian_width(character) in "WF" for character in text)
    return len(text) + wide - sum(map(bool, map(unicodedata.combining, text)))


def as_html(title: str, parts: Sequence[Rows | Table]) -> str:
    """Make a table of each part. The first has the title."""
    bodies = [_table_html(p) if isinstance(p, Table) else _rows_html(p) for p in parts]
    caption = 'style="caption-side: top; text-align: left; font-weight: bold; white-space: nowrap"'
    bodies[0] = f"<caption {caption}>{_escaped(title)}</caption>{bodies[0]}"
    # The classes keep a notebook from reading dollar signs in names as mathematics.
    opening = '<table class="tex2jax_ignore mathjax_ignore" style="margin: 0 0 1em">'
    return "".join(f"{opening}{body}</table>" for body in bodies)


def _rows_html(rows: Rows) -> str:
    return "".join(
        f"<tr><th {_LEFT}>{_escaped(name)}</th><td {_LEFT}>{_escaped(value)}</td></tr>"
        for name, value in rows
    )


def _table_html(table: Table) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        styles = (_RIGHT if column.is_number else _LEFT for column in table.columns)
        pairs = zip(styles, map(_escaped, cells), strict=True)
        return f"<tr>{''.join(f'<{tag} {style}>{cell}</{tag}>' for style, cell in pairs)}</tr>"

    headings, *rows = table.rows()
    body = "".join(line("td", row) for row in rows)
    if table.note:
        body += f'<tr><td colspan="{len(headings)}" {_LEFT}>{_escaped(table.note)}</td></tr>'
    return f"<thead>{line('th', headings)}</thead><tbody>{body}</tbody>"


def _escaped(text: str) -> str:
    return html.escape(printable(text))


def as_markdown(tables: Sequence[Table]) -> str:
    """Write pipe tables, as GitHub, Jupyter, MkDocs and pandoc read them."""
    return "\n\n".join(map(_pipe_table, tables)) + "\n"


def _pipe_table(table: Table) -> str:
    rows = [[_markdown_text(cell) for cell in row] for row in table.rows()]
    headings, *body = _padded(rows, table.columns)
    rule = [
        "-" * max(len(heading) - 1, 2) + (":" if column.is_number else "-")
        for heading, column in zip(headings, table.columns, strict=True)
    ]
    lines = [f"| {' | '.join(row)} |" for row in (headings, rule, *body)]
    return "\n".join(lines + ["", _markdown_text(table.note)] * bool(table.note))


def _markdown_text(text: str) -> str:
    # Some dialects allow no backslash before these two, but all know their entities.
    text = re.sub("<(?! )", "&lt;", printable(text).replace("&", "&amp;"))
    return re.sub(r"[\\`*_\[\]|$~]", r"\\\g<0>", text)


def as_latex(tables: Sequence[Table]) -> str:
    """Write a ``tabular`` for each, which needs no package."""
    return "\n\n\\bigskip\n".join(map(_tabular, tables)) + "\n"


def _tabular(table: Table) -> str:
    """Set a table as journals do: rules only across, and headings centred over their numbers."""
    columns = [
        [rf"\multicolumn{{1}}{{c}}{{{_latex_heading(c.heading)}}}", *_aligned(c.cells)]
        if c.is_number
        else list(map(_latex_text, (c.heading, *c.cells)))
        for c in table.columns
    ]
    first, *rest = (" & ".join(row) + r" \\" for row in zip(*columns, strict=True))
    alignment, rule = (
        "".join("r" if c.is_number else "l" for c in table.columns),
        r"\noalign{\smallskip}",
    )
    lines = [rf"\hline\hline{rule}", first, rf"{rule}\hline{rule}", *rest, rf"{rule}\hline"]
    note = [rf"\par\smallskip{{\footnotesize {_latex_text(table.note)}\par}}"] * bool(table.note)
    return "\n".join([rf"\begin{{tabular}}{{{alignment}}}", *lines, r"\end{tabular}", *note])


def _latex_heading(heading: str) -> str:
    return re.sub(r"\b[TWPp]\b", r"$\g<0>$", _latex_text(heading))


def _aligned(cells: Sequence[str]) -> list[str]:
    """Set a column's numbers as mathematics, and line up their decimal points with blanks.

    A cell may hold several, as an interval does. Each lines up with those in the same place.
    """
    split = [_NUMBER.split(cell) for cell in cells]
    numbers = [[_FIXED.fullmatch(number) for number in parts[1::2]] for parts in split]
    written = []
    for parts, own in zip(split, numbers, strict=True):
        text = _latex_text(parts[0])
        for place, (number, match, after) in enumerate(
            zip(parts[1::2], own, parts[2::2], strict=True)
        ):
            alike = [row[place] for row in numbers if len(row) == len(own)]
            wholes, decimals = ([m[group] for m in alike if m] for group in (1, 2))
            before = behind = ""
            if match:
                before = _blank(max(wholes, key=len), match[1], is_leading=True) * bool(place)
                behind = _blank(max(decimals, key=len), match[2], is_leading=False)
            power = re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", number.replace(",", "{,}"))
            text += f"{before}${power}${behind}{_latex_text(after)}"
        written.append(text)
    return written


def _blank(longest: str, own: str, *, is_leading: bool) -> str:
    """Return a space as wide as what ``own`` lacks."""
    lacking = longest[: len(longest) - len(own)] if is_leading else longest[len(own) :]
    return rf"\phantom{{${re.sub('[0-9]', '0', lacking)}$}}" if lacking else ""


def _latex_text(text: str) -> str:
    written = "".join(map(_latex_character, unicodedata.normalize("NFC", printable(text))))
    written = re.sub(r"(?<![^ =(])-(?=[ \d.])", "$-$", written)  # a minus, and no hyphen
    return re.sub("-(?=-)", "-{}", written)  # or two hyphens would join into a dash


def _latex_character(character: str) -> str:
    kind, _, code = unicodedata.decomposition(character).partition(" ")
    if kind in _SCRIPTS and " " not in code:
        return f"\\{_SCRIPTS[kind]}{{{_latex_character(chr(int(code, 16)))}}}"
    return _LATEX_TEXT.get(character, character)
