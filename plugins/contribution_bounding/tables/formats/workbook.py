"""Excel workbooks, a row at a time."""

from __future__ import annotations

import itertools
import logging
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from typing import IO, Any

import pyarrow as pa

from contribution_bounding.errors import BoundingError, require_extra
from contribution_bounding.tables.conversion import as_text
from contribution_bounding.tables.formats.delimited import HEADER_SEARCH_LINES, column_names
from contribution_bounding.tables.formats.input_file import Format, InputFile
from contribution_bounding.tables.formats.sheet_marks import SheetMarks, find_marks
from contribution_bounding.tables.originals import Record, records_to_batch
from contribution_bounding.tables.reading import Reading
from contribution_bounding.tables.refusals import MAX_WORKBOOK_BYTES
from contribution_bounding.tables.source import Part

log = logging.getLogger(__name__)

BATCH_ROWS, MOST_ROWS = 5_000, 2**20
CONTENTS = "xl/workbook.xml"
ESCAPED_CONTROL = re.compile(r"_x(00[01][0-9A-F])_")  # such as _x000D_, the first half of a Windows line break
UNCALCULATED = "a formula has no saved value. Open the workbook in a spreadsheet and save it, or write the value."
Row = Sequence[Any]


def _is_workbook(file: InputFile) -> bool:
    if not file.stored_head.startswith(b"PK\x03\x04"):
        return False
    try:
        with file.location.open() as stream:
            return CONTENTS in zipfile.ZipFile(stream).namelist()
    except zipfile.BadZipFile:
        return False


def _read(file: InputFile) -> list[Part]:
    """Read each sheet that has an expected column, or else the first.

    A sheet is named by its number, because its own title may be a user's name.
    """
    require_extra("openpyxl", "excel", f"{file.name} is an Excel workbook")
    parts = []
    with file.location.open() as stream:
        book = _load(stream, file.name)
        sheets = book.worksheets
        for number, header in _choose_sheets(sheets, file).items():
            sheet, title = sheets[number], file.name if len(sheets) == 1 else f"{file.name}, sheet {number + 1}"
            if sheet.sheet_state != "visible":
                log.warning("%s is hidden, and is read all the same. If it is out of date, delete it.", title)
            batches = _to_batches(
                _read_rows(sheet, title), header, _read_marks(book, sheet, title), title, file.reading
            )
            parts += file.spool.add(title, batches, names_are_safe=False)
    return parts


def _load(stream: IO[bytes], name: str) -> Any:
    import openpyxl

    archive = zipfile.ZipFile(stream)
    if sum(member.file_size for member in archive.infolist()) > MAX_WORKBOOK_BYTES:
        raise BoundingError(f"{name} unpacks to more than {MAX_WORKBOOK_BYTES:,} bytes. Export it as CSV.")
    try:
        if b"purl.oclc.org/ooxml/spreadsheetml" not in archive.read(CONTENTS):
            with warnings.catch_warnings(action="ignore"):  # about styles, and quoting cells
                return openpyxl.load_workbook(stream, read_only=True, data_only=True)
    except Exception:
        raise _damaged(name) from None
    raise BoundingError(f"{name} was saved as Strict Open XML. Save it as an ordinary Excel workbook, or as CSV.")


def _damaged(name: str) -> BoundingError:
    return BoundingError(f"{name} is a damaged workbook. Save it again, or export it as CSV.")


def _choose_sheets(sheets: Sequence[Any], file: InputFile) -> dict[int, int]:
    """Return the index of each sheet to read, with that of its header row."""
    heads = [
        [
            [as_text(cell) or "" for cell in row]
            for row in itertools.islice(_read_rows(sheet, file.name), HEADER_SEARCH_LINES)
        ]
        for sheet in sheets
    ]
    scores = [list(map(file.reading.count_expected, head)) for head in heads]
    chosen = {number: found.index(max(found)) for number, found in enumerate(scores) if any(found)}
    widths = {sum(map(bool, heads[number][header])) for number, header in chosen.items()}
    skipped = [number for number, head in enumerate(heads) if number not in (chosen or {0}) and any(map(any, head))]
    for number in skipped if file.reading.is_lookup_table else ():
        if any(sum(map(bool, row)) in widths or "@" in "".join(row) for row in heads[number]):
            raise BoundingError(
                f"{file.name}, sheet {number + 1}: this may continue the list, but it has no header. "
                "Give it the header of the other sheet, or delete it."
            )
    if skipped:
        numbers = ", ".join(str(number + 1) for number in skipped)
        log.warning("%s: sheets without an expected column are skipped: %s.", file.name, numbers)
    return chosen or {0: 0}


