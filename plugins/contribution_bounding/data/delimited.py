"""CSV and TSV. Every cell stays text.

The standard library's strict reader is used rather than Arrow's faster one, which lets a stray quote
swallow the rows after it without a word.
"""

from __future__ import annotations

import csv
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import IO

import pyarrow as pa

from contribution_bounding.data.limits import MAX_LINE_CHARACTERS
from contribution_bounding.data.source import BATCH_ROWS, fold, header_forms
from contribution_bounding.errors import BoundingError

DELIMITERS = ",\t;|"
HEADER_SEARCH_LINES = 100
BATCH_CHARACTERS = 16 * 2**20
ROW_OR_ROWS = "this may be one quoted cell, or several rows with stray quotes. Save the file as CSV or Parquet."


class QuotingError(BoundingError):
    """In a tab-separated file this means that quotes are ordinary characters."""

    def __init__(self, message: str, delimiter: str = ",") -> None:
        super().__init__(message)
        self.delimiter = delimiter


@dataclass(frozen=True)
class Header:
    line: int
    delimiter: str
    spaced: bool  # typed by hand, with a space after each delimiter


def read_delimited(
    text: IO[str], name: str, expected: Sequence[str], *, quoted: bool = True
) -> Iterator[pa.RecordBatch]:
    """Yield at least one batch. The header is the line that names most of the `expected` columns."""
    lines = _lines(text, name)
    head = list(itertools.islice(lines, HEADER_SEARCH_LINES))
    header = _find_header(head, name, expected)
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_CHARACTERS))
    reader = csv.reader(
        itertools.chain(head[header.line :], lines),
        delimiter=header.delimiter,
        skipinitialspace=header.spaced,
        quoting=csv.QUOTE_MINIMAL if quoted else csv.QUOTE_NONE,
        strict=True,
    )
    line = header.line + 1
    try:
        first, *others = titles = next(reader)
        names = [cell.strip() for cell in titles]
        width = len(names)
        while len(names) > 1 and not names[-1]:
            names.pop()  # a spreadsheet's empty columns
        names = [cell or f"column_{number}" for number, cell in enumerate(names, 1)]
        cells: list[str] = []
        characters = 0
        line = header.line + reader.line_num + 1
        for row in reader:
            joined = "".join(row)
            if header.delimiter == "\t" and "\n" in joined and _is_several_rows(row):
                raise BoundingError(f"{name}, line {line}: {ROW_OR_ROWS}")
            # Exports that were joined end to end repeat their header, perhaps with its byte-order mark.
            is_header = others and row[1:] == others and row[0].strip('\ufeff"') == first
            if joined.strip() and not is_header:
                if len(row) != len(names):
                    if len(row) < len(names) or "".join(row[len(names) :]).strip():
                        raise BoundingError(f"{name}, line {line}: {len(row)} fields, but the header has {width}.")
                    del row[len(names) :]
                cells += row
                characters += len(joined)
                if characters > BATCH_CHARACTERS or len(cells) >= BATCH_ROWS * len(names):
                    yield _to_batch(cells, names)
                    cells, characters = [], 0
            line = header.line + reader.line_num + 1
    except csv.Error:
        message = f"{name}, line {line}: a quote is never closed, or text follows a closing quote."
        raise QuotingError(message, header.delimiter) from None
    yield _to_batch(cells, names)


def _is_several_rows(row: list[str]) -> bool:
    """Many TSV files use no quoting. Then a text that starts with a quote would swallow other users' records."""
    lines = [line for line in "\t".join(row).split("\n") if line.strip()]
    return len(lines) > 1 and len(row) > 1 and all(line.count("\t") == len(row) - 1 for line in lines)


def _to_batch(cells: list[str], names: list[str]) -> pa.RecordBatch:
    columns = [pa.array(cells[index :: len(names)], pa.string()) for index in range(len(names))]
    return pa.RecordBatch.from_arrays(columns, names)


def _lines(text: IO[str], name: str) -> Iterator[str]:
    for number in itertools.count(1):
        line = text.readline(MAX_LINE_CHARACTERS + 1)
        if len(line) > MAX_LINE_CHARACTERS:
            raise BoundingError(f"{name}, line {number}: longer than {MAX_LINE_CHARACTERS:,} characters.")
        if not line or line == "\x1a":  # old Windows tools end a file with Ctrl-Z
            return
        yield line


def _find_header(lines: Iterable[str], name: str, expected: Sequence[str]) -> Header:
    wanted = {form for column in expected for form in header_forms(column)}
    best: tuple[tuple[int, int, int], Header] | None = None
    for number, line in enumerate(lines):
        if not line.strip(DELIMITERS + ' "\r\n') or re.fullmatch(r"sep=.\s*", line):
            continue
        for delimiter in DELIMITERS:
            cells = next(csv.reader([line[:100_000].rstrip("\r\n")], delimiter=delimiter, skipinitialspace=True))
            score = (len(wanted & set(map(fold, cells))), -number, len(cells))
            if best is None or score > best[0]:
                spaced = 0 < line.count(delimiter) == line.count(delimiter + " ")
                best = score, Header(number, delimiter, spaced)
    if best is None:
        raise BoundingError(f"{name} is empty: it has no header row.")
    return best[1]
