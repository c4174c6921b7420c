"""Files to and from Spark. The driver sees their names, schemas and checksums, and none of their rows."""

from __future__ import annotations

import os
import secrets
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from contribution_bounding.core.storage import Fingerprint, Location, locate
from contribution_bounding.errors import BoundingError
from contribution_bounding.spark.column_types import schema_for_spark
from contribution_bounding.spark.executors import is_spark_error, map_items
from contribution_bounding.spark.lease import write_under_lease
from contribution_bounding.spark.mail import read_mail
from contribution_bounding.spark.scratch import Reader, Scratch, column, pattern_for, reader_of, spark_path
from contribution_bounding.tables import originals
from contribution_bounding.tables.files import open_some_files, partitions_of, require_in_every_file
from contribution_bounding.tables.formats import lakehouse
from contribution_bounding.tables.formats.detection import holds_mail
from contribution_bounding.tables.formats.parquet import parquet_part
from contribution_bounding.tables.frames import is_spark_frame
from contribution_bounding.tables.listing import list_files
from contribution_bounding.tables.pandas_index import find_range_index
from contribution_bounding.tables.periods import is_period, without_periods
from contribution_bounding.tables.reading import Reading
from contribution_bounding.tables.source import Part, Source
from contribution_bounding.tables.writing import write_file, writer_for


@dataclass(frozen=True)
class Table:
    """A DataFrame with a name for errors. Spark knows no row numbers, so errors name the column."""

    name: str
    frame: DataFrame
    snapshot: str | None = None
    columns_by_file: Mapping[str, Sequence[str]] = field(default_factory=dict)  # by the path that Spark reads
    read: Reader | None = None  # if it is in files

    @classmethod
    def of_files(
        cls, name: str, read: Reader, snapshot: str | None = None, columns: Mapping[str, Sequence[str]] | None = None
    ) -> Table:
        """Return the table that this reader reads."""
        return cls(name, read(None), snapshot, columns or {}, read)

    @cached_property
    def header(self) -> Source:
        """The column names, to be matched as the local engine matches them."""
        schema = pa.schema([(name, pa.null()) for name in self.frame.columns])
        return Source(self.name, [Part(self.name, schema, 0, lambda columns: [], names_are_safe=False)])

    def only(self, *names: str) -> Table:
        """Return the table with just these columns. No other is read."""
        distinct = list(dict.fromkeys(names))
        return Table(self.name, self.read(distinct) if self.read else self.frame.select(*map(column, distinct)))

    def count_rows(self) -> int:
        """Count the rows, and read one column at most."""
        return self.only(*self.frame.columns[:1]).frame.count()

    def place(self, column: str) -> str:
        """Return the words with which an error names a column of this table."""
        return f"{self.name}, column '{column}'"


def as_table(scratch: Scratch, role: str, value: Any, reading: Reading) -> Table | None:
    """Open a Spark DataFrame or a path. Return None for anything else, which is in the caller's memory already."""
    if is_spark_frame(value):
        return Table(role, value)
    if isinstance(value, str | os.PathLike | Location):
        return open_table(scratch, locate(value), reading)
    return None


def open_table(scratch: Scratch, place: Location, reading: Reading) -> Table:
    """Open a file, folder or lakehouse table. What Spark cannot read as it is gets converted to Parquet first."""
    if lakehouse.is_table(place):  # pip's pyspark has no connector for these
        return _copy_on_driver(scratch, lakehouse.open_table(place))
    files = list_files(place, is_lookup_table=reading.is_lookup_table)
    if holds_mail(files):
        return Table(str(place), read_mail(scratch, files, reading))
    has_partitions = any(partitions_of(file, place) for file in files)
    if all(file.name.endswith(".parquet") for file in files) and (place.exists() or not has_partitions):
        try:
            if table := _open_parquet(scratch, place, files, reading, has_partitions):
                return table
        except Exception as error:  # files of differing types, or of types that Spark lacks
            if not is_spark_error(error):
                raise
    return _convert(scratch, place, files, reading)


def _open_parquet(
    scratch: Scratch, place: Location, files: list[Location], reading: Reading, has_partitions: bool
) -> Table | None:
    """Open Parquet files where they lie, or return None if they have to be converted."""
    with ThreadPoolExecutor(8) as pool:
        parts = list(pool.map(lambda file: parquet_part(file, str(place)), files))
    if scratch.has_connector(place):
        reader = scratch.spark.read.option("mergeSchema", "true")
        reader = reader.option("basePath", spark_path(place)) if has_partitions else reader
        read = reader_of(reader.parquet(*map(pattern_for, files)))
    elif has_partitions or any(part.schema != parts[0].schema for part in parts):
        return None
    else:
        read = scratch.open(files)
    names = {
        file.path: [*part.schema.names, *partitions_of(file, place)] for file, part in zip(files, parts, strict=True)
    }
    require_in_every_file(place, files, list(names.values()), reading.expected)
    table = Table.of_files(str(place), read, None, names)
    lacks_columns = originals.find_record_column(table.frame.columns) and not reading.has_all_columns(
        table.frame.columns
    )
    return None if lacks_columns or any(map(_needs_pandas_metadata, parts)) else table


