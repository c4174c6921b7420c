"""Stream batches into a file that appears whole or not at all."""

from __future__ import annotations

import csv
import io
import json
import os
import re
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import IO, Any

import pyarrow as pa
import pyarrow.parquet as pq
from fsspec.utils import glob_translate

from contribution_bounding.core.storage import BLOCK_BYTES, Location
from contribution_bounding.errors import BoundingError
from contribution_bounding.runtime.progress import progress
from contribution_bounding.runtime.threads import read_ahead
from contribution_bounding.tables.conversion import as_text, to_json_value
from contribution_bounding.tables.periods import without_periods
from contribution_bounding.tables.row_groups import row_groups

Writer = Callable[[IO[bytes], pa.Schema, Iterable[pa.RecordBatch]], None]
# Ids seldom repeat, and are read whole. With these they take half the space, and read twice as fast.
FOR_IDS: dict[str, Any] = {"use_dictionary": False, "write_statistics": False, "compression": "zstd"}


def write_file(
    destination: Location, schema: pa.Schema, batches: Iterable[pa.RecordBatch], total: int | None = None
) -> int:
    """Write in the format that the name asks for, and return the number of rows."""
    writer = writer_for(destination)
    row_count = 0

    def counted() -> Iterable[pa.RecordBatch]:
        nonlocal row_count
        for batch in batches:
            row_count += len(batch)
            advance(len(batch))
            yield batch

    with progress("Writing records", total) as advance, destination.create() as stream:
        writer(stream, schema, counted())
    return row_count


def encode_in_background(schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> Callable[[Location], None]:
    """Start to encode rows of ids as Parquet on another core, into a temporary file without a name.

    Return a function that waits for the encoding, and then copies the file to a destination.
    """
    pool = ThreadPoolExecutor(1)
    draft = tempfile.TemporaryFile()  # noqa: SIM115
    encoding = pool.submit(_write_parquet, draft, schema, batches, **FOR_IDS)
    pool.shutdown(wait=False)

    def write(destination: Location) -> None:
        encoding.result()
        draft.seek(0)
        with destination.create() as file:
            shutil.copyfileobj(draft, file, BLOCK_BYTES)

    weakref.finalize(write, encoding.add_done_callback, lambda _: draft.close())
    return write


def writer_for(destination: Location) -> Writer:
    """Return the writer for the format that the destination's name asks for, or refuse the name."""
    writers = {"parquet": _write_parquet, "csv": _write_csv, "jsonl": _write_json_lines}
    suffix = destination.name.rpartition(".")[2].lower()
    if suffix not in writers:
        raise BoundingError(f"{destination}: the output's name must end in .parquet, .csv or .jsonl.")
    return writers[suffix]


def _write_parquet(stream: IO[bytes], schema: pa.Schema, batches: Iterable[pa.RecordBatch], **settings: Any) -> None:
    with pq.ParquetWriter(stream, schema, **settings) as writer:
        for group in read_ahead(row_groups(schema, batches)):
            writer.write_table(group, len(group))


def _write_csv(stream: IO[bytes], schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> None:
    def write(rows: Iterable[Iterable[object]]) -> None:
        text = io.StringIO()
        csv.writer(text).writerows(rows)
        stream.write(text.getvalue().encode())

    write([schema.names])
    for batch in map(without_periods, batches):
        write(zip(*(map(as_text, column.to_pylist()) for column in batch.columns), strict=True))


def _write_json_lines(stream: IO[bytes], schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> None:
    for batch in map(without_periods, batches):
        lines = (json.dumps(row, ensure_ascii=False, default=to_json_value) + "\n" for row in batch.to_pylist())
        stream.write("".join(lines).encode())


def refuse_overwriting(destination: Location, *inputs: object) -> None:
    """Refuse an output that would replace an input, or land where the next run would read it as one."""
    for source in inputs:
        if isinstance(source, Location) and source.fs.protocol == destination.fs.protocol:
            ours, theirs = (os.path.realpath(at.path) if at.is_local else at.path for at in (destination, source))
            hidden = "/." in ours[len(theirs) :] or "/_" in ours[len(theirs) :]
            inside = ours.startswith(theirs + "/") and not hidden
            if ours == theirs or inside or re.fullmatch(glob_translate(theirs), ours):
                raise BoundingError(f"{destination} is, or would be part of, the input {source}. Write elsewhere.")
