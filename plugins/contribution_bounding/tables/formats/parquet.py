"""Parquet files, read a few megabytes at a time."""

from __future__ import annotations

import itertools
import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from contribution_bounding.core.storage import Location
from contribution_bounding.errors import BoundingError
from contribution_bounding.runtime.threads import in_order
from contribution_bounding.tables.conversion import plain_batches
from contribution_bounding.tables.formats.input_file import Format, InputFile
from contribution_bounding.tables.pandas_index import with_range_index
from contribution_bounding.tables.periods import register_period_type
from contribution_bounding.tables.source import BATCH_ROWS, Part

log = logging.getLogger(__name__)

BATCH_BYTES = 16 * 2**20
WHOLE_GROUP_BYTES = 48 * 2**20  # row groups up to this size are read side by side
FIRST_BATCH_ROWS, PACKED_BATCH_ROWS = 256, 8192
REPEATING_BYTES = 16  # a text column that stores less than this for each value may consist of repeats
MOST_REPEATED_BYTES = BATCH_BYTES // 1024  # so that one long text does not make every batch tiny
# An extract of a text file without a header has a record for column names. Spark's extracts bear only its own mark.
NAMES_FROM_TEXT, WRITTEN_BY_SPARK = b"contribution_bounding.names_from_text", b"org.apache.spark.version"
ORIGINS = b"contribution_bounding.origins"


