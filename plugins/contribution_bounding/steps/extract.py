"""Copy the records of a run into one Parquet file, which the later steps can all rely on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from contribution_bounding.data.files import open_files
from contribution_bounding.data.parquet import NAMES_FROM_TEXT
from contribution_bounding.data.storage import Location
from contribution_bounding.data.window import Window
from contribution_bounding.data.writing import refuse_overwriting, write_file


@dataclass(frozen=True)
class ExtractRequest:
    source: Location
    destination: Location
    id_columns: Sequence[str]  # of records and of owners
    encoding: str | None
    time_column: str | None
    window: Window

    @property
    def expected(self) -> list[str]:
        return [*self.id_columns, *filter(None, [self.time_column])]


def extract_files(request: ExtractRequest) -> int:
    refuse_overwriting(request.destination, request.source)
    records = open_files(request.source, request.expected, request.encoding)
    schema = records.schema if records.names_are_safe else records.schema.with_metadata({NAMES_FROM_TEXT: b""})
    if request.time_column is None:
        return write_file(request.destination, schema, records.batches(), records.row_count)
    inside = request.window.covers(records, request.time_column)
    return write_file(request.destination, schema, records.where(inside), int(inside.sum()))
