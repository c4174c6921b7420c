"""What openpyxl does not tell of a sheet that it streams: merged cells, and formulas that have no saved value."""

from __future__ import annotations

import html
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import IO

from contribution_bounding.core.storage import BLOCK_BYTES

TAG = rb"(?:\w+:)?"
MERGED = re.compile(rb'mergeCell\s[^<>]*?ref="([A-Z]+)(\d+):([A-Z]+)(\d+)"')
FORMULA = re.compile(
    rb"<%bc\s([^<>]*)>\s*<%bf\b[^<>]*?(?:/>|>([^<]*)</%bf>)\s*(?:<%bv\s*(/>|>[^<]*))?" % (TAG, TAG, TAG, TAG)
)
STARTS_FORMULA = re.compile(rb"[<:]f[ >/]")
END_OF_ROW = b"row>"
Cell = tuple[int, int]  # row from 1, and column from 0


@dataclass
class SheetMarks:
    """The cells of one sheet whose value is not what the sheet shows."""

    merged_until: dict[Cell, int] = field(default_factory=dict)  # the last row of each range of several rows
    merged_across: dict[Cell, int] = field(default_factory=dict)  # the last column of each range of several
    uncalculated: dict[Cell, str] = field(default_factory=dict)  # with the text of the formula


def find_marks(xml: IO[bytes], *, zero_is_unset: bool) -> SheetMarks:
    """Search a sheet's XML. XlsxWriter saves 0 for a formula that it has not calculated: hence `zero_is_unset`."""
    marks = SheetMarks()
    for block in _read_whole_rows(xml):
        for letters, first, last_letters, last in MERGED.findall(block) if b"mergeCell" in block else ():
            if last_letters != letters:
                marks.merged_across[int(first), _column_number(letters)] = _column_number(last_letters)
            if int(last) > int(first):
                marks.merged_until[int(first), _column_number(letters)] = int(last)
        for attributes, formula, value in FORMULA.findall(block) if STARTS_FORMULA.search(block) else ():
            is_empty = value in (b"", b"/>", b">") and not (value and b't="str"' in attributes)
            cell = re.search(rb'\br="([A-Z]+)(\d+)"', attributes)
            if cell and (is_empty or (zero_is_unset and value == b">0")):
                text = html.unescape(formula.decode(errors="replace"))
                marks.uncalculated[int(cell[2]), _column_number(cell[1])] = f"={text}"
    return marks


def _read_whole_rows(xml: IO[bytes]) -> Iterator[bytes]:
    pieces: list[bytes] = []
    while block := xml.read(BLOCK_BYTES):
        rows, end, rest = block.rpartition(END_OF_ROW)
        if end:
            yield b"".join([*pieces, rows])
            pieces.clear()
        pieces.append(rest)
    yield b"".join(pieces)


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters))) - 1
