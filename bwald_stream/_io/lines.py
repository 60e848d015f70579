"""Turn a file's bytes into blocks of lines, whatever its compression and encoding."""

from __future__ import annotations

import codecs
import dataclasses
import functools
import itertools
import json
import re
import unicodedata
import zipfile
import zlib
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bwald_stream._support.jit import Integers

from .source import CHUNK_BYTES, Source

HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
NETCDF3_SIGNATURES = (b"CDF\x01", b"CDF\x02")
ZIP_SIGNATURE = b"PK\x03\x04"
ENDINGS = (".gz", ".bz2", ".xz", ".zip")

_COMPRESSED = re.compile(
    rb"(?P<gzip>\x1f\x8b)|(?P<bzip2>BZh[1-9](?:1AY&|\x17rE8))|(?P<xz>\xfd7zXZ)"
)
_XZ_MOST_BYTES = 1 << 28  # the strongest preset needs 65 MB
_SIGNATURE_BYTES = 8
# UTF-32's mark begins with UTF-16's, so it comes first.
_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
    (codecs.BOM_UTF8,): "utf-8",
}
_FROM_R = 'write.csv(as.data.frame(posterior::as_draws_df({})), "draws.csv", row.names = FALSE)'
_SPREADSHEET = (
    'save it as CSV, or in Python: pandas.read_excel(FILE).to_csv("draws.csv", index=False)'
)
_NOT_TEXT = {
    (
        HDF5_SIGNATURE,
        *NETCDF3_SIGNATURES,
        b"\x93NUMPY",
        b"PAR1\x15",
        b"<stata_d",
        b"MATLAB 5.0 MAT",
    ): (
        "binary formats are read only as finished, uncompressed files: not from a pipe, "
        "and not by watch"
    ),
    (ZIP_SIGNATURE,): (
        "a zip archive is read only as a finished file that holds one table; unpack it. "
        f"If it is a spreadsheet, {_SPREADSHEET}"
    ),
    (b"\xd0\xcf\x11\xe0",): f"this is an Excel workbook; {_SPREADSHEET}",
    (b"X\n\0\0\0",): f"this is R's .rds; export it in R: {_FROM_R.format('readRDS(FILE)')}",
    (b"RDX2\nX", b"RDX3\nX"): (
        f"this is an R workspace; export the draws in R: {_FROM_R.format('get(load(FILE))')}"
    ),
    (b"\x28\xb5\x2f\xfd",): (
        "Zstandard is not read; unpack it. If it is R's .rds, export it in R: "
        + _FROM_R.format("readRDS(FILE)")
    ),
}

_LONGEST_LINE_BYTES = 1 << 24
_MOST_LINES_IN_CELL = 1000
_END_OF_FILE_MARK = b"\x1a"  # from DOS, and still from copy /a

# A spreadsheet's #N/A or #DIV/0! is a value, even at the start of a line.
_COMMENT = rb'[ \t"]*+#(?!(?:N/[AD]|NV|[A-Z/0]+[!?])"?(?:[,;|\s]|$))(?P<comment>.*)'
_BLANK = rb'\s*+$|(?:""|[ ])*+[,;|\t](?:""|[,;|\s])*+$'
_NO_ROW = re.compile(_COMMENT + b"|" + _BLANK)
_OPEN_QUOTE = re.compile(rb'(?:^|[,;|\s])"(?:[^"]|"")*+$')
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19]")
_STARTS_A_NUMBER = np.isin(np.arange(256), list(b"-.0123456789"))


class Line(NamedTuple):
    """A line of text, and its place in the file, counted from 1."""

    number: int
    text: str


@dataclass(frozen=True)
class Block:
    """Some consecutive lines of a file, less the blank ones.

    Attributes
    ----------
    rows : bytes
        The lines that are not comments, each with its newline.
    numbers : ndarray
        Each row's line number.
    comments : list of Line
        Without their ``#``.
    is_unterminated : bool
        Whether this is a last line that had no newline, and so may be cut short.
    """

    rows: bytes
    numbers: Integers
    comments: list[Line]
    is_unterminated: bool = False

    def __len__(self) -> int:
        return len(self.numbers)

    def part(self, start: int, stop: int | None = None) -> Block:
        """Return the rows from ``start`` to ``stop``, with all the comments."""
        numbers = self.numbers[start:stop]
        if len(numbers) == len(self):
            return self
        rows = b""
        if len(numbers):
            starts = _line_starts(self.rows)
            rows = self.rows[starts[start] : starts[start + len(numbers)]]
        return dataclasses.replace(self, rows=rows, numbers=numbers)

    def after(self, line: int) -> Block:
        return self.part(int(np.searchsorted(self.numbers, line, side="right")))

    def first_rows(self, count: int) -> list[Line]:
        numbers = self.numbers[:count].tolist()
        texts = map(as_text, self.rows.split(b"\n", len(numbers))[:-1])
        return list(map(Line, numbers, texts))


Blocks = Iterator[Block | None]
NO_LINES = Block(b"", np.empty(0, np.int64), [])


