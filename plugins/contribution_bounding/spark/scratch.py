"""Intermediate tables as Parquet on shared storage. That cuts lineage, and a lost executor takes none with it."""

from __future__ import annotations

import itertools
import math
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.utils import is_remote

from contribution_bounding.core.storage import Location
from contribution_bounding.spark.releases import IS_SPARK_3
from contribution_bounding.tables.writing import write_file


def spark_path(place: Location) -> str:
    """Return a location as Spark names it.

    Spark reaches object stores with the cluster's own credentials, and knows S3 as s3a.
    """
    return f"file://{place.path}" if not place.prefix else re.sub(r"^s3://", "s3a://", place.without_connection)


def pattern_for(place: Location) -> str:
    """Return the path with its wildcards escaped, because Spark takes every path that it reads for a glob."""
    return re.sub(r"([\\*?\[\]{}])", r"\\\1", spark_path(place))


class Scratch:
    """A folder of intermediate tables, with a random name, and the Spark session that writes them."""

    def __init__(self, spark: SparkSession, parent: Location) -> None:
        self.spark, self.root = spark, parent / f"_scratch-{secrets.token_hex(8)}"
        self._numbers = itertools.count()
        self._places: dict[int, tuple[DataFrame, Location]] = {}

    def new_place(self) -> Location:
        """Return an unused location in the scratch folder."""
        return self.root / f"table-{next(self._numbers)}"

    def store(self, frame: DataFrame) -> DataFrame:
        """Write a frame to the scratch folder, and return a frame that reads it back."""
        place = self.new_place()
        frame.write.option("parquet.enable.dictionary", "false").parquet(spark_path(place))
        stored = self.spark.read.schema(frame.schema).parquet(pattern_for(place))
        self._places[id(stored)] = stored, place
        return stored

    def from_arrow(self, table: pa.Table) -> DataFrame:
        """Turn a table of the driver's into a DataFrame."""
        if not IS_SPARK_3:
            return self.spark.createDataFrame(table)
        place = self.new_place() / "part.parquet"  # through pandas, whole numbers beside a null would become floats
        write_file(place, table.schema, table.to_batches())
        return self.read(place)

    def from_texts(self, name: str, texts: pa.Array) -> DataFrame:
        """Turn texts of the driver's into a DataFrame with one column."""
        return self.from_arrow(pa.table({name: texts.cast(pa.string())}))

    def upload(self, table: pa.Table) -> DataFrame:
        """Store a table of the driver's, as `store` does.

        Writing it is several times as fast as passing it to Spark.
        """
        if is_remote():  # the server may have a disk of its own
            return self.store(self.from_arrow(table))
        place = self.new_place()
        write_file(place / "part.parquet", table.schema, table.to_batches())
        stored = self.read(place)
        self._places[id(stored)] = stored, place
        return stored

    def read(self, place: Location) -> DataFrame:
        """Open the Parquet file or folder at `place` as a DataFrame."""
        return self.spark.read.parquet(pattern_for(place))

    def size_of(self, stored: DataFrame) -> float:
        """Return the bytes that a stored frame's files take, or infinity if this process cannot see them."""
        place = self._places[id(stored)][1]
        return float(place.fs.du(place.path)) if place.exists() else math.inf

    def discard(self, *frames: DataFrame) -> None:
        """Delete the files of these frames. Frames that were not stored here are ignored."""
        for frame in frames:
            if id(frame) in self._places:
                self._places.pop(id(frame))[1].remove()

    def remove(self) -> None:
        """Delete the scratch folder with all its tables."""
        if self._places and not self.root.exists():  # a Spark Connect server may have a disk of its own
            with suppress(Exception):
                self.spark.range(0).write.mode("overwrite").parquet(spark_path(self.root))
        self.root.remove()


@contextmanager
def scratch_in(spark: SparkSession, parent: Location) -> Iterator[Scratch]:
    """Yield a new scratch folder in `parent`, and delete it afterwards."""
    scratch = Scratch(spark, parent)
    try:
        yield scratch
    finally:
        scratch.remove()
