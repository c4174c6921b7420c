"""Files to and from Spark. The driver sees their names, schemas and checksums, and none of their rows."""

from __future__ import annotations

import secrets
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import pyarrow as pa
from pyspark.sql import Column, DataFrame, SparkSession, functions

from contribution_bounding.data.files import list_files, open_some_files, partitions_of, require_in_every_file
from contribution_bounding.data.parquet import parquet_part
from contribution_bounding.data.source import Part, Source
from contribution_bounding.data.storage import Location, locate
from contribution_bounding.data.writing import write_file
from contribution_bounding.errors import BoundingError
from contribution_bounding.spark.executors import is_spark_error, map_items
from contribution_bounding.spark.scratch import Scratch, pattern_for, spark_path


@dataclass(frozen=True)
class Table:
    """A DataFrame with a name for errors. Spark knows no row numbers, so errors name the column."""

    name: str
    frame: DataFrame

    @cached_property
    def header(self) -> Source:
        """The column names, to be matched as the local engine matches them."""
        schema = pa.schema([(name, pa.null()) for name in self.frame.columns])
        return Source(self.name, [Part(self.name, schema, 0, lambda columns: [], names_are_safe=False)])

    def place(self, column: str) -> str:
        return f"{self.name}, column '{column}'"


def column(name: str) -> Column:
    return functions.col(f"`{name.replace('`', '``')}`")


def portable(place: Location) -> str:
    """A name by which an executor finds the file, with its own credentials."""
    return f"{place.prefix.partition('://')[0]}://{place.path}" if place.prefix else place.path


def open_table(scratch: Scratch, place: Location, expected: Sequence[str], encoding: str | None) -> Table:
    files = list_files(place)
    if all(file.name.endswith(".parquet") for file in files):
        reader = scratch.spark.read.option("mergeSchema", "true")
        if any(partitions_of(file, place) for file in files):
            reader = reader.option("basePath", spark_path(place)) if place.exists() else None  # type: ignore[assignment]
        try:
            if reader is not None:
                frame = reader.parquet(*map(pattern_for, files))
                with ThreadPoolExecutor(8) as pool:
                    require_in_every_file(files, list(pool.map(partial(_column_names, place), files)), expected)
                return Table(str(place), frame)
        except Exception as error:  # files of differing types, or of types that Spark lacks
            if not is_spark_error(error):
                raise
    return Table(str(place), _convert(scratch, place, files, expected, encoding))


def _column_names(source: Location, file: Location) -> list[str]:
    return [*parquet_part(file, str(source)).schema.names, *partitions_of(file, source)]


def _convert(
    scratch: Scratch, place: Location, files: list[Location], expected: Sequence[str], encoding: str | None
) -> DataFrame:
    """Each executor reads whole files as the local engine does: once for their types, then to write Parquet."""
    root, names, folder = portable(place), list(map(portable, files)), scratch.new_place()
    target = portable(folder)

    def read(index: int) -> Source:
        return open_some_files(locate(root), [locate(names[index])], expected, encoding)

    schemas = map_items(scratch.spark, lambda index: read(index).schema, range(len(names)))
    require_in_every_file(files, [schema.names for schema in schemas], expected)
    common = Source(
        "", [Part(name, schema, 0, lambda _: []) for name, schema in zip(names, schemas, strict=True)]
    ).schema

    def write(index: int) -> None:
        source = Source("", [Part("", common, 0, lambda _: []), *read(index).parts])
        plain = pa.schema([(field.name, _known_to_spark(field.type)) for field in common])
        write_file(
            locate(target) / f"part-{index:05d}.parquet", plain, (batch.cast(plain) for batch in source.batches())
        )

    map_items(scratch.spark, write, range(len(names)))
    return scratch.spark.read.parquet(pattern_for(folder))


def _known_to_spark(kind: pa.DataType) -> pa.DataType:
    """Times in nanoseconds become microseconds; the cast refuses if a digit would be lost."""
    if pa.types.is_timestamp(kind) and kind.unit == "ns":
        return pa.timestamp("us", kind.tz)
    if pa.types.is_list(kind):
        return pa.list_(_known_to_spark(kind.value_type))
    return pa.string() if pa.types.is_null(kind) else kind


def require_writable(destination: Location) -> None:
    if not destination.name.lower().endswith(".parquet"):
        raise BoundingError(f"{destination}: Spark writes a folder of Parquet files, whose name must end in .parquet.")
    if destination.children() and not (destination / "_SUCCESS").exists() and destination.is_local:
        raise BoundingError(f"{destination} is a folder that Spark did not write, so it is not replaced.")


def write_table(frame: DataFrame, destination: Location) -> None:
    """On a disk the folder appears whole or not at all. On an object store its `_SUCCESS` file comes last."""
    require_writable(destination)
    if not destination.is_local:
        frame.write.mode("overwrite").parquet(spark_path(destination))
        return
    draft = destination.parent / f"_draft-{secrets.token_hex(8)}"
    try:
        frame.write.parquet(spark_path(draft))
        destination.remove()
        Path(draft.path).rename(destination.path)
    finally:
        draft.remove()


def fingerprints(
    spark: SparkSession, sources: Sequence[Location], targets: Sequence[Location] | None = None
) -> list[dict[str, Any]]:
    """Sizes and checksums from the executors, which also copy the very bytes that they hash to `targets`."""
    names, copies = list(map(portable, sources)), list(map(portable, targets or ()))

    def work(index: int) -> dict[str, Any]:
        if not copies:
            return locate(names[index]).fingerprint()
        with locate(copies[index]).create() as stream:
            return locate(names[index]).fingerprint(copy_to=stream)

    return map_items(spark, work, range(len(names)))