def read_blocks(source: Source, encoding: str | None) -> Blocks:
    """Yield the file's lines, and None whenever a growing file has no more yet."""
    seen = 0
    whole_lines = _whole_lines(source, utf8_chunks(source, encoding))
    for data in _join_quoted_lines(source, whole_lines):
        if not data:
            yield None
            continue
        is_unterminated = not data.endswith(b"\n")
        lines = data if seen else data.replace(codecs.BOM_UTF8, b"")
        if not seen and _is_binary(lines[:4096]):
            raise source.error("this is not a chain file: it is neither text nor a known format")
        block, count = _sort(lines + b"\n" if is_unterminated else lines, seen + 1)
        seen += count
        if is_unterminated and source.is_growing:
            leave_out(source, block)
        else:
            yield dataclasses.replace(block, is_unterminated=is_unterminated)


def read_rows(source: Source, encoding: str | None) -> Iterator[Line]:
    """Yield the rows of a small finished file, such as an index, one at a time."""
    for block in filter(None, read_blocks(source, encoding)):
        yield from block.first_rows(len(block))


def joined(blocks: Sequence[Block]) -> Block:
    """Return the rows of consecutive blocks as one, without their comments."""
    numbers = np.concatenate([block.numbers for block in (NO_LINES, *blocks)])
    is_unterminated = bool(blocks) and blocks[-1].is_unterminated
    return Block(b"".join(block.rows for block in blocks), numbers, [], is_unterminated)


def leave_out(source: Source, unterminated: Block) -> None:
    for number in unterminated.numbers:
        source.note(f"line {number} has no line end, so it may be cut short, and was left out")


def _is_binary(data: bytes) -> bool:
    """Allow for a stray control character, as fixed-width exports leave."""
    return 50 * len(_CONTROL.findall(data)) > len(data) + 50


def _whole_lines(source: Source, chunks: Iterator[bytes]) -> Iterator[bytes]:
    """Yield text that ends in a newline, and at last whatever follows the final one."""
    held = bytearray()
    follows_return = False
    for chunk in chunks:
        if not chunk:
            yield b""
            continue
        text = chunk.removeprefix(b"\n") if follows_return else chunk
        follows_return = chunk.endswith(b"\r")
        if b"\r" in text:
            text = text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if end := text.rfind(b"\n") + 1:
            yield b"".join([held, memoryview(text)[:end]])
            held.clear()
        held += text[end:]
        if len(held) > _LONGEST_LINE_BYTES:
            raise source.error("this is not a chain file: one line runs past 16 MB")
    if rest := bytes(held).removesuffix(_END_OF_FILE_MARK):
        yield rest


def _join_quoted_lines(source: Source, texts: Iterator[bytes]) -> Iterator[bytes]:
    """Put a row whose quoted cell spans lines on one, with blanks to keep the numbering."""
    held: list[bytes] = []
    is_runaway = False
    for text in texts:
        if not text or (not held and b'"' not in text):
            yield text
            continue
        lines = []
        for line in text.splitlines(keepends=True):
            is_odd = line.count(b'"') % 2
            if held and is_odd:
                lines += [b"".join(held).replace(b"\n", b" "), line]
                lines += [b"\n" * len(held)] * line.endswith(b"\n")
                held = []
            elif held or (is_odd and _opens_a_cell(line)):
                held.append(line)
            else:
                lines.append(line)
        if lines:
            yield b"".join(lines)
        if (
            is_runaway := len(held) > _MOST_LINES_IN_CELL
            or sum(map(len, held)) > _LONGEST_LINE_BYTES
        ):
            break
    if is_runaway or (held and not source.is_growing):
        raise source.error(f"a quote is never closed, in the line {as_text(held[0]).strip()!r:.60}")


def _opens_a_cell(line: bytes) -> bool:
    return line.endswith(b"\n") and bool(_OPEN_QUOTE.search(line)) and not _NO_ROW.match(line)


def _sort(data: bytes, first_number: int) -> tuple[Block, int]:
    """Return the block, and how many lines went into it."""
    starts = _line_starts(data)
    count = len(starts) - 1
    text, lengths = np.frombuffer(data, np.uint8), np.diff(starts)
    firsts = text[starts[:-1]]
    # Empty lines and bare comment signs may come in millions, so no loop sees them.
    is_dropped = lengths <= 1 + (firsts == ord("#"))
    suspects = np.flatnonzero(~(_STARTS_A_NUMBER[firsts] | is_dropped))
    comments = []
    bounds = zip(starts[suspects].tolist(), starts[suspects + 1].tolist(), strict=True)
    for index, (start, stop) in zip(suspects.tolist(), bounds, strict=True):
        if match := _NO_ROW.match(data, start, stop - 1):
            is_dropped[index] = True
            if match["comment"] is not None:
                comments.append(Line(first_number + index, as_text(match["comment"]).strip()))
    rows = text[np.repeat(~is_dropped, lengths)].tobytes() if is_dropped.any() else data
    return Block(rows, first_number + np.flatnonzero(~is_dropped), comments), count


