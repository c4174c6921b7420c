"""Intermediate tables on shared storage. That cuts lineage, and a lost executor takes none with it."""

from __future__ import annotations

import itertools
import logging
import re
import secrets
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as f
from pyspark.sql.types import StructType
from pyspark.sql.utils import is_remote

from contribution_bounding.core.errors import TransientError, describe_safely
from contribution_bounding.core.storage import Location, locate
from contribution_bounding.core.stores import erase, is_idle
from contribution_bounding.spark.executors import is_spark_error, map_items
from contribution_bounding.spark.lease import LEASE, RUN_HAS_ENDED
from contribution_bounding.spark.object_stores import (
    FILE,
    REQUESTS_AT_ONCE,
    ParquetOnStore,
    copy_into,
    measure_files,
    write_to_store,
)
from contribution_bounding.spark.releases import IS_SPARK_3, arrow_schema, to_arrow
from contribution_bounding.tables.writing import write_file

log = logging.getLogger(__name__)

Reader = Callable[[Sequence[str] | None], DataFrame]  # gives these columns of a table, which may include `FILE`, or all
BROADCAST_BYTES = 32 * 2**20
SCRATCH_NAME = re.compile(r"_scratch-[0-9a-f]{16}")
NO_CONNECTOR = re.compile(r"ClassNotFoundException|NoClassDefFoundError|No FileSystem for scheme")


def column(name: str) -> Column:
    """Return the column with exactly this name, even if the name holds dots or backticks."""
    return f.col(f"`{name.replace('`', '``')}`")


def spark_path(place: Location) -> str:
    """Return a location as Spark names it.

    Spark reaches object stores with the cluster's own credentials, and knows S3 as s3a.
    """
    return f"file://{place.path}" if not place.prefix else re.sub(r"^s3://", "s3a://", place.without_connection)


def pattern_for(place: Location) -> str:
    """Return the path with its wildcards escaped, because Spark takes every path that it reads for a glob."""
    return re.sub(r"([\\*?\[\]{}])", r"\\\1", spark_path(place))


def reader_of(files: DataFrame) -> Reader:
    """Return the reader of files that Spark has opened itself."""

    def read(names: Sequence[str] | None) -> DataFrame:
        if names is None:
            return files
        return files.select(*(_file_uri(files).alias(FILE) if name == FILE else column(name) for name in names))

    return read


def _file_uri(files: DataFrame) -> Column:
    """Return the URL-encoded URI of each row's file. Databricks' Unity Catalog refuses `input_file_name()`."""
    metadata, taken = "_metadata", {name.lower() for name in files.columns}
    while metadata in taken:  # Spark renames its own column in this way
        metadata = f"_{metadata}"
    return f.regexp_replace(f"{metadata}.file_path", "^file:/+", "file:///")  # it comes with a single slash


