"""Parquet through Arrow and fsspec, for an object store that Spark has no connector for. Pip's pyspark has none."""

from __future__ import annotations

import itertools
import math
import secrets
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any
from urllib.parse import quote

import pyarrow as pa
import pyspark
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
BYTES_PER_TASK, LEAST_TASKS, REQUESTS_AT_ONCE = 128 * 2**20, 8, 16


class ParquetOnStore:
    """Parquet files of one store, with this schema or else the first file's. A column that a file lacks is null."""

    def __init__(self, spark: SparkSession, store: Location, sizes: dict[str, int], schema: StructType | None) -> None:
        if schema is None:
            found = schema_for_spark(parquet_part(store.at(next(iter(sizes))), str(store)).schema)
            schema = from_arrow_schema(found, prefer_timestamp_ntz=True)
        self.spark, self.schema, self._store, self._sizes = spark, schema, store, sizes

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
                uri, index, count = shares[number]
                yield from _read_share(uri, index, count, wanted)

        tasks = min(len(shares), max(LEAST_TASKS, math.ceil(total / BYTES_PER_TASK)))
        return map_partitions(
            number_items(self.spark, len(shares), tasks=tasks, total_bytes=total), read_shares, schema
        )


def measure_files(places: Sequence[Location]) -> dict[str, int]:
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


def write_to_store(frame: DataFrame, folder: Location) -> dict[str, int]:
    """Write a frame into a new folder of scratch, and return the size of each of its files, by path.

    The folder may hold other files too, from attempts that were cut short or came second.
    """
    footer = {WRITTEN_BY_SPARK: pyspark.__version__, SPARK_SCHEMA: frame.schema.json()}
    schema, target = arrow_schema(frame.schema).with_metadata(footer), folder.without_connection

    def write(batches: Iterable[pa.RecordBatch]) -> Iterator[list[Any]]:
        rows = (batch.cast(schema) for batch in batches if len(batch))
        if (first := next(rows, None)) is not None:
            file = locate(target) / f"{secrets.token_hex(8)}.parquet"
            write_under_lease(file, lambda stream: writer_for(file)(stream, schema, itertools.chain([first], rows)))
            yield [[file.name]]

    names = [row[0] for row in map_partitions(frame, write, StructType().add("name", "string")).collect()]
    if not names:
        write_file(folder / "empty.parquet", schema, [])
    sizes = measure_files([folder])
    return {path: sizes[path] for name in names or ["empty.parquet"] for path in [(folder / name).path]}


def copy_into(paths: Iterable[str], folder: Location) -> None:
    """Copy files of the same store into a folder, in place of what it holds, and name them as Spark would."""
    folder.remove()
    copies = {path: folder / f"part-{number:05d}.parquet" for number, path in enumerate(paths)}
    with ThreadPoolExecutor(REQUESTS_AT_ONCE) as pool:
        list(pool.map(lambda path: folder.at(path).copy_to(copies[path]), copies))
    (folder / "_SUCCESS").write(b"")
