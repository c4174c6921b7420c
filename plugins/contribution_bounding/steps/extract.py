"""Copy the records of a run into one Parquet file, which the later steps can all rely on."""

from __future__ import annotations

from collections.abc import Sequence

from contribution_bounding.data.files import open_files
from contribution_bounding.data.parquet import NAMES_FROM_TEXT
from contribution_bounding.data.storage import Location
from contribution_bounding.data.window import Window
from contribution_bounding.data.writing import refuse_overwriting, write_file


def extract_files(
    source: Location,
    destination: Location,
    expected: Sequence[str],
    encoding: str | None,
    time_column: str | None,
    window: Window,
) -> int:
    refuse_overwriting(destination, source)
    records = open_files(source, [*expected, *filter(None, [time_column])], encoding)
    schema = records.schema if records.names_are_safe else records.schema.with_metadata({NAMES_FROM_TEXT: b""})
    if time_column is None:
        return write_file(destination, schema, records.batches(), records.row_count)
    inside = window.covers(records, time_column)
    return write_file(destination, schema, records.where(inside), int(inside.sum()))
