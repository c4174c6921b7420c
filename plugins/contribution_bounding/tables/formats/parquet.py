"""Parquet files, read a few megabytes at a time."""

from __future__ import annotations

import itertools
import json
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any

import pyarrow as pa
import pyarrow.parquet as pq

from contribution_bounding.core.storage import Location
from contribution_bounding.errors import BoundingError
from contribution_bounding.tables.formats.columnar import plain_batches
from contribution_bounding.tables.periods import register_period_type
from contribution_bounding.tables.source import BATCH_ROWS, Part
from contribution_bounding.threads import in_order

BATCH_BYTES = 16 * 2**20
WHOLE_GROUP_BYTES = 48 * 2**20  # row groups up to this size are read side by side
FIRST_BATCH_ROWS = 256
# An extract of a text file without a header has a record for column names. Spark's extracts bear only its own mark.
NAMES_FROM_TEXT, WRITTEN_BY_SPARK = b"contribution_bounding.names_from_text", b"org.apache.spark.version"
ORIGINS = b"contribution_bounding.origins"


def parquet_part(location: Location, name: str) -> Part:
    """Describe a Parquet file from its footer. Its rows are read on demand, and refused if the file has changed."""
    stamp = location.stamp()
    with _open(location, name) as file:
        schema, row_count = file.schema_arrow, file.metadata.num_rows
    if register_period_type(schema.serialize().to_pybytes()):
        with _open(location, name) as file:
            schema = file.schema_arrow

    def read(columns: list[str]) -> Iterator[pa.RecordBatch]:
        with _open(location, name) as file:
            # By number, since Arrow would take a dot in a name for a path into a nested column.
            leaves = [index for index, path in enumerate(file.reader.column_paths) if path[0] in columns]
            groups = list(range(file.num_row_groups))
            if groups:
                # The file's own sizes are after encoding, so the first rows show how large a row really is.
                sample = next(file.reader.iter_batches(FIRST_BATCH_ROWS, groups, leaves, False), None)
                row_bytes = 1 + sample.nbytes // len(sample) if sample else 1
                rows = max(1, min(BATCH_ROWS, BATCH_BYTES // row_bytes))
                largest = max(file.metadata.row_group(group).num_rows for group in groups) * row_bytes

                def read_group(group: int, metadata: Any = file.metadata) -> list[pa.RecordBatch]:
                    with pa.OSFile(location.path) as stream, _open_stream(stream, name, metadata) as own:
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


def _read_origins(schema: pa.Schema, row_count: int) -> list[tuple[str, int]]:
    """Return the files that an extract was copied from, unless somebody has filtered it since."""
    with suppress(KeyError, TypeError, ValueError):
        origins = [(str(name), int(rows)) for name, rows in json.loads(schema.metadata[ORIGINS])]
        if sum(rows for _, rows in origins) == row_count:
            return origins
    return []


def read_packed_parquet(after_magic: IO[bytes], name: str) -> Iterator[pa.RecordBatch]:
    """Yield the batches of a Parquet file inside gzip or zip, from a stream whose first four bytes were taken.

    Such a file cannot be read from its end, so it is unpacked first.
    """
    with tempfile.TemporaryFile() as copy:
        copy.write(b"PAR1")
        shutil.copyfileobj(after_magic, copy)
        with _open_stream(copy, name) as file:
            yield from plain_batches(file.schema_arrow, file.iter_batches(8192))


@contextmanager
def _open(location: Location, name: str) -> Iterator[Any]:
    with (
        pa.OSFile(location.path) if location.is_local else location.open() as stream,
        _open_stream(stream, name) as file,
    ):
        yield file


@contextmanager
def _open_stream(stream: Any, name: str, metadata: Any = None) -> Iterator[Any]:
    try:
        yield pq.ParquetFile(
            stream, metadata=metadata, buffer_size=2**20, pre_buffer=False, page_checksum_verification=True
        )
    except (pa.ArrowException, OSError) as error:
        # Arrow reports bad bytes as a bare OSError; a failing disk or network gives a subclass or a number.
        is_damage = not isinstance(error, OSError) or (type(error) is OSError and error.errno is None)
        if isinstance(error, MemoryError) or not is_damage:
            raise
        cause = "its Parquet footer or pages do not read"
        raise BoundingError(f"{name} is cut short or damaged: {cause}. Copy or export it again.") from None
