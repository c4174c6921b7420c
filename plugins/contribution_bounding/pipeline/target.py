"""The dataset that a run is for."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import datetime
from typing import Any

from contribution_bounding.options import Options
from contribution_bounding.ownership.matching import current_keys
from contribution_bounding.pipeline.backend import Workspace
from contribution_bounding.publishing.dataset import Dataset
from contribution_bounding.publishing.opt_outs import Decision, OptOuts
from contribution_bounding.tables.storage import Location


@dataclass(frozen=True)
class Target:
    root: Location
    mode: str
    data_time: datetime

    @property
    def dataset(self) -> Dataset:
        return Dataset(self.root)

    def honoured(self, work: Workspace[Any], inputs: Any, options: Options) -> tuple[Any, Decision]:
        """The inputs, with the dataset's opt-outs among their capacities."""
        decision = OptOuts.read(self.dataset).decide(work.opted_out(inputs)[0], self.data_time, options)
        users = current_keys(decision.in_force.users, options).unique()
        return work.without(inputs, users, decision.in_force.records), decision
