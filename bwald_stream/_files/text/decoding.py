"""Turn a file's bytes into UTF-8, whatever its compression and encoding."""

from __future__ import annotations

import codecs
import functools
import itertools
import json
import re
import unicodedata
import zipfile
import zlib
from collections.abc import Callable, Generator, Iterator
from typing import Any

from bwald_stream._files.source import CHUNK_BYTES, Source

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
