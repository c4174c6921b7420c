"""Whatever a caller hands over as a table, as a `Source`."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa

from contribution_bounding.core.storage import Location, locate
from contribution_bounding.errors import BoundingError
from contribution_bounding.options import Options
from contribution_bounding.tables.conversion import plain_batches, to_arrow
from contribution_bounding.tables.files import open_files
from contribution_bounding.tables.frames import frame_to_table, is_pandas_frame, is_polars_frame
from contribution_bounding.tables.reading import Reading
from contribution_bounding.tables.source import Source, Spool
from contribution_bounding.tables.sql.query import Query


def open_lookup_table(role: str, value: Any, columns: Sequence[str], options: Options) -> Source:
    """Open a table of which every row matters, such as the capacities. A mapping gives its two columns."""
    if isinstance(value, Mapping):
        value = pa.table([to_arrow(list(value)), to_arrow(list(value.values()))], names=list(columns))
    return as_source(role, value, Reading(tuple(columns), options.encoding, is_lookup_table=True))


def as_source(role: str, value: Any, reading: Reading) -> Source:
    """Wrap a path, query, DataFrame, or Arrow table or stream as a `Source`. `role` names it in errors."""
    if isinstance(value, Source):
        return value
    if isinstance(value, Query):
        return value.source()
    if isinstance(value, str | os.PathLike | Location):
        return open_files(locate(value), reading)
    if is_pandas_frame(value):
        needed = None if reading.is_lookup_table else [*reading.expected, *reading.optional_columns]
        return Source.from_table(role, frame_to_table(value, needed))
    if isinstance(value, pa.Table | pa.RecordBatch) or is_polars_frame(value):
        return Source.from_table(role, pa.table(value))
    if hasattr(value, "__arrow_c_stream__"):  # which can be read only once
        stream = pa.RecordBatchReader.from_stream(value)
        return Source(role, Spool().add(role, plain_batches(stream.schema, stream), names_are_safe=True))
    raise BoundingError(f"{role} must be a pandas or Polars DataFrame, an Arrow table or stream, or a path.")
