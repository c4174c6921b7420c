"""Arrow, Feather and ORC files."""

from __future__ import annotations

from collections.abc import Iterator
from typing import IO

import pyarrow as pa

from contribution_bounding.errors import BoundingError
from contribution_bounding.tables.conversion import plain_batch
from contribution_bounding.tables.periods import register_period_type

ARROW_FILE, ARROW_STREAM, OLD_FEATHER, ORC = b"ARROW1", b"\xff\xff\xff\xff", b"FEA1", b"ORC"
SCHEMA_BYTES = 2**20  # an Arrow file starts with its schema


def is_columnar(start: bytes) -> bool:
    """Tell whether a file's first bytes are those of Arrow, Feather or ORC."""
    # Only three letters mark ORC, and a CSV may well start with ORCID.
    return start.startswith((ARROW_FILE + b"\0", ARROW_STREAM, OLD_FEATHER)) or (
        start.startswith(ORC) and any(byte < 9 or 13 < byte < 32 for byte in start[:200])
    )


def read_columnar(stream: IO[bytes], start: bytes, name: str) -> Iterator[pa.RecordBatch]:
    """Yield the batches of an Arrow, Feather or ORC file. The first batch is empty, and gives the columns."""
    register_period_type(stream.read(SCHEMA_BYTES))
    stream.seek(0)
    try:
        if start.startswith(ORC):
            from pyarrow import orc

            file = orc.ORCFile(stream)
            schema, batches = file.schema, map(file.read_stripe, range(file.nstripes))
        elif start.startswith(ARROW_FILE):
            file = pa.ipc.open_file(stream)
            schema, batches = file.schema, map(file.get_batch, range(file.num_record_batches))
        elif start.startswith(ARROW_STREAM):
            batches = pa.ipc.open_stream(stream)
            schema = batches.schema
        else:
            raise BoundingError(f"{name} is Feather of version 1. Save it again, or as Parquet.")
        yield from plain_batches(schema, batches)
    except (pa.ArrowException, OSError) as error:
        if isinstance(error, MemoryError) or getattr(error, "errno", None):
            raise
        raise BoundingError(f"{name} is an Arrow or ORC file that is cut short or damaged. Export it again.") from None


def plain_batches(schema: pa.Schema, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Yield an empty batch that gives the columns, and then each batch, all without views or dictionaries."""
    yield plain_batch(pa.RecordBatch.from_arrays([pa.nulls(0, field.type) for field in schema], schema.names))
    yield from map(plain_batch, batches)
