"""Stream batches into a file that appears whole or not at all."""

from __future__ import annotations

import csv
import io
import json
import os
import re
from collections.abc import Callable, Iterable
from typing import IO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from fsspec.utils import glob_translate

from contribution_bounding.data.storage import Location
from contribution_bounding.data.threads import read_ahead
from contribution_bounding.data.values import as_text, to_json_value
from contribution_bounding.errors import BoundingError
from contribution_bounding.progress import progress

ROW_GROUP_BYTES = 16 * 2**20
Writer = Callable[[IO[bytes], pa.Schema, Iterable[pa.RecordBatch]], None]


def write_file(
    destination: Location, schema: pa.Schema, batches: Iterable[pa.RecordBatch], total: int | None = None
) -> int:
    """Write in the format that the name asks for, and return the number of rows."""
    writer, row_count = writer_for(destination), 0

    def counted() -> Iterable[pa.RecordBatch]:
        nonlocal row_count
        for batch in read_ahead(batches):
            row_count += len(batch)
            advance(len(batch))
            yield batch

    with progress("Writing records", total) as advance, destination.create() as stream:
        writer(stream, schema, counted())
    return row_count


def writer_for(destination: Location) -> Writer:
    writers = {"parquet": _write_parquet, "csv": _write_csv, "jsonl": _write_json_lines}
    suffix = destination.name.rpartition(".")[2].lower()
    if suffix not in writers:
        raise BoundingError(f"{destination}: the output's name must end in .parquet, .csv or .jsonl.")
    return writers[suffix]


def _write_parquet(stream: IO[bytes], schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> None:
    pending: list[pa.RecordBatch] = []
    size = 0
    with pq.ParquetWriter(stream, schema) as writer:
        for batch in batches:
            pending.append(_without_unused_categories(batch))
            size += batch.nbytes
            if size >= ROW_GROUP_BYTES:
                writer.write_table(pa.Table.from_batches(pending, schema))
                pending, size = [], 0
        if pending:
            writer.write_table(pa.Table.from_batches(pending, schema))


def _without_unused_categories(batch: pa.RecordBatch) -> pa.RecordBatch:
    """A filtered categorical column still lists the values of the rows left out, and Parquet would store them."""
    for index, field in enumerate(batch.schema):
        if "dictionary<" in str(field.type):
            batch = batch.set_column(index, field, _rebuild(batch.column(index)))
    return batch


def _rebuild(column: pa.Array) -> pa.Array:
    if not pa.types.is_dictionary(column.type):
        return pa.array(column.to_pylist(), column.type)
    used = column.indices.drop_null().unique().sort()
    indices = pc.index_in(column.indices, used).cast(column.type.index_type)
    return pa.DictionaryArray.from_arrays(indices, column.dictionary.take(used), ordered=column.type.ordered)


def _write_csv(stream: IO[bytes], schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> None:
    def write(rows: Iterable[Iterable[object]]) -> None:
        text = io.StringIO()
        csv.writer(text).writerows(rows)
        stream.write(text.getvalue().encode())

    write([schema.names])
    for batch in batches:
        write(zip(*(map(as_text, column.to_pylist()) for column in batch.columns), strict=True))


def _write_json_lines(stream: IO[bytes], schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> None:
    for batch in batches:
        lines = (json.dumps(row, ensure_ascii=False, default=to_json_value) + "\n" for row in batch.to_pylist())
        stream.write("".join(lines).encode())


def refuse_overwriting(destination: Location, *inputs: object) -> None:
    """An output must not replace an input, nor land where the next run would read it as one."""
    for source in inputs:
        if isinstance(source, Location) and source.fs.protocol == destination.fs.protocol:
            ours, theirs = (os.path.realpath(at.path) if at.is_local else at.path for at in (destination, source))
            hidden = "/." in ours[len(theirs) :] or "/_" in ours[len(theirs) :]
            inside = ours.startswith(theirs + "/") and not hidden
            if ours == theirs or inside or re.fullmatch(glob_translate(theirs), ours):
                raise BoundingError(f"{destination} is, or would be part of, the input {source}. Write elsewhere.")
