"""Excel workbooks, a row at a time."""

from __future__ import annotations

import itertools
import logging
import warnings
import zipfile
from collections.abc import Iterator
from typing import IO, Any

import pyarrow as pa

from contribution_bounding.errors import BoundingError, require_extra
from contribution_bounding.tables.conversion import as_text
from contribution_bounding.tables.formats.delimited import HEADER_SEARCH_LINES, column_names
from contribution_bounding.tables.originals import records_to_batch
from contribution_bounding.tables.reading import Reading
from contribution_bounding.tables.refusals import MAX_WORKBOOK_BYTES

log = logging.getLogger(__name__)

BATCH_ROWS, MOST_ROWS = 5_000, 2**20


def is_workbook(stream: IO[bytes]) -> bool:
    """Tell whether this is a zip archive that holds an Excel workbook."""
    try:
        return "xl/workbook.xml" in zipfile.ZipFile(stream).namelist()
    except zipfile.BadZipFile:
        return False


def read_workbook(stream: IO[bytes], name: str, reading: Reading) -> Iterator[tuple[str, Iterator[pa.RecordBatch]]]:
    """Yield the name and the rows of each sheet that has an expected column, or else of the first sheet.

    A sheet is named by its number, because its own title may be a user's name.
    """
    require_extra("openpyxl", "excel", f"{name} is an Excel workbook")
    import openpyxl

    if sum(member.file_size for member in zipfile.ZipFile(stream).infolist()) > MAX_WORKBOOK_BYTES:
        raise BoundingError(f"{name} unpacks to more than {MAX_WORKBOOK_BYTES:,} bytes. Export it as CSV.")
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles, and quoting cells
            sheets = openpyxl.load_workbook(stream, read_only=True, data_only=True).worksheets
    except Exception:
        raise BoundingError(f"{name} is a damaged workbook. Save it again, or export it as CSV.") from None
    heads = [list(itertools.islice(_read_rows(sheet, name), HEADER_SEARCH_LINES)) for sheet in sheets]
    scores = [[reading.count_expected([as_text(cell) or "" for cell in row]) for row in head] for head in heads]
    chosen = [number for number, found in enumerate(scores) if any(found)] or [0]
    if skipped := [number + 1 for number, head in enumerate(heads) if number not in chosen and any(map(any, head))]:
        log.warning("%s: sheets without an expected column are skipped: %s.", name, ", ".join(map(str, skipped)))
    for number in chosen:
        title = name if len(sheets) == 1 else f"{name}, sheet {number + 1}"
        found = scores[number] or [0]
        yield title, _to_batches(_read_rows(sheets[number], title), found.index(max(found)), title, reading)


def _read_rows(sheet: Any, name: str) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # some programs state them wrongly
    rows = sheet.iter_rows(values_only=True)
    for _ in range(MOST_ROWS + 1):
        try:
            with warnings.catch_warnings(action="ignore"):
                row = next(rows, None)
        except Exception:
            raise BoundingError(f"{name} is a damaged workbook. Save it again, or export it as CSV.") from None
        if row is None:
            return
        yield row
    raise BoundingError(f"{name} has more than {MOST_ROWS:,} rows, which no workbook can. Export the data as CSV.")


def _to_batches(rows: Iterator[tuple[Any, ...]], header: int, name: str, reading: Reading) -> Iterator[pa.RecordBatch]:
    *above, titles = list(itertools.islice(rows, header + 1)) or [()]
    names = column_names([as_text(cell) or "" for cell in titles])
    if not names:
        raise BoundingError(f"{name} is empty: it has no header row. Add one that names the columns.")
    if any(sum(cell is not None for cell in row) >= len(names) for row in above):
        doubt = f"{name}: a row above the header, which is row {header + 1}, looks like a record."
        if reading.is_lookup_table:
            raise BoundingError(f"{doubt} Move the header to the top.")
        log.warning("%s It is skipped.", doubt)

    def records() -> Iterator[dict[str, Any]]:
        for number, row in enumerate(rows, header + 2):
            if any(cell is not None for cell in row[len(names) :]):
                raise BoundingError(f"{name}, row {number}: a cell has no header. Name its column, or clear the cell.")
            if any(cell not in (None, "") for cell in row):
                yield dict(itertools.zip_longest(names, row[: len(names)]))

    yield pa.RecordBatch.from_pydict(
        {key: pa.nulls(0) for key in names if reading.is_lookup_table or reading.wants(key)}
    )
    each = records()
    while some := list(itertools.islice(each, BATCH_ROWS)):
        yield records_to_batch(some, reading, name)
