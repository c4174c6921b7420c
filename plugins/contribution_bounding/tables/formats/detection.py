"""One file as parts of a table, in whichever format its first bytes show."""

from __future__ import annotations

import codecs
import io
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import pyarrow as pa

from contribution_bounding.core.storage import Location
from contribution_bounding.errors import BoundingError
from contribution_bounding.tables import originals
from contribution_bounding.tables.formats import native
from contribution_bounding.tables.formats.columnar import is_columnar, read_columnar
from contribution_bounding.tables.formats.decoding import NEVER_UTF_8, detect_encoding, open_text, open_unpacked
from contribution_bounding.tables.formats.delimited import read_delimited
from contribution_bounding.tables.formats.json_records import read_json
from contribution_bounding.tables.formats.parquet import parquet_part, read_packed_parquet
from contribution_bounding.tables.formats.quoting import QuotingError
from contribution_bounding.tables.formats.workbook import is_workbook, read_workbook
from contribution_bounding.tables.reading import Reading
from contribution_bounding.tables.source import Part, Spool

STARTS_AS_JSON = re.compile(r'[\s\ufeff]*(\{\s*["}]|\[\s*[{\]])')
JSON_NAME = re.compile(r"\.(nd)?jsonl?(\.\w+)?$", re.IGNORECASE)
OLD_OFFICE = b"\xd0\xcf\x11\xe0"
Constants = dict[str, str | None]


def read_file(file: Location, name: str, reading: Reading, constants: Constants, spool: Spool) -> Iterator[Part]:
    """Yield the parts of one file. `constants` become columns of the file, unless it has them."""
    for part in _read_by_format(file, name, reading, constants, spool):
        if originals.find_record_column(part.schema.names) is None:
            yield _with_constants(part, constants)
        elif (constants and originals.TYPED_ROW in part.schema.names) or (
            file.name.endswith(".parquet")
            and not reading.has_all_columns(part.schema.names)  # staged for other columns
        ):
            yield from _rebuild(part, reading, constants, spool)
        else:
            yield part


def unify_record_forms(parts: Sequence[Part], reading: Reading, spool: Spool) -> Iterator[Part]:
    """Yield the parts so that, if any holds its records whole as text, all do, and in the same way."""
    forms = {originals.find_record_column(part.schema.names) for part in parts if part.row_count}
    is_mixed = len(forms) > 1 or reading.is_mixed
    for part in parts:
        if is_mixed and part.row_count and originals.find_record_column(part.schema.names) != originals.TYPED_ROW:
            yield from _rebuild(part, reading, {}, spool, as_json=False)
        else:
            yield part


def _rebuild(part: Part, reading: Reading, constants: Constants, spool: Spool, *, as_json: bool = True) -> list[Part]:
    """Store a part's records anew, with the constants added and with the columns that `reading` looks up."""
    column = originals.find_record_column(part.schema.names)

    def batches() -> Iterator[pa.RecordBatch]:
        for batch in part.read([column] if column else part.schema.names):
            records = [
                record | {key: constants[key] for key in constants if key not in record}
                for record in originals.records_in(batch)
            ]
            keeps_text = as_json and column == originals.JSON_RECORD and not constants
            texts = batch.column(column).to_pylist() if keeps_text else None
            yield originals.records_to_batch(records, reading, part.name, texts)

    new_parts = spool.add(part.name, batches(), names_are_safe=False)
    return [replace(item, first_row=part.first_row + item.first_row) for item in new_parts] or [part]


def _read_by_format(file: Location, name: str, reading: Reading, constants: Constants, spool: Spool) -> list[Part]:
    """Read a file with the reader that its first bytes call for."""
    with file.open() as stream:
        start = stream.read(200)
        if start.startswith(b"PAR1") or (not start and file.name.endswith(".parquet")):
            return [parquet_part(file, name)]
        if start.startswith(OLD_OFFICE):
            raise BoundingError(f"{name} is an old or an encrypted Excel workbook. Save it as .xlsx or CSV.")
        stream.seek(0)
        if is_columnar(start):
            return spool.add(name, read_columnar(stream, start, name), names_are_safe=True)
        if start.startswith(b"PK\x03\x04") and is_workbook(stream):
            sheets = read_workbook(stream, name, reading)
            return [part for title, rows in sheets for part in spool.add(title, rows, names_are_safe=False)]
    with open_unpacked(file, name) as stream:
        if stream.read(4) == b"PAR1":
            return spool.add(name, read_packed_parquet(stream, name), names_are_safe=True)
    return _read_text(file, name, reading, constants, spool)


def _read_text(file: Location, name: str, reading: Reading, constants: Constants, spool: Spool) -> list[Part]:
    """Read CSV, TSV or JSON with Arrow's parsers if they take the file, and otherwise with the careful readers."""
    with suppress(*native.HAND_OVER_ERRORS):
        return _read_natively(file, name, reading, constants, spool)
    encoding = detect_encoding(file, name, reading.encoding)
    with open_text(file, name, encoding) as text:
        start = text.read(2**16)
    is_json = STARTS_AS_JSON.match(start) or JSON_NAME.search(file.name)
    if reading.is_lookup_table and not start.strip():
        raise BoundingError(f"{name} is empty: it has no header row. Add one that names the columns.")

    def parse(*, quoted: bool) -> list[Part]:
        with open_text(file, name, encoding) as text:
            if is_json:
                return spool.add(name, read_json(text, name, reading, constants), names_are_safe=False)
            return spool.add(name, read_delimited(text, name, reading, quoted=quoted), names_are_safe=False)

    try:
        return parse(quoted=True)
    except QuotingError as error:
        if error.delimiter != "\t":
            raise BoundingError(str(error)) from None
    return parse(quoted=False)


def _read_natively(file: Location, name: str, reading: Reading, constants: Constants, spool: Spool) -> list[Part]:
    """Read a large text file with Arrow's parsers, or raise `HandOver`. They take it for UTF-8, and verify that."""
    with open_unpacked(file, name) as stream:
        head = stream.read(native.HEAD_BYTES)
    if len(head) < native.HEAD_BYTES or b"\0" in head or (reading.encoding or "").startswith(NEVER_UTF_8):
        raise native.HandOver
    start = codecs.getincrementaldecoder("utf-8-sig")().decode(head)
    is_json = STARTS_AS_JSON.match(start[: 2**16]) or JSON_NAME.search(file.name)
    if is_json and (constants or reading.records_path or reading.is_lookup_table or not start.startswith("{")):
        raise native.HandOver
    with open_unpacked(file, name) as stream:
        lines = io.BufferedReader(stream) if isinstance(stream, pa.NativeFile) else stream  # for `readline`
        batches = (
            native.read_json_lines(lines, name, reading)
            if is_json
            else native.read_delimited(lines, start, name, reading)
        )
        return spool.add(name, batches, names_are_safe=False)


def _with_constants(part: Part, given: Constants) -> Part:
    constants = {column: value for column, value in given.items() if column not in part.schema.names}
    if not constants:
        return part

    def read(columns: list[str]) -> Iterator[pa.RecordBatch]:
        stored = [column for column in columns if column not in constants]
        for batch in part.read(stored or part.schema.names[:1]):
            for column, value in constants.items():
                batch = batch.append_column(column, pa.repeat(pa.scalar(value, pa.string()), len(batch)))
            yield batch

    schema = pa.schema([*part.schema, *(pa.field(column, pa.string()) for column in constants)])
    return replace(part, schema=schema, read=read)
