"""What the steps ask of the dataset that a run is for, and what they say of its plan."""

from __future__ import annotations

import logging
import secrets
from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from contribution_bounding.core.dataset import Dataset
from contribution_bounding.core.documents import LogEntry, Manifest
from contribution_bounding.errors import BoundingError
from contribution_bounding.options import OPTIONS
from contribution_bounding.publishing.ledger import AppendHistory, since_last_snapshot
from contribution_bounding.publishing.plan import NO_TARGET, Plan, Target
from contribution_bounding.results.steps import LogPosition
from contribution_bounding.wording.run_wording import STARTS_DATASET

__all__ = ["NO_TARGET", "Target"]  # for the operators, which reach publishing only through the pipeline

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


def read_history(plan: Plan) -> AppendHistory | None:
    """Return the versions that an append run builds on. A snapshot builds on none."""
    if plan.run.mode != "append":
        return None
    state = plan.state.knowing(plan.changes.learnt)
    return AppendHistory.of(state.dataset, state.manifests, state.late_owners_in(since_last_snapshot(state.manifests)))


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