def _copy_on_driver(scratch: Scratch, source: Source) -> Table:
    """Stream a source whose files cannot be read one by one into a Parquet file in the scratch folder."""
    copy, plain = scratch.new_place() / "part.parquet", schema_for_spark(source.schema)
    write_file(copy, plain, (without_periods(batch).cast(plain) for batch in source.batches()))
    return Table.of_files(source.name, scratch.open([copy]), source.snapshot)


def _needs_pandas_metadata(part: Part) -> bool:
    """Tell whether a file has periods, which are bare numbers to Spark, or an index that is in no column."""
    return any(map(is_period, part.schema.types)) or find_range_index(part.schema, part.row_count) is not None


def _convert(scratch: Scratch, place: Location, files: list[Location], reading: Reading) -> Table:
    """Convert files to Parquet in the scratch folder, and return them as one table.

    Each executor reads whole files as the local engine does: once for their types, then to write Parquet.
    """
    root, names, folder = place.without_connection, [file.without_connection for file in files], scratch.new_folder()
    target, alias = folder.without_connection, place.alias

    def read(index: int) -> Source:
        return open_some_files(locate(root).called(alias), [locate(names[index])], reading)

    schemas = map_items(scratch.spark, lambda index: read(index).schema, range(len(names)))
    require_in_every_file(place, files, [schema.names for schema in schemas], reading.expected)
    if (
        not reading.is_mixed
        and len({originals.find_record_column(schema.names) for schema in schemas if schema.names}) > 1
    ):
        return _convert(scratch, place, files, replace(reading, is_mixed=True))
    empty_parts = [Part(name, schema, 0, lambda _: []) for name, schema in zip(names, schemas, strict=True)]
    common = Source("", empty_parts).schema

    def write(index: int) -> None:
        source = Source("", [Part("", common, 0, lambda _: []), *read(index).parts])
        plain = schema_for_spark(common)
        batches = (without_periods(batch).cast(plain) for batch in source.batches())
        file = locate(target) / f"part-{index:05d}.parquet"
        write_under_lease(file, lambda stream: writer_for(file)(stream, plain, batches))

    map_items(scratch.spark, write, range(len(names)))
    columns_by_file = {f"{folder.path}/part-{index:05d}.parquet": schema.names for index, schema in enumerate(schemas)}
    return Table.of_files(str(place), scratch.open([folder]), None, columns_by_file)


def require_writable(destination: Location) -> None:
    """Refuse a destination that is not named `.parquet`, or is a local folder of files that Spark did not write."""
    if not destination.name.lower().endswith(".parquet"):
        raise BoundingError(f"{destination}: Spark writes a folder of Parquet files, whose name must end in .parquet.")
    if destination.children() and not (destination / "_SUCCESS").exists() and destination.is_local:
        raise BoundingError(
            f"{destination} is a folder that Spark did not write, so it is not replaced. Write elsewhere."
        )


def write_table(scratch: Scratch, frame: DataFrame, destination: Location) -> None:
    """Write a frame as a folder of Parquet files, in place of any earlier one.

    On a disk the folder appears whole or not at all. On an object store its `_SUCCESS` file comes last.
    """
    require_writable(destination)
    if not destination.is_local:
        scratch.write(frame, destination)
        return
    draft = destination.parent / f"_scratch-{secrets.token_hex(8)}"
    try:
        scratch.write(frame, draft)
        destination.remove()
        Path(draft.path).rename(destination.path)
    finally:
        draft.remove()


def fingerprints(
    spark: SparkSession, sources: Sequence[Location], targets: Sequence[Location] | None = None
) -> list[Fingerprint]:
    """Return each file's size and checksum.

    The executors compute them, and copy the very bytes that they hash to any `targets`.
    """
    names, copies = [file.without_connection for file in sources], [file.without_connection for file in targets or ()]

    def work(index: int) -> tuple[int, str]:
        with locate(copies[index]).create() if copies else nullcontext() as stream:
            found = locate(names[index]).fingerprint(copy_to=stream)
        return found.bytes, found.sha256  # on Spark 3.5 a dataclass arrives without the list of its fields

    return [Fingerprint(*found) for found in map_items(spark, work, range(len(names)))]
