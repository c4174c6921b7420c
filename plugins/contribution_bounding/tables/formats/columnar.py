"""Arrow, Feather and ORC files."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from typing import IO

import pyarrow as pa

from contribution_bounding.errors import BoundingError
from contribution_bounding.tables.conversion import plain_batches
from contribution_bounding.tables.formats.input_file import Format, InputFile
from contribution_bounding.tables.pandas_index import with_range_index
from contribution_bounding.tables.periods import register_period_type
from contribution_bounding.tables.source import Part

ARROW_FILE, ARROW_STREAM, OLD_FEATHER = b"ARROW1\0", b"\xff\xff\xff\xff", b"FEA1"
SCHEMA_BYTES = 2**20  # an Arrow file starts with its schema
Opened = tuple[pa.Schema, Iterable[pa.RecordBatch]]


def _open_arrow(stream: IO[bytes], file: InputFile) -> Opened:
    if file.head.startswith(OLD_FEATHER):
        raise BoundingError(f"{file.name} is Feather of version 1. Save it again, or as Parquet.")
    register_period_type(stream.read(SCHEMA_BYTES))
    stream.seek(0)
    if file.head.startswith(ARROW_STREAM):
        batches = pa.ipc.open_stream(stream)
        return batches.schema, batches
    opened = pa.ipc.open_file(stream)
    return opened.schema, map(opened.get_batch, range(opened.num_record_batches))


def _open_orc(stream: IO[bytes], file: InputFile) -> Opened:
    from pyarrow import orc

    opened = orc.ORCFile(stream)
    return opened.schema, map(opened.read_stripe, range(opened.nstripes))


def _read(open_batches: Callable[[IO[bytes], InputFile], Opened], file: InputFile) -> list[Part]:
    with file.open_seekable() as stream:
        try:
            schema, batches = open_batches(stream, file)
            return with_range_index(file.store(plain_batches(schema, batches), names_are_safe=True), schema)
        except (pa.ArrowException, OSError) as error:
            if isinstance(error, MemoryError) or getattr(error, "errno", None):
                raise
            cause = "is an Arrow or ORC file that is cut short or damaged. Export it again."
            raise BoundingError(f"{file.name} {cause}") from None


def _is_orc(file: InputFile) -> bool:
    # Only three letters mark ORC, and a CSV may well start with ORCID.
    return file.head.startswith(b"ORC") and any(byte < 9 or 13 < byte < 32 for byte in file.head[:200])


ARROW = Format(
    ("arrow", "arrows", "feather", "ipc"),
    lambda file: file.head.startswith((ARROW_FILE, ARROW_STREAM, OLD_FEATHER)),
    partial(_read, _open_arrow),
)
ORC = Format(("orc",), _is_orc, partial(_read, _open_orc))
