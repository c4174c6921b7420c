"""One form for the records of all files of a source: in typed columns, or held whole as text (see `originals`)."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import pyarrow as pa

from contribution_bounding.tables import originals
from contribution_bounding.tables.formats.input_file import Constants, InputFile
from contribution_bounding.tables.reading import Reading
from contribution_bounding.tables.source import Part, Spool, with_columns


def complete_parts(parts: Sequence[Part], file: InputFile) -> Iterator[Part]:
    """Yield the parts of one file, with the columns that its folders stand for and those that are looked up."""
    for part in parts:
        if originals.find_record_column(part.schema.names) is None:
            yield _with_constants(part, file.constants)
        elif (file.constants and originals.TYPED_ROW in part.schema.names) or (
            file.suffix == "parquet" and not file.reading.has_all_columns(part.schema.names)  # staged for other columns
        ):
            yield from _rebuild(part, file.reading, file.constants, file.spool)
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


def _with_constants(part: Part, given: Constants) -> Part:
    constants = {column: value for column, value in given.items() if column not in part.schema.names}

    def make(start: int, count: int) -> list[pa.Array]:
        return [pa.repeat(pa.scalar(value, pa.string()), count) for value in constants.values()]

    return with_columns(part, pa.schema(dict.fromkeys(constants, pa.string())), make) if constants else part
