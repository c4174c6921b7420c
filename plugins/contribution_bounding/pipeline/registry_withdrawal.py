"""Take people out of every member of a registry, and give one receipt."""

from __future__ import annotations

import dataclasses
import secrets
from collections.abc import Collection, Sequence
from datetime import UTC, datetime
from itertools import chain
from operator import attrgetter
from typing import Any

import numpy as np
from msgspec.structs import replace

from contribution_bounding.core.dataset import Dataset
from contribution_bounding.core.documents import Manifest, shared_fields
from contribution_bounding.core.errors import hide_addresses
from contribution_bounding.core.people import People
from contribution_bounding.core.registry import Registry
from contribution_bounding.core.storage import Location
from contribution_bounding.pipeline.erasure import erase_withdrawn
from contribution_bounding.pipeline.members import apply_to, visit_members
from contribution_bounding.pipeline.registry_requests import find_people, read_people
from contribution_bounding.pipeline.requests import Named, Request
from contribution_bounding.pipeline.withdraw import ROWS_LISTED, count_newly_out, refuse_too_many, withdraw
from contribution_bounding.publishing.holdings import Holdings
from contribution_bounding.publishing.shared_log import SharedLog
from contribution_bounding.publishing.state import DatasetState
from contribution_bounding.results.commands import Receipt, TrainingRun, Withdrawal
from contribution_bounding.rules.in_force import Changes

SUMMED = ("records", "folders_deleted", "folders_left", "records_in_doubt", "records_mentioning")
NOTHING_WITHDRAWN = Withdrawal(users=0, records=0, unmatched=0, version=None, records_withdrawn=0, versions_closed=())


def withdraw_everywhere(
    registry: Registry,
    request: Request,
    max_share_withdrawn: float | None = None,
    erase_with_staging: Location | None = None,
    *,
    reference: str | None = None,
    token: str | None = None,
) -> Withdrawal:
    """Withdraw some users from the registry, which closes every member at once, and then from each member in turn.

    A member that fails is named in the result. It keeps no version open that holds them, and a repeat finishes it.
    """
    shared, token = SharedLog.load(registry), token or secrets.token_hex(8)
    named = read_people(request, shared)
    is_matched = _search_members(shared, named, max_share_withdrawn)
    shared = _record(shared, named, token)
    registry = shared.registry

    def finish(dataset: Dataset) -> Withdrawal:
        if dataset.last_number(Manifest):
            of_member = dataclasses.replace(request, dataset=dataset)
            done = withdraw(of_member, erase_with_staging=erase_with_staging, token=token, is_shared=True)
        else:  # a first run may have been killed, and have left its files
            receipt = erase_withdrawn(dataset, named, erase_with_staging, None) if erase_with_staging else None
            done = replace(NOTHING_WITHDRAWN, receipt=receipt)
        return replace(done, dataset=str(dataset.root), unmatched=0, unmatched_user_rows=())

    # All apply it before any is published again, so that a run in training is paused only briefly.
    states, not_reached = visit_members(registry, registry.present, lambda member: apply_to(member, registry, token))
    done, unfinished = visit_members(registry, states, finish)
    overtaken = [
        f"{item.dataset}: Another run came in between."
        for item in done.values()
        if item.receipt and item.receipt.versions_left
    ]
    problems = (*not_reached.values(), *unfinished.values(), *overtaken)
    other_runs, was_charged = _find_runs_of_others(shared, named, done.keys())
    unmatched_rows = np.flatnonzero(~(is_matched | was_charged))
    unmatched = len({named.people[row] for row in unmatched_rows})
    receipts = tuple(item.receipt for item in done.values() if item.receipt)
    return Withdrawal(
        registry=str(registry.store.root),
        users=count_newly_out(shared.state, named, token),
        records=0,
        unmatched=unmatched,
        unmatched_user_rows=tuple((unmatched_rows[:ROWS_LISTED] + 1).tolist()),
        matched=len(set(named.people)) - unmatched,
        version=None,
        records_withdrawn=sum(item.records_withdrawn for item in done.values()),
        versions_closed=(),
        reference=reference,
        receipt=_join_receipts(registry, receipts, other_runs, problems, reference) if erase_with_staging else None,
        members=tuple(replace(item, receipt=None) for item in done.values()),
        members_unfinished=problems,
    )


def _record(shared: SharedLog, named: Named, token: str) -> SharedLog:
    """Commit the withdrawal, and read the log again. A dataset that is no member by then finds it as it joins."""
    while new := named.users - shared.state.rules.withdrawn:
        shared.commit(Changes("withdraw", users=new), token=token)
        shared = SharedLog.load(shared.registry)
    return shared


def _search_members(shared: SharedLog, named: Named, most: float | None) -> np.ndarray:
    """Refuse a request that takes too much of any member. Flag its rows that some member holds, or may."""

    def search(dataset: Dataset) -> tuple[DatasetState, Holdings]:
        state = DatasetState.load(dataset)
        return state, named.find_in(state)

    searched, problems = visit_members(shared.registry, shared.registry.present, search)
    is_matched = np.full(len(named.people), bool(problems))
    for state, found in searched.values():
        if state.newest and named.users - shared.state.rules.withdrawn:
            refuse_too_many(state, found, len(named.people), most)
        is_matched |= np.array(named.flag_people(found.users_found)) | bool(found.versions_unknown)
    return is_matched


def _find_runs_of_others(
    shared: SharedLog, named: Named, told: Collection[str]
) -> tuple[list[TrainingRun], np.ndarray]:
    """Return the runs on these people in members that have not answered, and flag the rows that those match."""
    others = shared.registry.members.keys() - told
    runs = [run for run in shared.registry.runs() if run.member in others] if others else []
    if not runs:
        return [], np.zeros(len(named.people), np.bool_)
    people = find_people(People.read(shared.registry, runs), shared, named)
    found = (TrainingRun(**shared_fields(run, TrainingRun)) for run, records in people.charges if records.any())
    safe = [replace(run, checkpoint=run.checkpoint and hide_addresses(run.checkpoint)) for run in found]
    return safe, people.flag_with(1)


def _join_receipts(
    registry: Registry,
    receipts: tuple[Receipt, ...],
    other_runs: Sequence[TrainingRun],
    problems: tuple[str, ...],
    reference: str | None,
) -> Receipt:
    """Return one receipt that lists those of the members. Only they name versions, as each has its own numbers."""
    totals: dict[str, Any] = {name: sum(getattr(item, name) for item in receipts) for name in SUMMED}
    return Receipt(
        dataset=str(registry.store.root),
        reference=reference,
        erased_at=datetime.now(UTC).isoformat(),
        **totals,
        versions_deleted=(),
        versions_left=(),
        training_runs=tuple(
            sorted(chain(other_runs, *(item.training_runs for item in receipts)), key=attrgetter("run"))
        ),
        not_covered=tuple(sentence for item in receipts for sentence in item.not_covered),
        staging_found=all(item.staging_found for item in receipts),
        is_of_registry=True,
        members=receipts,
        members_unfinished=problems,
    )
