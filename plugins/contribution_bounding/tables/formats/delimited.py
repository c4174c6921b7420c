"""CSV and TSV. Every cell stays text.

This is the careful reader, on the standard library's strict one. `native.py` takes the files that need no care.
"""

from __future__ import annotations

import csv
import itertools
import logging
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import IO

import pyarrow as pa

from contribution_bounding.core.columns import fold
from contribution_bounding.errors import BoundingError
from contribution_bounding.tables.formats.input_file import InputFile
from contribution_bounding.tables.formats.quoting import Rows
from contribution_bounding.tables.refusals import MAX_LINE_CHARACTERS
from contribution_bounding.tables.source import BATCH_ROWS, header_forms

log = logging.getLogger(__name__)

DELIMITERS, HIVE_DELIMITER = ",\t;|", "\x01"
HEADER_SEARCH_LINES = 100
BATCH_CHARACTERS = 16 * 2**20
AMBIGUOUS_QUOTES = "this may be one quoted cell, or several rows with stray quotes. Save the file as CSV or Parquet."


@dataclass(frozen=True)
class Header:
    """Where a file's header is, counting lines from 0, and how its cells are separated."""

    line: int
    delimiter: str
    spaced: bool  # typed by hand, with a space after each delimiter


def read_delimited(text: IO[str], file: InputFile, *, quoted: bool = True) -> Iterator[pa.RecordBatch]:
    """Yield at least one batch. The header is the line that names most of the expected columns."""
    name, reading = file.name, file.reading
    lines = _read_lines(text, name)
    head = list(itertools.islice(lines, HEADER_SEARCH_LINES))
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_CHARACTERS))
    header = find_header(head, file)
    rows = Rows(itertools.chain(head[header.line :], lines), name, header.delimiter, header.spaced, quoted, header.line)
    each_row = iter(rows)
    titles = list(reading.column_names) or next(each_row)
    names = column_names(titles)
    rows.width, rows.titles = len(names), len(titles)
    _check_above_header(head, header, len(names), name, reading.is_lookup_table)
    cells: list[str] = []
    characters = 0
    for row in each_row:
        joined = "".join(row)
        if header.delimiter == "\t" and "\n" in joined and _is_several_rows(row):
            raise BoundingError(f"{name}, line {rows.line}: {AMBIGUOUS_QUOTES}")
        if is_record(row, titles):
            cells += row[: len(names)]
            characters += len(joined)
            if characters > BATCH_CHARACTERS or len(cells) >= BATCH_ROWS * len(names):
                yield _to_batch(cells, names)
                cells, characters = [], 0
    yield _to_batch(cells, names)


def is_record(row: list[str], titles: list[str]) -> bool:
    """Tell whether a row is neither blank nor the header again.

    Exports that were joined end to end repeat their header, perhaps with its byte-order mark.
    """
    is_header = len(titles) > 1 and row[1:] == titles[1:] and row[0].strip('\ufeff"') == titles[0]
    return not is_header and bool("".join(row).strip())


def column_names(titles: Sequence[str]) -> list[str]:
    """Return a unique name for each header cell. Empty cells at the end are dropped, and others become `column_N`."""
    names = [cell.strip() for cell in titles]
    while len(names) > 1 and not names[-1]:
        names.pop()  # a spreadsheet's empty columns
    return _number_repeats([cell or f"column_{number}" for number, cell in enumerate(names, 1)])


def _number_repeats(names: list[str]) -> list[str]:
    """Rename the repeats of a name to `name.1`, `name.2` and so on, as pandas does."""
    taken, unique = set(names), dict[str, None]()
    numbers = defaultdict[str, Iterator[int]](lambda: itertools.count(1))
    for name in names:
        free = (f"{name}.{number}" for number in numbers[name] if f"{name}.{number}" not in taken)
        name = next(free) if name in unique else name
        unique[name] = None
        taken.add(name)
    return list(unique)


def _check_above_header(head: Sequence[str], header: Header, width: int, name: str, is_lookup_table: bool) -> None:
    """Warn of a line above the header that looks like a row, or refuse it if every row matters (`is_list`).

    Sorting a file moves its header down, and the rows above it would pass for a title.
    """
    for number, line in enumerate(head[: header.line], 1):
        cells = next(csv.reader([line.rstrip("\r\n")], delimiter=header.delimiter), [])
        is_prose = line.startswith(("#", "sep=")) or (not header.spaced and any(cell[:1] == " " for cell in cells[1:]))
        if len(cells) == width and sum(bool(cell.strip()) for cell in cells) >= min(2, width) and not is_prose:
            doubt = f"{name}, line {number}: this looks like a row, but the header is only on line {header.line + 1}."
            if is_lookup_table:
                raise BoundingError(f"{doubt} Move the header to the top.")
            log.warning("%s All above it is skipped.", doubt)
            return


def _is_several_rows(row: list[str]) -> bool:
    """Tell whether a row of several lines could as well be one whole row on each line.

    Many TSV files use no quoting. Then a text that starts with a quote would swallow other users' records.
    """
    lines = [line for line in "\t".join(row).split("\n") if line.strip()]
    return len(lines) > 1 and len(row) > 1 and all(line.count("\t") == len(row) - 1 for line in lines)


def _to_batch(cells: list[str], names: list[str]) -> pa.RecordBatch:
    columns = [pa.array(cells[index :: len(names)], pa.string()) for index in range(len(names))]
    return pa.RecordBatch.from_arrays(columns, names)


def _read_lines(text: IO[str], name: str) -> Iterator[str]:
    for number in itertools.count(1):
        line = text.readline(MAX_LINE_CHARACTERS + 1)
        if len(line) > MAX_LINE_CHARACTERS:
            raise BoundingError(f"{name}, line {number}: longer than {MAX_LINE_CHARACTERS:,} characters. Shorten it.")
        if not line or line == "\x1a":  # old Windows tools end a file with Ctrl-Z
            return
        yield line


def find_header(lines: Sequence[str], file: InputFile) -> Header:
    """Return the first line that names most of the expected columns, with the delimiter that splits it best."""
    if file.reading.column_names:
        return Header(0, _find_delimiter(lines, file), spaced=False)
    wanted = {form for column in file.reading.expected for form in header_forms(column)}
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
        raise BoundingError(f"{file.name} is empty: it has no header row. Add one that names the columns.")
    return best[1]


def _find_delimiter(lines: Sequence[str], file: InputFile) -> str:
    """Return the delimiter of a file without a header: the one that gives most rows a cell for each column."""
    width, rows = len(file.reading.column_names), [line for line in lines if line.strip()]
    if width == 1 or not rows:
        return ","
    fits = {
        mark: sum(len(row) >= width and not any(row[width:]) for row in csv.reader(rows, delimiter=mark))
        for mark in HIVE_DELIMITER + DELIMITERS
    }
    best = [mark for mark, count in fits.items() if count == max(fits.values())]
    if not fits[best[0]]:
        raise BoundingError(f"{file.name}: no delimiter gives its rows the {width} columns that column_names lists.")
    # `r1,ana;bo` has two cells either way, and the wrong way would lose an owner.
    certain = [mark for mark in best if mark in (HIVE_DELIMITER, "\t") or (mark, file.suffix) == (",", "csv")]
    if len(best) > 1 and not certain:
        raise BoundingError(
            f"{file.name}: its delimiter may be '{best[0]}' or '{best[1]}'. Add a header row, or if it is a comma, "
            "give the file a name that ends in .csv."
        )
    return (certain or best)[0]
