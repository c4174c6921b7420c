"""Whatever a caller hands over, as tables on Spark."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame

from contribution_bounding.data.capacities import CAPACITY_COLUMNS, digest_of
from contribution_bounding.data.inputs import is_spark_frame, open_capacities, open_ownership, require_ownership
from contribution_bounding.data.ownership import LINK_OWNER_COLUMNS
from contribution_bounding.data.storage import Location, locate
from contribution_bounding.errors import BoundingError
from contribution_bounding.options import Options
from contribution_bounding.spark.files import Table, open_table
from contribution_bounding.spark.reading import read_capacity_table
from contribution_bounding.spark.scratch import Scratch


@dataclass(frozen=True)
class SparkInputs:
    records: Table
    ownership: Table | None
    capacities: DataFrame | None  # user, capacity

    @classmethod
    def open(cls, scratch: Scratch, records: Any, ownership: Any, capacities: Any, options: Options) -> SparkInputs:
        require_ownership(ownership, options)
        links = as_table(scratch, "ownership", ownership, (*options.columns, *LINK_OWNER_COLUMNS), options)
        if links is None and (source := open_ownership(ownership, options)):
            frame = scratch.spark.createDataFrame(pa.Table.from_batches(source.batches(), source.schema))
            links = Table(source.name, frame)
        table = as_table(scratch, "records", records, options.columns, options)
        if table is None:
            raise BoundingError("On Spark, records must be a Spark DataFrame or a path.")
        return cls(table, links, _open_capacities(scratch, capacities, options))

    def capacities_digest(self) -> str | None:
        """The local engine's digest. The rows pass through the driver a partition at a time, and are not kept."""
        return None if self.capacities is None else digest_of(self.capacities.orderBy("user").toLocalIterator())


def as_table(scratch: Scratch, role: str, value: Any, expected: tuple[str, ...], options: Options) -> Table | None:
    """None for what is not a DataFrame or a path, and so is in the caller's memory already."""
    if is_spark_frame(value):
        return Table(role, value)
    if isinstance(value, str | os.PathLike | Location):
        return open_table(scratch, locate(value), expected, options.encoding)
    return None


def _open_capacities(scratch: Scratch, given: Any, options: Options) -> DataFrame | None:
    table = as_table(scratch, "capacities", given, CAPACITY_COLUMNS, options)
    if table is None:
        local = open_capacities(given, options)
        if local is None:
            return None
        rows = pa.table({"user": local.keys.cast(pa.string()), "capacity": local.values})
        return scratch.store(scratch.spark.createDataFrame(rows))
    capacities = scratch.store(read_capacity_table(table, options.exact_ids))
    if not capacities.where("conflict").isEmpty():
        raise BoundingError(f"{table.place('capacity')}: two rows give one user different capacities.")
    return capacities.drop("conflict")