def _line_starts(data: bytes) -> Integers:
    """Return where each line starts, and last where the final one ends."""
    return np.append(0, np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n")) + 1)


# From bytes to UTF-8.


def utf8_chunks(source: Source, encoding: str | None) -> Iterator[bytes]:
    """Yield the text. Bytes in an undeclared code page pass unchanged: see `as_text`."""
    chunks = source.chunks
    head = yield from _head(chunks)
    is_zip = head.startswith(ZIP_SIGNATURE) and source.is_regular and not source.is_growing
    members = zip_members(source) if is_zip else []
    if len(members) == 1 and not members[0].endswith(".xml"):  # as in a spreadsheet
        chunks = _unzip(source, members[0])
        head = yield from _head(chunks)
    if match := _COMPRESSED.match(head):
        chunks = _decompress(source, itertools.chain([head], chunks), str(match.lastgroup))
        head = yield from _head(chunks)
    for signatures, complaint in _NOT_TEXT.items():
        if head.startswith(signatures):
            raise source.error(complaint.replace("FILE", json.dumps(source.name)))
    encoding = _marked_encoding(head) or encoding or _wide_encoding(head) or "utf-8"
    chunks = itertools.chain([head], chunks)
    yield from chunks if encoding == "utf-8" else _transcode(source, chunks, encoding)


def zip_members(source: Source) -> list[str]:
    """List the files in an archive, less those that macOS adds."""
    with source.open() as file, source.reporting_damage(), zipfile.ZipFile(file) as archive:
        names = archive.namelist()
    return [n for n in names if not (n.endswith(("/", ".DS_Store")) or "__MACOSX" in n)]


def uncompressed_name(name: str) -> str:
    return name.rpartition(".")[0] if name.lower().endswith(ENDINGS) else name


def as_text(data: bytes) -> str:
    """Decode a line. Numbers are ASCII, so a wrong guess can only make a name unknown."""
    text = data.decode() if is_utf8(data) else data.decode("cp1252", "replace")
    return unicodedata.normalize("NFC", text)  # as keyboards type accents


def is_utf8(data: bytes) -> bool:
    return data.decode(errors="ignore").encode() == data


def _head(chunks: Iterator[bytes]) -> Generator[bytes, None, bytes]:
    head = b""
    for chunk in chunks:
        head += chunk
        if len(head) >= _SIGNATURE_BYTES:
            break
        if not chunk:
            yield b""
    return head


def _marked_encoding(head: bytes) -> str | None:
    return next((name for marks, name in _MARKS.items() if head.startswith(marks)), None)


def _wide_encoding(head: bytes) -> str | None:
    """Recognise UTF-16 without a mark by the zero half of its ASCII characters."""
    even, odd = head[0:256:2].count(0), head[1:256:2].count(0)
    if 8 * min(even, odd) >= max(even, odd) or 4 * max(even, odd) < len(head[:256]):
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _unzip(source: Source, member: str) -> Iterator[bytes]:
    with (
        source.reporting_damage("is damaged, or cannot be unpacked"),
        zipfile.ZipFile(source.name) as archive,
        archive.open(member) as file,
    ):
        yield from iter(functools.partial(file.read, CHUNK_BYTES), b"")


def _decompress(source: Source, chunks: Iterator[bytes], kind: str) -> Iterator[bytes]:
    # File objects such as gzip's cannot pause where a growing file runs dry; decompressors can.
    start, failure = _decompressor(kind)
    member = start()
    for chunk in chunks:
        if not chunk:
            yield b""
        text, rest = b"", chunk
        while rest or (len(text) == CHUNK_BYTES and not member.eof):
            if member.eof:
                if not (rest := rest.lstrip(b"\0")):  # padding may follow a member
                    break
                member = start()
            try:
                text = member.decompress(rest, CHUNK_BYTES)
            except failure as error:
                raise source.error(f"the {kind} data are damaged ({error})") from None
            # zlib hands back the input that it had no room for, and the others keep it.
            rest = member.unused_data if member.eof else getattr(member, "unconsumed_tail", b"")
            if text:
                yield text
    if not member.eof and not source.is_growing:
        raise source.error(f"the {kind} data are cut short")


def _decompressor(kind: str) -> tuple[Callable[[], Any], type[Exception]]:
    """Return what makes one, and what it raises. Python can be built without bz2 and lzma."""
    if kind == "bzip2":
        import bz2

        return bz2.BZ2Decompressor, OSError
    if kind == "xz":
        import lzma

        return functools.partial(lzma.LZMADecompressor, memlimit=_XZ_MOST_BYTES), lzma.LZMAError
    return functools.partial(zlib.decompressobj, 16 + zlib.MAX_WBITS), zlib.error


def _transcode(source: Source, chunks: Iterator[bytes], encoding: str) -> Iterator[bytes]:
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        for chunk in chunks:
            yield decoder.decode(chunk).encode()
        decoder.decode(b"", final=not source.is_growing)
    except UnicodeError as error:
        raise source.error(f"this is not valid {encoding} text ({error})") from None
