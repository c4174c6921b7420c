"""Whatever a caller hands over, as tables on Spark."""

from __future__ import annotations

import logging
import os
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as f

from contribution_bounding.core.storage import Location, locate
from contribution_bounding.errors import BoundingError
from contribution_bounding.options import NO_FIRST_ROW_ON_SPARK, Options
from contribution_bounding.ownership.capacities import CAPACITY_COLUMNS, NO_ROWS, Capacities
from contribution_bounding.ownership.exemptions import find_exempt_users
from contribution_bounding.ownership.opening import links_reading, open_capacities, open_ownership, require_ownership
from contribution_bounding.spark.files import Table, open_table
from contribution_bounding.spark.reading import read_capacity_table
from contribution_bounding.spark.releases import to_arrow
from contribution_bounding.spark.scratch import Scratch
from contribution_bounding.tables.frames import is_spark_frame
from contribution_bounding.tables.reading import Reading

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class SparkInputs:
    """The opened inputs of a run on Spark: records, and any link table, capacities and withdrawn ids."""

    records: Table
    ownership: Table | None
    capacities: DataFrame | None  # user, capacity
    withdrawn_ids: DataFrame | None = None  # id, as text

    @classmethod
    def open(cls, scratch: Scratch, records: Any, ownership: Any, capacities: Any, options: Options) -> SparkInputs:
        """Open the inputs as DataFrames. The link table and the capacities may also be in the driver's memory."""
        require_ownership(ownership, options)
        if options.on_duplicate == "first":
            raise BoundingError(NO_FIRST_ROW_ON_SPARK)
        links = as_table(scratch, "ownership", ownership, links_reading(options))
        if links is None and (source := open_ownership(ownership, options)):
            frame = scratch.from_arrow(pa.Table.from_batches(source.batches(), source.schema))
            links = Table(source.name, frame)
        table = as_table(scratch, "records", records, Reading.of_records(options))
        if table is None:
            raise BoundingError("On Spark, records must be a Spark DataFrame or a path.")
        return cls(table, links, _open_capacities(scratch, capacities, options))

    def find_exempt_users(self, options: Options) -> list[str]:
        """Return the users who are exempt. An opt-out beats an exemption."""
        users = find_exempt_users(options, None).to_pylist()
        if not users or self.capacities is None:
            return list(users)
        opted_out = self.capacities.where((f.col("capacity") == 0) & f.col("user").isin(users)).collect()
        return sorted(set(users) - {row["user"] for row in opted_out})


def as_table(scratch: Scratch, role: str, value: Any, reading: Reading) -> Table | None:
    """Open a Spark DataFrame or a path. Return None for anything else, which is in the caller's memory already."""
    if is_spark_frame(value):
        return Table(role, value)
    if isinstance(value, str | os.PathLike | Location):
        return open_table(scratch, locate(value), reading)
    return None


def collect_capacities(scratch: Scratch, given: Any, options: Options) -> Capacities | None:
    """Read the capacities, on the executors if they are a DataFrame or a path, and return them on the driver."""
    frame = _read_capacities(scratch, given, options)
    if frame is None:
        return open_capacities(given, options)
    users, values = to_arrow(frame).columns
    return Capacities(users.cast(pa.large_string()).combine_chunks(), values.to_numpy())


def _open_capacities(scratch: Scratch, given: Any, options: Options) -> DataFrame | None:
    frame = _read_capacities(scratch, given, options)
    if frame is not None or (local := open_capacities(given, options)) is None:
        return frame
    return scratch.upload(pa.table({"user": local.keys.cast(pa.string()), "capacity": local.values}))


def _read_capacities(scratch: Scratch, given: Any, options: Options) -> DataFrame | None:
    table = as_table(scratch, "capacities", given, Reading(CAPACITY_COLUMNS, options.encoding, is_lookup_table=True))
    if table is None:
        return None
    capacities = scratch.store(read_capacity_table(table, options))
    if capacities.isEmpty():
        log.warning(NO_ROWS)
    if not capacities.where("conflict").isEmpty():
        raise BoundingError(f"{table.place('capacity')}: two rows give one user different capacities. Keep one.")
    return capacities.drop("conflict")