def _read_rows(sheet: Any, name: str) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs state them wrongly
    rows = sheet.iter_rows(values_only=True)
    for _ in range(MOST_ROWS + 1):
        try:
            with warnings.catch_warnings(action="ignore"):
                row = next(rows, None)
        except Exception:
            raise _damaged(name) from None
        if row is None:
            return
        yield [_unescape(cell) if type(cell) is str and "_x00" in cell else cell for cell in row]
    raise BoundingError(f"{name} has more than {MOST_ROWS:,} rows, which no workbook can. Export the data as CSV.")


def _unescape(text: str) -> str:
    return ESCAPED_CONTROL.sub(lambda found: chr(int(found[1], 16)), text)


def _read_marks(book: Any, sheet: Any, name: str) -> SheetMarks:
    try:
        with sheet._get_source() as xml:  # openpyxl has no public way from a sheet to its XML
            return find_marks(xml, zero_is_unset=b'fullCalcOnLoad="1"' in book._archive.read(CONTENTS))
    except (zipfile.BadZipFile, zlib.error):
        raise _damaged(name) from None


def _to_batches(
    rows: Iterator[Row], header: int, marks: SheetMarks, name: str, reading: Reading
) -> Iterator[pa.RecordBatch]:
    *above, titles = list(itertools.islice(rows, header + 1)) or [()]
    names = column_names(_spread_merged_titles([as_text(cell) or "" for cell in titles], header + 1, marks, reading))
    if not names:
        raise BoundingError(f"{name} is empty: it has no header row. Add one that names the columns.")
    if any(sum(cell is not None for cell in row) >= len(names) for row in above):
        doubt = f"{name}: a row above the header, which is row {header + 1}, looks like a record."
        if reading.is_lookup_table:
            raise BoundingError(f"{doubt} Move the header to the top.")
        log.warning("%s It is skipped.", doubt)
    looked_up = [key for key in names if reading.is_lookup_table or reading.wants(key)]
    yield pa.RecordBatch.from_pydict({key: pa.nulls(0) for key in looked_up})
    records = _read_records(enumerate(rows, header + 2), names, marks, name, reading)
    while some := list(itertools.islice(records, BATCH_ROWS)):
        yield records_to_batch(some, reading, name)


def _spread_merged_titles(titles: list[str], row: int, marks: SheetMarks, reading: Reading) -> list[str]:
    """Give the title of a column that selection reads to each column that it spans, so that all of them are read."""
    for (number, first), last in marks.merged_across.items():
        if number == row and first < len(titles) and titles[first] and reading.selects_by(titles[first]):
            titles[first : last + 1] = [titles[first]] * (last + 1 - first)
    return titles


def _read_records(
    rows: Iterator[tuple[int, Row]], names: list[str], marks: SheetMarks, name: str, reading: Reading
) -> Iterator[Record]:
    """Yield the rows that are not blank. In the columns that selection reads, a merged cell fills all its rows.

    Contents are never filled in, since the row that has them may be dropped.
    """
    is_read = [reading.selects_by(key) for key in names]
    merged: dict[int, tuple[int, Any]] = {}  # by column: the last row and the value of its latest range
    doubts: dict[str, int] = {}  # each with its first row
    for number, row in rows:
        if any(cell is not None for cell in row[len(names) :]):
            raise BoundingError(f"{name}, row {number}: a cell has no header. Name its column, or clear the cell.")
        cells = [*row[: len(names)], *[None] * (len(names) - len(row))]
        is_blank = all(cell in (None, "") for cell in cells)
        for column, key in enumerate(names) if marks.merged_until or marks.uncalculated else ():
            if formula := marks.uncalculated.get((number, column)):
                if is_read[column]:
                    raise BoundingError(f"{name}, row {number}, column '{key}': {UNCALCULATED}")
                cells[column], is_blank = formula, False
                doubts.setdefault("formulas without a saved value are read as their text", number)
            if last := marks.merged_until.get((number, column)):
                merged[column] = last, cells[column]
                if not is_read[column]:
                    doubts.setdefault("contents that are merged over several rows belong to the first only", number)
            elif is_read[column] and number <= merged.get(column, (0,))[0]:
                cells[column] = _fill_merged(cells[column], merged[column][1], f"{name}, row {number}, column '{key}'")
        if not is_blank:
            yield dict(zip(names, cells, strict=True))
    _log_warnings(name, doubts)


def _fill_merged(cell: Any, value: Any, place: str) -> Any:
    if cell not in (None, "", value):
        raise BoundingError(f"{place}: a merged cell hides a value. Unmerge it.")
    return value


def _log_warnings(name: str, first_rows: dict[str, int]) -> None:
    for warning, number in first_rows.items():
        log.warning("%s: %s. The first is in row %d.", name, warning, number)


WORKBOOK = Format(("xlsx", "xlsm"), _is_workbook, _read)
