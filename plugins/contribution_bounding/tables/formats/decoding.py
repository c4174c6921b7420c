"""Bytes to text: encodings."""

from __future__ import annotations

import codecs
import io
import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

from contribution_bounding.core.storage import BLOCK_BYTES, Location
from contribution_bounding.errors import BoundingError
from contribution_bounding.tables.formats.compression import open_unpacked

log = logging.getLogger(__name__)

# UTF-32 first: its little-endian mark starts with that of UTF-16.
BYTE_ORDER_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
NEVER_UTF_8 = ("utf-16", "utf-32", "iso2022")  # these are believed even where the bytes could be UTF-8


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


def find_wide_encoding(start: bytes, declared: str | None) -> str | None:
    """Return the encoding of a file that starts so, if it is one in which ASCII does not stand for itself."""
    for marks, encoding in BYTE_ORDER_MARKS:
        if start.startswith(marks):
            return encoding
    if declared and declared.startswith(NEVER_UTF_8):
        return declared
    even, odd = start[:200:2], start[1:200:2]
    for zeros, others, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 > others.count(0):
            return encoding
    return None


def detect_encoding(location: Location, name: str, declared: str | None) -> str:
    """Return a file's encoding: a byte-order mark decides, then valid UTF-8, then `declared`, then Windows-1252."""
    with open_unpacked(location, name) as stream:
        block = stream.read(BLOCK_BYTES)
        if encoding := find_wide_encoding(block, declared):
            return encoding
        if b"\0" in block[:200]:
            raise BoundingError(
                f"{name} is not Parquet or another format that is read, and holds a zero byte, which text does not. "
                "Export it as Parquet, CSV or JSON."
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
