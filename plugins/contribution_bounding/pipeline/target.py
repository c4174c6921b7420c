"""The dataset that a run is for, and what that dataset asks of the run."""

from __future__ import annotations

import logging
import secrets
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

from contribution_bounding.core.dataset import Dataset
from contribution_bounding.core.documents import LogEntry, Manifest, Mode, StatedCeiling
from contribution_bounding.core.storage import Location
from contribution_bounding.errors import BoundingError
from contribution_bounding.options import Options
from contribution_bounding.ownership.aliases import Aliases
from contribution_bounding.ownership.capacities import Capacities
from contribution_bounding.pipeline.backend import Workspace
from contribution_bounding.publishing.ledger import AppendHistory
from contribution_bounding.publishing.private_files import as_array
from contribution_bounding.publishing.rules import Stated
from contribution_bounding.publishing.run_rules import Plan, RunRules
from contribution_bounding.results.steps import LogPosition
from contribution_bounding.wording.run_wording import STARTS_DATASET

log = logging.getLogger(__name__)


def note_position(dataset: Dataset, *, before_reading: bool = False) -> LogPosition:
    """Note how long the dataset's log is. A run does so before it reads its capacities and aliases.

    :param before_reading: it has not read its records yet either, so note the last version too
    """
    return LogPosition(
        dataset.last_number(LogEntry), secrets.token_hex(8), dataset.last_number(Manifest) if before_reading else None
    )


def require_or_announce(dataset: Dataset, *, must_exist: bool) -> None:
    """Say that a run is about to start a new dataset, or with `must_exist` refuse that."""
    if dataset.last_number(Manifest):
        return
    if must_exist:
        raise BoundingError(
            f"{dataset.root} has no published version, and must_exist forbids a new dataset, which would know no "
            "opt-out and have a fresh budget. If the dataset was moved, give its new place."
        )
    log.warning("%s Its place is %s.", STARTS_DATASET, dataset.root)


@dataclass(frozen=True)
class Target:
    """A dataset, and the mode and the time of the data that a run brings to it."""

    dataset: Dataset
    mode: Mode
    data_time: datetime
    position: LogPosition  # noted before the run first read its capacities and aliases
    ceiling: StatedCeiling | None = None
    retain_for: int | None = None

    def state_rules(self, capacities: Capacities | None, options: Options, *, was_bounded: bool = False) -> RunRules:
        """Return what a run with these capacities and options states to the dataset's log."""
        aliases = None if options.aliases is None else dict(options.aliases.pairs())
        exempt = options.exempt.keys.to_pylist() if options.exempt else ()
        per_user = capacities.as_dict() if capacities else None
        stated = Stated(self.data_time, options.capacity, per_user, aliases, exempt, self.ceiling, self.retain_for)
        return RunRules(self.dataset, self.mode, self.position, stated, options, was_bounded)

    def read_history(self) -> AppendHistory | None:
        """Return the versions that an append run builds on. A snapshot builds on none."""
        return AppendHistory.read(self.dataset) if self.mode == "append" else None


def open_under_rules(
    work: Workspace[Any],
    records: Location,
    ownership: Any,
    given: Capacities | None,
    options: Options,
    plan: Plan | None,
) -> tuple[Any, Options]:
    """Open a step's inputs, and return them with its options. A plan puts the dataset's rules in place of the run's."""
    if plan is None:
        return work.open(records, ownership, given, options), options
    capacities = plan.rules.capacities()
    options = replace(options, aliases=Aliases.of(plan.rules.aliases)) if plan.rules.aliases else options
    inputs = work.open(records, ownership, Capacities.of(capacities) if capacities or given else None, options)
    return work.mark_withdrawn(inputs, as_array(plan.rules.records)), options
