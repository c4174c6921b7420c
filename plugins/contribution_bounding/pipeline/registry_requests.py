"""Requests about people, for all members of a registry at once: readmission and access."""

from __future__ import annotations

import dataclasses
import math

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
from contribution_bounding.publishing.shared_log import SharedLog
from contribution_bounding.publishing.state import DatasetState
from contribution_bounding.results.commands import Person, RunOnPerson, UserRecords
from contribution_bounding.rules.in_force import Changes


def read_people(request: Request, shared: SharedLog, *, by_pattern: bool = True) -> Named:
    """Read whom a request names, under the registry's aliases."""
    if request.records is not None:
        raise BoundingError("A record id belongs to one dataset. Give that member in place of the registry.")
    return request.read_ids(shared.state, by_pattern=by_pattern)


def readmit_everywhere(registry: Registry, request: Request, aliases: Location | None) -> tuple[int, int, list[str]]:
    """Undo withdrawals from the registry, and end aliases. Return how many of each, and the members out of reach."""
    while True:
        shared = SharedLog.load(registry)
        rules, changes, people = shared.state.rules, Changes("readmit"), 0
        if aliases is None or request.users or request.records:
            named = read_people(request, shared, by_pattern=False)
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
    registry, named = shared.registry, read_people(request, shared)

    def look_up(dataset: Dataset) -> list[UserRecords]:
        return [replace(item, dataset=str(dataset.root)) for item in look_up_named(DatasetState.load(dataset), named)]

    found, problems = visit_members(registry, registry.present, look_up)
    runs = registry.runs()
    everybody, delta = People.read(registry, runs), find_delta(runs, registry.ceiling)
    uncovered, total = tuple(registry.describe_uncovered(runs)), find_limit(runs, registry.ceiling)[0]
    people = find_people(everybody, shared, named)
    epsilons = np.where(people.flag_with(EXEMPT), math.inf, people.compose(delta)).tolist()

    def describe(run: Reservation, records: int) -> RunOnPerson:
        dataset, known = registry.name_member(run.member), None if records == EXEMPT else records
        return RunOnPerson(**shared_fields(run, RunOnPerson), dataset=dataset, records=known)

    def find_uncharged(row: int) -> tuple[int, ...]:
        listed = {run for answers in found.values() for item in answers[row].records for run in item.training_runs}
        return tuple(run.run for run, records in people.charges if run.run in listed and not records[row])

    return [
        Person(
            row=row + 1,
            opted_out=is_out,
            epsilon=epsilons[row] if math.isfinite(epsilons[row]) else None,
            delta=delta,
            total_epsilon=total,
            runs=tuple(describe(run, int(records[row])) for run, records in people.charges if records[row]),
            runs_not_charged=find_uncharged(row),
            members=tuple(answers[row] for answers in found.values()),
            members_not_reached=tuple(problems.values()),
            not_covered=uncovered,
        )
        for row, is_out in enumerate(named.flag_people(shared.state.rules.out))
    ]


def find_people(everybody: People, shared: SharedLog, named: Named) -> People:
    """Return a person for each row of a request. One has several pseudonyms if a pattern finds other ids in theirs."""
    ids = named.all_ids.array
    rows = everybody.find_rows(shared.make_pseudonyms(shared.state.rules.aliases.resolve(ids)))
    row_of = dict(zip(ids.to_pylist(), rows.tolist(), strict=True))
    return everybody.grouped([np.unique([row_of[key] for key in person]) for person in named.people])
