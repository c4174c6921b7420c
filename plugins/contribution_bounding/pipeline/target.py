"""The dataset that a run is for, and what that dataset asks of the run."""

from __future__ import annotations

import logging
import os
import secrets
from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from contribution_bounding.core.dataset import Dataset
from contribution_bounding.core.documents import LogEntry, Manifest, Mode, StatedCeiling
from contribution_bounding.core.storage import locate
from contribution_bounding.errors import BoundingError
from contribution_bounding.options import OPTIONS, Options
from contribution_bounding.options.times import BEGINNING
from contribution_bounding.ownership.id_sets import NO_IDS, IdSet
from contribution_bounding.ownership.opening import load_id_tables
from contribution_bounding.publishing.ledger import AppendHistory
from contribution_bounding.publishing.plan import Plan, Run, plan_run
from contribution_bounding.publishing.rule_tables import RuleTables
from contribution_bounding.publishing.state import DatasetState
from contribution_bounding.results.steps import LogPosition
from contribution_bounding.rules.by_run import RunInputs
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
    position: LogPosition | None  # noted before the run first read its capacities and aliases
    ceiling: StatedCeiling | None = None
    retain_for: int | None = None

    @property
    def uri(self) -> str | None:
        """The dataset's place, if the run has one."""
        return None if self is NO_TARGET else self.dataset.root.uri

    def plan(self, options: Options, capacities: Any, tables: RuleTables, *, was_bounded: bool = False) -> Plan:
        """Load the dataset's state, read the run's tables of users, and work out which rules hold for it."""
        state = DatasetState.load(self.dataset, options.exact_ids)
        options = load_id_tables(state.adapt(options))
        given = RunInputs(
            self.data_time,
            options.capacity,
            capacities=tables.read_capacities(capacities, options),
            aliases=options.aliases,
            exempt=IdSet(options.exempt.keys) if options.exempt else NO_IDS,
            ceiling=self.ceiling,
            retain_for=self.retain_for,
        )
        return plan_run(Run(self.mode, self.position, given, options, was_bounded), state, tables)


# A run without a dataset plans like any other, under an empty state. Nothing can be written to this place.
NO_TARGET = Target(Dataset(locate(os.devnull)), "replace", BEGINNING, position=None)


def read_history(plan: Plan) -> AppendHistory | None:
    """Return the versions that an append run builds on. A snapshot builds on none."""
    return AppendHistory.of(plan.state.dataset, plan.state.manifests) if plan.run.mode == "append" else None


def describe_inputs(plan: Plan, only: Collection[str] = OPTIONS.keys()) -> dict[str, Any]:
    """Return the fields by which a step's result tells its run's tables of users, and the options in `only`."""
    given = plan.run.given
    with ThreadPoolExecutor(1) as pool:  # each digest sorts a table that may have a row for every user
        options = pool.submit(plan.options.record, only)
        digest = given.capacities.merge_aliases(given.aliases).digest() if given.capacities else None
    return {
        "options": options.result(),
        "capacities_sha256": digest,
        "inherits_aliases": given.aliases is None and plan.options.aliases is not None,
        "log_position": plan.run.position,
    }
