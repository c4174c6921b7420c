"""Requests about people, for all members of a registry at once."""

from __future__ import annotations

import dataclasses
import math
import secrets
from datetime import UTC, datetime

import numpy as np
import pyarrow as pa
from msgspec.structs import replace

from contribution_bounding.core.access import find_delta, find_limit
from contribution_bounding.core.dataset import Dataset
from contribution_bounding.core.documents import Reservation, shared_fields
from contribution_bounding.core.people import EXEMPT, People
from contribution_bounding.core.registry import Registry
from contribution_bounding.core.storage import Location
from contribution_bounding.errors import BoundingError
from contribution_bounding.options import Options
from contribution_bounding.ownership.aliases import read_user_column
from contribution_bounding.ownership.given_tables import open_lookup_table
from contribution_bounding.ownership.id_sets import TEXT, IdSet
from contribution_bounding.pipeline.members import apply_to, catch_up_if_due, update_counts_of, visit_members
from contribution_bounding.pipeline.requests import Named, Request, look_up_named
from contribution_bounding.pipeline.withdraw import ROWS_LISTED, count_newly_out, refuse_too_many, withdraw
from contribution_bounding.publishing.holdings import Holdings, find_holdings
from contribution_bounding.publishing.shared_log import SharedLog
from contribution_bounding.publishing.state import DatasetState
from contribution_bounding.results.commands import Person, Receipt, RunOnPerson, UserRecords, Withdrawal
from contribution_bounding.rules.in_force import Changes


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
    named = _read_people(request, shared)
    is_matched = _search_members(shared, named, max_share_withdrawn)
    while (new := named.users - shared.state.rules.withdrawn) and not shared.commit(
        Changes("withdraw", users=new), token=token
    ):
        shared = SharedLog.load(registry)
    shared = SharedLog.load(registry)  # a dataset that joins after this finds the entry
    registry = shared.registry

    def finish(dataset: Dataset) -> Withdrawal:
        of_member = dataclasses.replace(request, dataset=dataset)
        done = withdraw(of_member, None, None, erase_with_staging, token=token, is_shared=True)
        return replace(done, dataset=str(dataset.root), unmatched=0, unmatched_user_rows=())

    # All apply it before any is published again, so that a run in training is paused only briefly.
    states, not_reached = visit_members(registry, registry.present, lambda member: apply_to(member, registry, token))
    done, unfinished = visit_members(registry, [member for member in states if states[member].manifests], finish)
    problems, unmatched_rows = (*not_reached.values(), *unfinished.values()), np.flatnonzero(~is_matched)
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
        receipt=_join_receipts(registry, receipts, problems, reference) if erase_with_staging else None,
        members=tuple(replace(item, receipt=None) for item in done.values()),
        members_unfinished=problems,
    )


def _read_people(request: Request, shared: SharedLog, *, by_pattern: bool = True) -> Named:
    if request.records is not None:
        raise BoundingError("A record id belongs to one dataset. Give that member in place of the registry.")
    return request.read_ids(shared.state, by_pattern=by_pattern)


def _search_members(shared: SharedLog, named: Named, most: float | None) -> np.ndarray:
    """Refuse a request that takes too much of any member. Flag its rows that some member holds, or may."""

    def search(dataset: Dataset) -> tuple[DatasetState, Holdings]:
        state = DatasetState.load(dataset)
        return state, find_holdings(state, named.all_ids, despite_damage=True)

    searched, problems = visit_members(shared.registry, shared.registry.present, search)
    is_matched = np.full(len(named.people), bool(problems))
    for state, found in searched.values():
        if state.newest and named.users - shared.state.rules.withdrawn:
            refuse_too_many(state, found, len(named.people), most)
        is_matched |= np.array(named.flag_people(found.users_found)) | bool(found.versions_unknown)
    return is_matched


