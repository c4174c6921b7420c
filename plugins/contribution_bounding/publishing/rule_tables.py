"""What planning needs of an engine: the tables that may have a row for every user. The local engine's are here too."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Protocol

import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.core.dataset import Dataset
from contribution_bounding.core.documents import StoredFile
from contribution_bounding.core.storage import Location
from contribution_bounding.options import Options
from contribution_bounding.ownership.capacities import Capacities, CapacityTable, open_capacities
from contribution_bounding.ownership.id_sets import IdSet, as_texts
from contribution_bounding.publishing.private_files import (
    load_table,
    read_private_file,
    store_table,
    write_private_file,
)
from contribution_bounding.publishing.state import DatasetState
from contribution_bounding.rules.limits import LIMIT_ROWS, Flag, LimitPolicy, fold_limits, plan_limits


class PlannedLimits(Protocol):
    """The result of `rules.limits.plan_limits`, wherever its engine keeps it."""

    def count(self, flag: Flag) -> int:
        """Count the ids that have this flag."""

    def collect_ids(self, flag: Flag) -> IdSet:
        """Bring the ids that have this flag into this process."""

    def in_force(self) -> CapacityTable:
        """Return the limits that hold in this run."""

    def store_changes(self, dataset: Dataset, folder: str) -> tuple[StoredFile, ...]:
        """Write the changed limits into a folder of the dataset, and list the files."""


class RuleTables(Protocol):
    """An engine's way to read, plan and write capacities."""

    def read_capacities(self, capacities: Any, options: Options) -> CapacityTable | None:
        """Read the capacities that a run is given, if any, under the ids that they list and not by alias."""

    def save_capacities(self, capacities: CapacityTable, file: Location) -> None:
        """Leave capacities for a later step, with the columns `id` and `value`."""

    def load_capacities(self, file: Location) -> CapacityTable:
        """Read what either engine's `save_capacities` has left."""

    def plan_limits(self, state: DatasetState, given: CapacityTable | None, policy: LimitPolicy) -> PlannedLimits:
        """Put the run's capacities beside the limits in the log."""


@dataclass(frozen=True)
class LocalLimits:
    """`PlannedLimits` in memory."""

    rows: pa.Table

    def count(self, flag: Flag) -> int:
        """Count the ids that have this flag."""
        return int(pc.sum(self.rows[flag], min_count=0).as_py())

    def collect_ids(self, flag: Flag) -> IdSet:
        """Return the ids that have this flag."""
        return IdSet(as_texts(self._choose(flag, "id")["id"]))

    def in_force(self) -> Capacities:
        """Return the limits that hold in this run."""
        return Capacities.of_rows(self._choose("is_limited", "id", "limit"))

    def store_changes(self, dataset: Dataset, folder: str) -> tuple[StoredFile, ...]:
        """Write the changed limits into a folder of the dataset, and list the file."""
        changes = self._choose("is_changed", "id", "change").rename_columns(LIMIT_ROWS.names)
        return store_table(dataset, f"{folder}/limits.parquet", changes)

    def _choose(self, flag: Flag, *columns: str) -> pa.Table:
        rows = self.rows.select(columns)
        return rows if self.count(flag) == len(rows) else rows.filter(self.rows[flag])  # a filter always copies


class LocalRuleTables:
    """`RuleTables` in memory."""

    def read_capacities(self, capacities: Any, options: Options) -> Capacities | None:
        """Read the capacities that a run is given, if any, under the ids that they list."""
        return open_capacities(capacities, replace(options, aliases=None))

    def save_capacities(self, capacities: CapacityTable, file: Location) -> None:
        """Leave capacities for a later step."""
        write_private_file(file, capacities.collect().rows)

    def load_capacities(self, file: Location) -> Capacities:
        """Read the capacities that a step has left. A file without values lists opt-outs alone."""
        rows = read_private_file(file)
        if "value" not in rows.column_names:
            rows = rows.append_column("value", pa.repeat(0, len(rows)))
        return Capacities.of_rows(rows)

    def plan_limits(self, state: DatasetState, given: CapacityTable | None, policy: LimitPolicy) -> LocalLimits:
        """Put the run's capacities beside the limits in the log."""
        capacities = given.collect().rows if given else LIMIT_ROWS.empty_table()
        return LocalLimits(plan_limits(load_limits(state), capacities, policy))


def load_limits(state: DatasetState) -> pa.Table:
    """Read the limits in force into memory, as `id` and `value`. A null marks one that has ended."""
    return fold_limits(
        ([load_table(state.dataset, [file]) for file in files], id_rules) for files, id_rules in state.limits
    )
