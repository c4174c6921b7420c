"""Bytes to text: compression and encodings."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import logging
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any

import pyarrow as pa

from contribution_bounding.core.storage import BLOCK_BYTES, Location
from contribution_bounding.errors import BoundingError
from contribution_bounding.tables.refusals import MAX_ZIP_BYTES, MAX_ZIP_RATIO

log = logging.getLogger(__name__)

# UTF-32 first: its little-endian mark starts with that of UTF-16.
BYTE_ORDER_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
NEVER_UTF_8 = ("utf-16", "utf-32", "iso2022")  # these are believed even where the bytes could be UTF-8


@contextmanager
def open_unpacked(location: Location, name: str) -> Iterator[IO[bytes]]:
    """Open a file, unpacking it if its first bytes say that it is compressed."""
    with ExitStack() as stack:
        raw = stack.enter_context(location.open())
        magic = raw.read(10)
        raw.seek(0)
        stream: Any = raw
        try:
            if magic.startswith(b"\x1f\x8b"):
                stream = gzip.GzipFile(fileobj=raw)
            elif re.match(rb"BZh\d1AY&SY", magic):
                stream = bz2.BZ2File(raw)
            elif magic.startswith(b"\xfd7zXZ"):
                stream = lzma.LZMAFile(raw)  # noqa: SIM115
            elif magic.startswith(b"\x28\xb5\x2f\xfd"):
                stream = pa.CompressedInputStream(raw, "zstd")
            elif magic.startswith(b"PK\x03\x04"):
                stream = _open_only_member(stack.enter_context(zipfile.ZipFile(raw)), name)
            yield stack.enter_context(stream) if stream is not raw else raw
        except (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
            plain_oserror = type(error) in (OSError, gzip.BadGzipFile) and not getattr(error, "errno", None)
            if isinstance(error, OSError) and not (plain_oserror and stream is not raw):
                raise
            raise BoundingError(
                f"{name}: the compressed data is cut short or damaged, at or before byte "
                f"{location.stamp()[0] if raw.closed else raw.tell():,}. Copy or export the file again."
            ) from None


def _open_only_member(archive: zipfile.ZipFile, name: str) -> IO[bytes]:
    members = [item for item in archive.infolist() if not item.is_dir() and "__MACOSX" not in item.filename]
    if len(members) != 1:
        raise BoundingError(
            f"{name} is an archive of several files, or a workbook that is not .xlsx. Unpack or export it."
        )
    if members[0].flag_bits & 1:
        raise BoundingError(f"{name} is encrypted. Unpack it first.")
    if members[0].file_size > max(MAX_ZIP_BYTES, MAX_ZIP_RATIO * members[0].compress_size):
        raise BoundingError(f"{name} unpacks to more than {MAX_ZIP_RATIO} times its size. If that is right, unpack it.")
    return archive.open(members[0])


@contextmanager
def open_text(location: Location, name: str, encoding: str) -> Iterator[IO[str]]:
    """Open a file as text, unpacked if need be, and refuse bytes that are not valid in the encoding."""
    with open_unpacked(location, name) as stream:
        text = io.TextIOWrapper(stream, "utf-8-sig" if encoding == "utf-8" else encoding, newline="")
        try:
            yield text
        except UnicodeError:
            raise BoundingError(f"{name} is not valid {encoding} text. Give its encoding.") from None
        finally:
            text.detach()


def detect_encoding(location: Location, name: str, declared: str | None) -> str:
    """Return a file's encoding: a byte-order mark decides, then valid UTF-8, then `declared`, then Windows-1252."""
    with open_unpacked(location, name) as stream:
        block = stream.read(BLOCK_BYTES)
        for marks, encoding in BYTE_ORDER_MARKS:
            if block.startswith(marks):
                return encoding
        if declared and declared.startswith(NEVER_UTF_8):
            return declared
        head = block[:200]
        for zeros, others, encoding in (
            (head[1::2], head[::2], "utf-16-le"),
            (head[::2], head[1::2], "utf-16-be"),
        ):
            if zeros.count(0) > len(zeros) / 2 > others.count(0):
                return encoding
        if b"\0" in head:
            raise BoundingError(
                f"{name} is not Parquet, Arrow, ORC or .xlsx, and holds a zero byte, which text does not. "
                "Export it in one of those formats, or as CSV or JSON."
            )

        decoder, line, seen_utf8 = codecs.getincrementaldecoder("utf-8")(), 1, False
        while True:
            try:
                seen_utf8 |= not decoder.decode(block, final=not block).isascii()
            except UnicodeDecodeError as error:
                line += error.object.count(b"\n", 0, error.start)
                return declared or _guess_legacy_encoding(error.object, seen_utf8, f"{name}, line {line}")
            if not block:
                return "utf-8"
            line += block.count(b"\n")
            block = stream.read(BLOCK_BYTES)


def _guess_legacy_encoding(block: bytes, seen_utf8: bool, place: str) -> str:
    """Return Windows-1252 for text that is not UTF-8 and looks Western European, and refuse any other."""
    if seen_utf8 or not block.decode("utf-8", "ignore").isascii():
        raise BoundingError(f"{place}: not UTF-8, though other text in the file is. Mend it, or give encoding.")
    # Western text has accents here and there; other scripts come in runs of high bytes.
    runs = [len(run) for run in re.findall(rb"[\x80-\xff]+", block)]
    if sum(run for run in runs if run > 2) > sum(runs) / 4 or re.search(rb"[\x81\x8d\x8f\x90\x9d]", block):
        raise BoundingError(f"{place}: neither UTF-8 nor Windows-1252. Give encoding, such as cp1251.")
    log.warning("%s: not UTF-8, so the file is read as Windows-1252. Give encoding if it is not.", place)
    return "cp1252"