def _join_receipts(
    registry: Registry, receipts: tuple[Receipt, ...], problems: tuple[str, ...], reference: str | None
) -> Receipt:
    """Return one receipt that lists those of the members. Only they name versions, as each has its own numbers."""
    return Receipt(
        dataset=str(registry.store.root),
        reference=reference,
        erased_at=datetime.now(UTC).isoformat(),
        records=sum(item.records for item in receipts),
        versions_deleted=(),
        versions_left=(),
        training_runs=(),
        folders_deleted=sum(item.folders_deleted for item in receipts),
        folders_left=0,
        staging_found=all(item.staging_found for item in receipts),
        members=receipts,
        members_unfinished=problems,
    )


def readmit_everywhere(registry: Registry, request: Request, aliases: Location | None) -> tuple[int, int, list[str]]:
    """Undo withdrawals from the registry, and end aliases. Return how many of each, and the members out of reach."""
    while True:
        shared = SharedLog.load(registry)
        rules, changes, people = shared.state.rules, Changes("readmit"), 0
        if aliases is None or request.users or request.records:
            named = _read_people(request, shared, by_pattern=False)
            changes = dataclasses.replace(changes, users=named.all_ids & rules.withdrawn)
            people = sum(named.flag_people(changes.users))
        if aliases is not None:
            source = open_lookup_table(
                "aliases", aliases, ["alias"], Options.parse(capacity=1, encoding=request.encoding)
            )
            listed = IdSet.of(read_user_column(source, "alias", shared.state.id_rules, "Aliases", ("alias",)))
            ended = (listed & IdSet(rules.aliases.keys)).array
            changes = dataclasses.replace(changes, aliases=pa.table({"id": ended, "value": pa.nulls(len(ended), TEXT)}))
        if not changes or shared.commit(changes):
            break

    def update(dataset: Dataset) -> None:
        apply_to(dataset, registry)
        catch_up_if_due(dataset)
        update_counts_of(dataset)

    return people, len(changes.aliases), list(visit_members(registry, registry.present, update)[1].values())


def look_up_everywhere(registry: Registry, request: Request) -> list[Person]:
    """List each person's records in every member, the runs that saw them, and their own epsilon. Nothing is written."""
    shared = SharedLog.load(registry)
    registry, named = shared.registry, _read_people(request, shared)

    def look_up(dataset: Dataset) -> list[UserRecords]:
        return [replace(item, dataset=str(dataset.root)) for item in look_up_named(DatasetState.load(dataset), named)]

    found, problems = visit_members(registry, registry.present, look_up)
    runs = registry.runs()
    everybody, delta = People.read(registry, runs), find_delta(runs, registry.ceiling)
    uncovered, total = tuple(registry.describe_uncovered(runs)), find_limit(runs, registry.ceiling)[0]
    people = everybody.grouped([_find_rows(everybody, shared, ids) for ids in named.people])
    epsilons = np.where(people.flag_with(EXEMPT), math.inf, people.compose(delta)).tolist()

    def describe(run: Reservation, records: int) -> RunOnPerson:
        dataset, known = registry.name_member(run.member), None if records == EXEMPT else records
        return RunOnPerson(**shared_fields(run, RunOnPerson), dataset=dataset, records=known)

    return [
        Person(
            row=row + 1,
            opted_out=is_out,
            epsilon=epsilons[row] if math.isfinite(epsilons[row]) else None,
            delta=delta,
            total_epsilon=total,
            runs=tuple(describe(run, int(records[row])) for run, records in people.charges if records[row]),
            members=tuple(answers[row] for answers in found.values()),
            members_not_reached=tuple(problems.values()),
            not_covered=uncovered,
        )
        for row, is_out in enumerate(named.flag_people(shared.state.rules.out))
    ]


def _find_rows(everybody: People, shared: SharedLog, ids: frozenset[str]) -> np.ndarray:
    """Return a person's row. They have several if an owner pattern finds other ids in theirs."""
    users = IdSet.of(shared.state.rules.aliases.resolve(pa.array(ids, TEXT))).array
    return np.unique(everybody.find_rows(shared.make_pseudonyms(users)))
