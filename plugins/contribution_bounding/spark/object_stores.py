"""Parquet through Arrow and fsspec, for an object store that Spark has no connector for. Pip's pyspark has none."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any
from urllib.parse import quote

import pyarrow as pa
import pyspark
from pyspark import TaskContext
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.pandas.types import from_arrow_schema
from pyspark.sql.types import StructType

from contribution_bounding.core.storage import Location, locate
from contribution_bounding.spark.column_types import schema_for_spark
from contribution_bounding.spark.executors import map_partitions, number_items
from contribution_bounding.spark.lease import write_under_lease
from contribution_bounding.spark.releases import arrow_schema
from contribution_bounding.tables.formats.parquet import WRITTEN_BY_SPARK, parquet_part
from contribution_bounding.tables.writing import write_file, writer_for

FILE = "__file"  # can be read like a column, and gives the URI of each row's file
SPARK_SCHEMA = b"org.apache.spark.sql.parquet.row.metadata"  # it holds the columns' metadata, such as a ledger's salt
BYTES_PER_TASK, LEAST_TASKS = 128 * 2**20, 8


class ParquetOnStore:
    """Parquet files, or folders of them, with this schema or else the first file's. An absent column is null."""

    def __init__(self, spark: SparkSession, places: Sequence[Location], schema: StructType | None) -> None:
        self.spark, self._sizes = spark, _measure_files(places)
        if schema is None:
            first = next(iter(self._sizes))
            found = schema_for_spark(parquet_part(places[0].at(first), str(places[0])).schema)
            schema = from_arrow_schema(found, prefer_timestamp_ntz=True)
        self.schema, self._store = schema, places[0]

    def read(self, names: Sequence[str] | None = None) -> DataFrame:
        """Return these columns, or all. Spark cannot tell Python which ones a query needs."""
        fields = {field.name: field for field in StructType([*self.schema.fields]).add(FILE, "string").fields}
        schema = self.schema if names is None else StructType([fields[name] for name in names])
        shares = [
            (self._store.at(path).without_connection, index, count)
            for path, size in self._sizes.items()
            for count in [max(1, math.ceil(size / BYTES_PER_TASK))]
            for index in range(count)
        ]
        total, wanted = sum(self._sizes.values()), schema.names

        def read_shares(batches: Iterable[pa.RecordBatch]) -> Iterator[list[Any]]:
            for number in (number for batch in batches for number in batch["id"].to_pylist()):
                yield from _read_share(*shares[number], wanted)

        tasks = min(len(shares), max(LEAST_TASKS, math.ceil(total / BYTES_PER_TASK)))
        return map_partitions(
            number_items(self.spark, len(shares), tasks=tasks, total_bytes=total), read_shares, schema
        )


def _measure_files(places: Sequence[Location]) -> dict[str, int]:
    """Return the size of each of these files, and of each Parquet file in these folders, by its path."""
    sizes: dict[str, int] = {}
    for place in places:
        place.fs.invalidate_cache()
        found = place.fs.find(place.path, detail=True)
        if not (
            own := {path: found[path]["size"] for path in found if path == place.path or path.endswith(".parquet")}
        ):
            raise FileNotFoundError(2, "No such file", place.uri)
        sizes |= own
    return sizes


def _read_share(uri: str, index: int, count: int, names: Sequence[str]) -> Iterator[list[Any]]:
    part = parquet_part(file := locate(uri), str(file), share=(index, count))
    for batch in part.read([name for name in names if name in part.schema.names]):
        columns = dict(zip(batch.schema.names, batch.columns, strict=True))
        if FILE in names:
            columns[FILE] = pa.repeat(quote(uri, safe=":/"), len(batch))
        yield [columns[name] if name in columns else pa.nulls(len(batch)) for name in names]


def write_to_store(frame: DataFrame, folder: Location, scratch: Location) -> None:
    """Write a frame into an empty folder as Spark would: a file for each task that has rows, and `_SUCCESS` last."""
    footer = {WRITTEN_BY_SPARK: pyspark.__version__, SPARK_SCHEMA: frame.schema.json()}
    schema = arrow_schema(frame.schema).with_metadata(footer)
    target, lease = folder.without_connection, scratch.without_connection

    def write(batches: Iterable[pa.RecordBatch]) -> Iterator[list[Any]]:
        rows = (batch.cast(schema) for batch in batches if len(batch))
        if (first := next(rows, None)) is None:
            return
        task = TaskContext.get()
        assert task is not None
        # The name is the same for a task that runs again, so that its rows are never there twice.
        file = locate(target) / f"part-{task.partitionId():05d}.parquet"
        write_rows = writer_for(file)
        write_under_lease(
            locate(lease), file, lambda stream: write_rows(stream, schema, itertools.chain([first], rows))
        )
        yield [[file.name]]

    written = {row[0] for row in map_partitions(frame, write, StructType().add("name", "string")).collect()}
    for file in folder.children():
        if file.name not in written:  # from an attempt that was given other rows
            file.remove()
    if not written:
        write_file(folder / "part-00000.parquet", schema, [])
    (folder / "_SUCCESS").write(b"")
