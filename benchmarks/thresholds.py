"""Write docs/thresholds.md from the headings and comments of the package's table of thresholds."""

import ast
import re
from collections.abc import Iterator
from itertools import takewhile
from pathlib import Path

from tables import markdown

ROOT = Path(__file__).resolve().parents[1]
SOURCE = ROOT / "bwald_stream" / "_support" / "thresholds.py"
PAGE = ROOT / "docs" / "thresholds.md"

Row = dict[str, str]

OPENING = """\
<!-- Written by `python benchmarks/thresholds.py`. Edit bwald_stream/_support/thresholds.py. -->

# Thresholds

These are the numbers behind the checks, the automatic burn-in, the stop rules and the refusal of
[some draws](draws.md), each with its reason. None is an option, and the names are private.
[Method](method.md) has the ideas and the formulas.

An *error* is a Monte Carlo standard error. A *lane* is a plain chain, or one walker of an ensemble.
A *contrast* is a tested quantity less its null value. *Calibrated* means that the value was chosen
for the rates in [Calibration](calibration.md)."""


def page(source: str) -> str:
    parts = [OPENING]
    for heading, rows in sections(source).items():
        parts += [heading, markdown(rows)]
    return "\n\n".join(parts) + "\n"


def sections(source: str) -> dict[str, list[Row]]:
    """Return a row for each assignment, under the latest line that begins with two hashes."""
    lines, found = source.splitlines(), {}
    for node in ast.parse(source).body:
        if not isinstance(node, ast.Assign | ast.AnnAssign):
            continue
        above = lines[: node.lineno - 1][::-1]
        heading = next((line for line in above if line.startswith("## ")), None)
        comment = [line[2:] for line in takewhile(lambda line: line.startswith("# "), above)]
        names, values = zip(*_assigned(node, source), strict=True)
        if heading is None or not comment:
            raise ValueError(f"{names[0]} needs a heading, and a comment just above it")
        row = {
            "name": "<br>".join(f"`{name}`" for name in names),
            "value": "<br>".join(values),
            "meaning and reason": " ".join(reversed(comment)).replace("|", r"\|"),
        }
        found.setdefault(heading, []).append(row)
    return found


def _assigned(node: ast.Assign | ast.AnnAssign, source: str) -> Iterator[tuple[str, str]]:
    """Pair each name with its value as it is written, so that 1/32 stays a fraction."""
    target = node.targets[0] if isinstance(node, ast.Assign) else node.target
    is_several = isinstance(target, ast.Tuple)
    names, values = (target.elts, node.value.elts) if is_several else ([target], [node.value])
    for name, value in zip(names, values, strict=True):
        written = " ".join(ast.get_source_segment(source, value).split())
        yield name.id, re.sub(r"(?<=\d)_(?=\d)", ",", written).replace(" / ", "/")


if __name__ == "__main__":
    PAGE.write_text(page(SOURCE.read_text("utf-8")), "utf-8")
