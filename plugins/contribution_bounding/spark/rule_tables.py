"""Plan limits on Spark. It brings each id's rows together, and the executors call the local engine's functions."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, get_args

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as f
from pyspark.sql.pandas.types import from_arrow_schema
from pyspark.sql.types import StructType

from contribution_bounding.core.dataset import Dataset
from contribution_bounding.core.documents import StoredFile
from contribution_bounding.core.storage import Location
from contribution_bounding.options import IdRules, Options
from contribution_bounding.ownership.capacities import (
    CapacityTable,
)
from contribution_bounding.ownership.id_sets import IdSet
from contribution_bounding.ownership.matching import match_again
from contribution_bounding.publishing.checked_files import copy_files
from contribution_bounding.publishing.private_files import make_salt
from contribution_bounding.publishing.rule_tables import LocalRuleTables, PlannedLimits
from contribution_bounding.publishing.state import DatasetState
from contribution_bounding.rules.limits import LIMIT_ROWS, PLANNED_ROWS, Flag, LimitPolicy, fold_limits, plan_limits
from contribution_bounding.spark.capacities import (
    CAPACITY_ROWS,
    SparkCapacities,
    as_frame,
    collect_ids,
    count_tasks,
    fits_driver,
    read_capacities,
)
from contribution_bounding.spark.executors import map_batches, map_partitions
from contribution_bounding.spark.files import fingerprints, write_table
from contribution_bounding.spark.reading import union
from contribution_bounding.spark.scratch import Scratch
from contribution_bounding.tables.listing import list_files
from contribution_bounding.tables.source import BATCH_ROWS

OF_RUN = -1  # in place of the number of a stored file


@dataclass(frozen=True)
class SparkLimits:
    """`PlannedLimits` on Spark."""

    scratch: Scratch
    rows: DataFrame  # `PLANNED_ROWS`

    @cached_property
    def _counts(self) -> dict[str, int]:
        return self.rows.agg(*(f.count_if(flag).alias(flag) for flag in get_args(Flag))).collect()[0].asDict()

    def count(self, flag: Flag) -> int:
        """Count the ids that have this flag."""
        return self._counts[flag]

    def collect_ids(self, flag: Flag) -> IdSet:
        """Bring the ids that have this flag to the driver."""
        return collect_ids(self.rows.where(flag))

    def in_force(self) -> SparkCapacities:
        """Return the limits that hold in this run."""
        return SparkCapacities(
            self.scratch, self.rows.where("is_limited").select("id", "limit").toDF(*CAPACITY_ROWS.names)
        )

    def store_changes(self, dataset: Dataset, folder: str) -> tuple[StoredFile, ...]:
        """Have the executors write the changed limits into a folder of the dataset, and list the files."""
        if not self.count("is_changed"):
            return ()
        draft = self.scratch.new_place()
        self.scratch.write(_as_private_rows(self.rows.where("is_changed").select("id", "change")), draft)
        return copy_files(dataset, draft, f"{folder}/limits", partial(fingerprints, self.scratch.spark))


@dataclass(frozen=True)
class SparkRuleTables:
    """`RuleTables` on Spark. Small tables are left to the local engine, on the driver."""

    scratch: Scratch

    def read_capacities(self, capacities: Any, options: Options) -> CapacityTable | None:
        """Read the capacities that a run is given, if any, under the ids that they list."""
        return read_capacities(self.scratch, capacities, options)

    def save_capacities(self, capacities: CapacityTable, file: Location) -> None:
        """Leave capacities for a later step. An earlier attempt may have left a folder, or a file."""
        file.remove()
        if isinstance(capacities, SparkCapacities):
            write_table(self.scratch, _as_private_rows(capacities.frame), file)
        else:
            LocalRuleTables().save_capacities(capacities, file)

    def load_capacities(self, file: Location) -> CapacityTable:
        """Read the capacities that a step has left."""
        if (file / "_SUCCESS").exists():  # the executors wrote them
            return SparkCapacities(self.scratch, self.scratch.open(list_files(file))(None).toDF(*CAPACITY_ROWS.names))
        return LocalRuleTables().load_capacities(file)

    def plan_limits(self, state: DatasetState, given: CapacityTable | None, policy: LimitPolicy) -> PlannedLimits:
        """Bring all rows of each id to one task, which plans as the local engine does."""
        files = [file for stored in state.limits for file in stored.files]
        stored_rows = sum(file.rows for file in files)
        if fits_driver(stored_rows) and not isinstance(given, SparkCapacities):
            return LocalRuleTables().plan_limits(state, given, policy)
        frames = [self.scratch.read(state.dataset.find_file(file)) for file in files]  # the state has verified them
        numbered = list(enumerate(frames)) + ([(OF_RUN, as_frame(self.scratch, given))] if given else [])
        rows = union([frame.toDF(*LIMIT_ROWS.names).withColumn("file", f.lit(number)) for number, frame in numbered])
        if files:
            loosest = min([state.id_rules, *(stored.id_rules for stored in state.limits)])
            rows = map_batches(
                rows, partial(_add_loose_ids, loosest), StructType(list(rows.schema)).add("key", "string")
            )
            rows = rows.repartition(count_tasks(stored_rows + (given.count if given else 0)), "key").drop("key")
        groups = [(len(stored.files), stored.id_rules) for stored in state.limits]
        planned = map_partitions(rows, partial(_plan_some, groups, policy), from_arrow_schema(PLANNED_ROWS))
        return SparkLimits(self.scratch, self.scratch.store(planned))


def _plan_some(
    groups: Sequence[tuple[int, IdRules]], policy: LimitPolicy, batches: Iterable[pa.RecordBatch]
) -> Iterator[list[Any]]:
    """Plan the limits of some ids. `groups` has the count of files that each of the log's id rules holds for."""
    if not (batches := list(batches)):
        return
    rows = pa.Table.from_batches(batches)

    def rows_of(file: int) -> pa.Table:
        return rows.filter(pc.equal(rows["file"], file)).select(LIMIT_ROWS.names)

    stored, start = [], 0
    for count, id_rules in groups:
        stored.append(([rows_of(file) for file in range(start, start + count)], id_rules))
        start += count
    for batch in plan_limits(fold_limits(stored), rows_of(OF_RUN), policy).to_batches(BATCH_ROWS):
        yield batch.columns


def _add_loose_ids(id_rules: IdRules, batch: pa.RecordBatch) -> list[Any]:
    return [*batch.columns, match_again(batch["id"], id_rules)]


def _as_private_rows(frame: DataFrame) -> DataFrame:
    """Name two columns as files of limits do, and add the salt of `private_files`."""
    return frame.toDF(*LIMIT_ROWS.names).withMetadata("id", {"salt": make_salt()})
