"""The dataset that a run is for, and what that dataset asks of the run."""

from __future__ import annotations

from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from contribution_bounding.core.dataset import Dataset
from contribution_bounding.core.documents import Mode, OptOutEntry
from contribution_bounding.options import Options
from contribution_bounding.ownership.matching import current_keys
from contribution_bounding.pipeline.backend import Workspace
from contribution_bounding.publishing.holdings import as_array
from contribution_bounding.publishing.ledger import AppendHistory
from contribution_bounding.publishing.opt_outs import OptOutChanges, OptOuts


@dataclass(frozen=True)
class Target:
    """A dataset, and the mode and the time of the data that a run brings to it."""

    dataset: Dataset
    mode: Mode
    data_time: datetime
    entries_seen: int = field(init=False)  # of opt-outs, when the step began, and so before it read any capacities

    def __post_init__(self) -> None:
        object.__setattr__(self, "entries_seen", self.dataset.last_number(OptOutEntry))

    def apply_opt_outs(self, work: Workspace[Any], inputs: Any, options: Options) -> tuple[Any, OptOutChanges]:
        """Return the inputs with capacity 0 for each user who is out, and with the withdrawn records marked."""
        capacity_0 = work.users_with_capacity_0(inputs)
        changes = OptOuts.read(self.dataset).changes_by_run(capacity_0, self.data_time, options, self.entries_seen)
        users = current_keys(as_array(changes.in_force.users), options).unique()
        return work.exclude(inputs, users, as_array(changes.in_force.records)), changes

    def read_history(self) -> AppendHistory | None:
        """Return the versions that an append run builds on. A snapshot builds on none."""
        return AppendHistory.read(self.dataset) if self.mode == "append" else None