def parquet_part(location: Location, name: str, share: tuple[int, int] = (0, 1)) -> Part:
    """Describe a Parquet file from its footer. Its rows are read on demand, and refused if the file has changed.

    With the `share` (k, n), only every nth row group is read, from number k on.
    """
    stamp = location.stamp()
    with _open(location, name) as file:
        schema, row_count = file.schema_arrow, file.metadata.num_rows
        _warn_of_int96(file, name)
    if register_period_type(schema.serialize().to_pybytes()):
        with _open(location, name) as file:
            schema = file.schema_arrow

    def read(columns: list[str]) -> Iterator[pa.RecordBatch]:
        with _open(location, name) as file:
            # By number, since Arrow would take a dot in a name for a path into a nested column.
            wanted = set(columns)
            leaves = [index for index, path in enumerate(file.reader.column_paths) if path[0] in wanted]
            groups = list(range(share[0], file.num_row_groups, share[1]))
            if groups:
                row_bytes = _estimate_row_bytes(file, leaves, location, name)
                rows = max(1, min(BATCH_ROWS, BATCH_BYTES // row_bytes))
                largest = max(file.metadata.row_group(group).num_rows for group in groups) * row_bytes

                def read_group(group: int, metadata: Any = file.metadata) -> list[pa.RecordBatch]:
                    with _open(location, name, metadata=metadata) as own:
                        return list(own.reader.iter_batches(rows, [group], leaves, False))

                if location.is_local and largest <= WHOLE_GROUP_BYTES:
                    yield from itertools.chain.from_iterable(in_order(read_group, groups))
                else:
                    for group in groups:
                        yield from file.reader.iter_batches(rows, [group], leaves, False)
        # Owners and contents are read in separate passes, which must see the same rows.
        if location.stamp() != stamp:
            raise BoundingError(f"{name} changed while it was being read. Run again once nothing is writing to it.")

    marks = (schema.metadata or {}).keys() & {NAMES_FROM_TEXT, WRITTEN_BY_SPARK}
    return Part(name, schema, row_count, read, names_are_safe=not marks, origins=_read_origins(schema, row_count))


def _estimate_row_bytes(file: Any, leaves: list[int], location: Location, name: str) -> int:
    """Estimate the memory that a row of these columns takes, wherever in the file the large rows are."""
    groups = list(range(file.num_row_groups))
    sample = next(file.reader.iter_batches(FIRST_BATCH_ROWS, groups, leaves, False), None)
    estimates = [sample.nbytes // len(sample) if sample else 0]
    for number in groups:
        group = file.metadata.row_group(number)
        chunks = {leaf: group.column(leaf) for leaf in leaves}
        estimates.append(sum(chunk.total_uncompressed_size for chunk in chunks.values()) // max(1, group.num_rows))
        # A text that is repeated is stored once, so the file's own sizes say nothing of it.
        repeating = [leaf for leaf, chunk in chunks.items() if _may_repeat_long_texts(chunk)]
        if repeating:
            with _open(location, name, metadata=file.metadata, read_dictionary=repeating) as coded:
                first_row = next(coded.reader.iter_batches(1, [number], repeating, False))
            estimates.append(min(sum(map(_longest_in_dictionary, first_row.columns)), MOST_REPEATED_BYTES))
    return 1 + max(estimates)


def _may_repeat_long_texts(chunk: Any) -> bool:
    size, count = chunk.total_uncompressed_size, chunk.num_values
    is_plain_text = chunk.physical_type == "BYTE_ARRAY" and "." not in chunk.path_in_schema
    return is_plain_text and chunk.has_dictionary_page and size < REPEATING_BYTES * count and size * count > BATCH_BYTES


def _longest_in_dictionary(column: pa.Array) -> int:
    return int(pc.max(pc.binary_length(column.dictionary)).as_py() or 0) if pa.types.is_dictionary(column.type) else 0


def _read_origins(schema: pa.Schema, row_count: int) -> list[tuple[str, int]]:
    """Return the files that an extract was copied from, unless somebody has filtered it since."""
    with suppress(KeyError, TypeError, ValueError):
        origins = [(str(name), int(rows)) for name, rows in json.loads(schema.metadata[ORIGINS])]
        if sum(rows for _, rows in origins) == row_count:
            return origins
    return []


def _read(file: InputFile) -> list[Part]:
    if not file.is_packed:
        part = parquet_part(file.location, file.name)
        return with_range_index([part], part.schema)
    with file.open_seekable() as stream, _open_stream(stream, file.name) as opened:
        _warn_of_int96(opened, file.name)
        batches = plain_batches(opened.schema_arrow, opened.iter_batches(PACKED_BATCH_ROWS))
        return with_range_index(file.store(batches, names_are_safe=True), opened.schema_arrow)


def _warn_of_int96(file: Any, name: str) -> None:
    """Say that times of the old type INT96 are cut to microseconds. Spark's have no more digits than that."""
    is_by_spark = WRITTEN_BY_SPARK in (file.metadata.metadata or {})
    if not is_by_spark and any(column.physical_type == "INT96" for column in file.schema):
        log.warning("%s stores times as INT96, which are read to the microsecond. Any finer digits are lost.", name)


@contextmanager
def _open(location: Location, name: str, **settings: Any) -> Iterator[Any]:
    with (
        pa.OSFile(location.path) if location.is_local else location.open() as stream,
        _open_stream(stream, name, **settings) as file,
    ):
        yield file


@contextmanager
def _open_stream(stream: Any, name: str, **settings: Any) -> Iterator[Any]:
    # In nanoseconds, a time of INT96 outside the years 1677 to 2262 would wrap around in silence.
    settings |= {"coerce_int96_timestamp_unit": "us", "page_checksum_verification": True}
    try:
        yield pq.ParquetFile(stream, buffer_size=2**20, pre_buffer=False, **settings)
    except (pa.ArrowException, OSError) as error:
        # Arrow reports bad bytes as a bare OSError; a failing disk or network gives a subclass or a number.
        is_damage = not isinstance(error, OSError) or (type(error) is OSError and error.errno is None)
        if isinstance(error, MemoryError) or not is_damage:
            raise
        if "too deeply nested" in str(error):
            raise BoundingError(f"{name}: its types are nested deeper than Arrow's limit. Flatten them.") from None
        cause = "its Parquet footer or pages do not read"
        raise BoundingError(f"{name} is cut short or damaged: {cause}. Copy or export it again.") from None


PARQUET = Format(
    ("parquet", "parq", "pq"),
    lambda file: file.head.startswith(b"PAR1") or (not file.head and file.suffix == "parquet"),
    _read,
)