class Scratch:
    """A folder of intermediate tables, with a random name, and the Spark session that reads and writes tables."""

    def __init__(self, spark: SparkSession, parent: Location, name: str = "scratch") -> None:
        self.spark, self.root = spark, parent / f"_{name}-{secrets.token_hex(8)}"
        self._numbers = itertools.count()
        self._places: dict[int, tuple[DataFrame, Location]] = {}
        self._has_connector, self._is_removed = {"": True}, False
        if not self.root.is_local:
            (self.root / LEASE).write(b"")

    def new_place(self) -> Location:
        """Return an unused location in the scratch folder."""
        if self._is_removed:
            raise TransientError(RUN_HAS_ENDED)
        return self.root / f"table-{next(self._numbers)}"

    def new_folder(self) -> Location:
        """Return an empty folder for the executors' own files. An executor makes it, as it may have another disk."""
        place = self.new_place()
        if place.is_local:
            map_items(self.spark, lambda path: Path(path).mkdir(parents=True, exist_ok=True), [place.path])
        return place

    def has_connector(self, place: Location) -> bool:
        """Tell whether Spark itself can read and write on that kind of store."""
        if place.prefix not in self._has_connector:
            problem = ""
            try:
                self.spark.read.schema("id long").parquet(pattern_for(place / secrets.token_hex(8))).isEmpty()
            except Exception as error:
                if not is_spark_error(error):
                    raise
                problem = str(error)
            self._has_connector[place.prefix] = not NO_CONNECTOR.search(problem)
        return self._has_connector[place.prefix]

    def open(self, places: Sequence[Location], schema: StructType | None = None) -> Reader:
        """Open Parquet files or folders that all have the same columns, or else some of those in `schema`."""
        if not self.has_connector(places[0]):
            return ParquetOnStore(self.spark, places[0], measure_files(places), schema).read
        reader = self.spark.read if schema is None else self.spark.read.schema(schema)
        return reader_of(reader.parquet(*map(pattern_for, places)))

    def read(self, place: Location) -> DataFrame:
        """Open the Parquet file or folder at `place` as a DataFrame."""
        return self.open([place])(None)

    def write(self, frame: DataFrame, folder: Location) -> None:
        """Write a frame as a folder of Parquet files, in place of any earlier one."""
        if self.has_connector(folder):
            frame.write.mode("overwrite").parquet(spark_path(folder))
            return
        with scratch_in(self.spark, folder.parent) as drafts:  # on the same store, which then does the copying
            copy_into(write_to_store(frame, drafts.new_place()), folder)

    def store(self, frame: DataFrame) -> DataFrame:
        """Write a frame to the scratch folder, and return a frame that reads it back."""
        if self.has_connector(place := self.new_place()):
            frame.write.option("parquet.enable.dictionary", "false").parquet(spark_path(place))
            stored = self.open([place], frame.schema)(None)
        else:
            stored = ParquetOnStore(self.spark, place, write_to_store(frame, place), frame.schema).read(None)
        self._places[id(stored)] = stored, place
        return stored

    def from_arrow(self, table: pa.Table) -> DataFrame:
        """Turn a table of the driver's into a DataFrame."""
        return self._pass_as_file(table) if IS_SPARK_3 else self.spark.createDataFrame(table)

    def from_texts(self, name: str, texts: pa.Array) -> DataFrame:
        """Turn texts of the driver's into a DataFrame with one column."""
        return self.from_arrow(pa.table({name: texts.cast(pa.string())}))

    def upload(self, table: pa.Table) -> DataFrame:
        """Turn a large table of the driver's into a DataFrame that reads it from the scratch folder."""
        # A Spark Connect server may have a disk of its own.
        return self.store(self.from_arrow(table)) if is_remote() else self._pass_as_file(table)

    def download(self, frame: DataFrame) -> pa.Table:
        """Bring a large frame to this process through the scratch folder. Java would hold all of a collected one."""
        if is_remote():  # the server may have a disk of its own
            return to_arrow(frame)
        self.write(frame, place := self.new_place())
        place.fs.invalidate_cache()
        return pq.read_table(place.path, filesystem=place.fs, schema=arrow_schema(frame.schema))

    def can_broadcast(self, stored: DataFrame) -> bool:
        """Tell whether a frame from `store` is small enough for a broadcast join, if this process sees its files."""
        place = self._places[id(stored)][1]
        return place.exists() and place.fs.du(place.path) <= BROADCAST_BYTES

    def remove(self) -> None:
        """Delete the scratch folder with all its tables."""
        self._is_removed = True
        if self.root.is_local and is_remote():  # the server may have a disk of its own
            with suppress(Exception):
                map_items(self.spark, lambda path: _remove_folder(locate(path)), [self.root.path])
        _remove_folder(self.root)

    def _pass_as_file(self, table: pa.Table) -> DataFrame:
        """Write a table for Spark to read. Spark 3 would otherwise turn whole numbers beside a null into floats."""
        write_file(place := self.new_place() / "part.parquet", table.schema, table.to_batches())
        return self.read(place)


def _remove_folder(root: Location) -> None:
    """Delete a scratch folder so that a task which is still running can leave nothing in it."""
    if root.is_local:
        with suppress(FileNotFoundError):
            moved = Path(root.path).rename(Path(root.path).with_name(f"_scratch-{secrets.token_hex(8)}"))
            root.at(str(moved)).remove()
    else:
        (root / LEASE).remove()
        with ThreadPoolExecutor(REQUESTS_AT_ONCE) as pool:  # one by one, a large run's files would take minutes
            for path in root.fs.find(root.path):
                pool.submit(root.fs.rm_file, path)
        erase(root)  # which meets again any file that could not be deleted


def remove_stale_scratch(parent: Location) -> None:
    """Delete the scratch folders of runs that were killed outright, once nothing has written to them for long."""
    try:
        for folder in parent.children():
            if SCRATCH_NAME.fullmatch(folder.name) and is_idle(folder):
                _remove_folder(folder)
    except OSError as error:
        log.warning("Old scratch folders in %s could not be removed. %s", parent, describe_safely(error))


@contextmanager
def scratch_in(spark: SparkSession, parent: Location) -> Iterator[Scratch]:
    """Yield a new scratch folder in `parent`, and delete it afterwards."""
    scratch = Scratch(spark, parent)
    try:
        yield scratch
    finally:
        scratch.remove()
