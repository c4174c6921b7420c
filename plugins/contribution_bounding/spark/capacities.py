"""Per-user capacities on Spark. A large table stays on the executors."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as f
from pyspark.sql.types import StructType

from contribution_bounding.errors import BoundingError
from contribution_bounding.options import Options
from contribution_bounding.ownership.aliases import Aliases
from contribution_bounding.ownership.capacities import (
    CAPACITY_COLUMNS,
    NO_ROWS,
    Capacities,
    CapacityTable,
    digest_lines,
    format_lines,
)
from contribution_bounding.ownership.id_sets import IdSet, as_texts
from contribution_bounding.publishing.rule_tables import LocalRuleTables
from contribution_bounding.spark.executors import map_batches
from contribution_bounding.spark.files import as_table
from contribution_bounding.spark.reading import read_capacity_table
from contribution_bounding.spark.releases import to_arrow
from contribution_bounding.spark.scratch import Scratch
from contribution_bounding.tables.reading import Reading

log = logging.getLogger(__name__)

MOST_ON_DRIVER = 200_000  # rows; a smaller table takes the driver less time than one job takes Spark
ROWS_PER_TASK = 1_000_000
CAPACITY_ROWS = StructType().add("user", "string").add("capacity", "long")


@dataclass(frozen=True)
class SparkCapacities:
    """The `CapacityTable` on Spark."""

    scratch: Scratch
    frame: DataFrame  # `CAPACITY_ROWS`

    @cached_property
    def count(self) -> int:
        """How many ids it lists."""
        return self.frame.count()

    @property
    def opted_out(self) -> pa.Array:
        """The keys whose capacity is 0."""
        return collect_ids(self.frame.where("capacity = 0")).array

    def find_listed(self, ids: IdSet) -> IdSet:
        """Return those of these ids that it lists."""
        return collect_ids(self.frame.join(self._upload(ids), "user", "semi"))

    def without(self, ids: IdSet) -> SparkCapacities:
        """Return the table without these ids."""
        return SparkCapacities(self.scratch, self.frame.join(self._upload(ids), "user", "anti")) if ids else self

    def with_opt_outs(self, ids: IdSet) -> SparkCapacities:
        """Return the table with the capacity 0 for these ids."""
        if not ids:
            return self
        zeros = self._upload(ids).withColumn("capacity", f.lit(0).cast("long"))
        return SparkCapacities(self.scratch, self.scratch.store(self.without(ids).frame.unionByName(zeros)))

    def merge_aliases(self, aliases: Aliases | None) -> SparkCapacities:
        """Return the capacities by user instead of by alias. Among one user's aliases, the lowest capacity holds."""
        if aliases is None:
            return self
        rows = map_batches(self.frame, partial(_resolve_users, aliases), CAPACITY_ROWS)
        lowest = rows.groupBy("user").agg(f.min("capacity").alias("capacity"))
        return SparkCapacities(self.scratch, self.scratch.store(lowest))

    def digest(self) -> str:
        """Return the local engine's hash of the table. The driver hashes one sorted piece at a time."""
        in_order = self.frame.repartitionByRange(count_tasks(self.count), "user").sortWithinPartitions("user")
        pieces = map_batches(in_order, lambda batch: [[format_lines(batch)]], StructType().add("lines", "binary"))
        return digest_lines(row[0] for row in pieces.toLocalIterator(prefetchPartitions=True))

    def collect(self) -> Capacities:
        """Bring the table to the driver."""
        return Capacities.of_rows(self.scratch.download(self.frame))

    def _upload(self, ids: IdSet) -> DataFrame:
        return self.scratch.upload(pa.table({"user": ids.array.cast(pa.string())}))


def as_frame(scratch: Scratch, capacities: CapacityTable) -> DataFrame:
    """Return either engine's capacities as `CAPACITY_ROWS`."""
    if isinstance(capacities, SparkCapacities):
        return capacities.frame
    local = capacities.collect()
    return scratch.upload(pa.table({"user": local.keys.cast(pa.string()), "capacity": local.values}))


def read_capacities(scratch: Scratch, given: Any, options: Options) -> CapacityTable | None:
    """Read capacities under the ids that they list: on the executors, if they are a DataFrame or a path."""
    if isinstance(given, SparkCapacities):
        return given
    table = as_table(scratch, "capacities", given, Reading(CAPACITY_COLUMNS, options.encoding, is_lookup_table=True))
    if table is None:
        return LocalRuleTables().read_capacities(given, options)
    rows = scratch.store(read_capacity_table(table, options.id_rules))
    if not rows.where("conflict").isEmpty():
        raise BoundingError(f"{table.place('capacity')}: two rows give one user different capacities. Keep one.")
    capacities = SparkCapacities(scratch, rows.drop("conflict"))
    if not capacities.count:
        log.warning(NO_ROWS)
    return capacities.collect() if fits_driver(capacities.count) else capacities


def _resolve_users(aliases: Aliases, batch: pa.RecordBatch) -> list[Any]:
    return [aliases.resolve(as_texts(batch["user"])), batch["capacity"]]


def collect_ids(frame: DataFrame) -> IdSet:
    """Bring the ids in a frame's first column to the driver."""
    return IdSet(as_texts(to_arrow(frame.select(frame.columns[0])).column(0)))


def fits_driver(rows: int) -> bool:
    """Tell whether a table of so many rows is left to the local engine."""
    return rows <= MOST_ON_DRIVER


def count_tasks(rows: int) -> int:
    """Return into how many tasks so many rows are parted."""
    return rows // ROWS_PER_TASK + 2
