"""Requests about some users or records: reading whom they name, readmission, and access."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import pyarrow as pa

from contribution_bounding.core.dataset import Dataset
from contribution_bounding.core.documents import Reservation
from contribution_bounding.core.errors import hide_addresses_in_uri
from contribution_bounding.core.registry import runs_of
from contribution_bounding.core.storage import Location
from contribution_bounding.errors import BoundingError
from contribution_bounding.options import NAMES_BESIDE_ORDER, Options
from contribution_bounding.ownership.aliases import read_user_column
from contribution_bounding.ownership.given_tables import open_lookup_table
from contribution_bounding.ownership.id_sets import NO_IDS, IdSet, as_texts
from contribution_bounding.ownership.patterns import read_by_pattern
from contribution_bounding.ownership.record_columns import find_id_path, read_record_ids
from contribution_bounding.pipeline.late_owners import is_reading_due, read_owners_again
from contribution_bounding.pipeline.local import LocalWorkspace
from contribution_bounding.publishing.holdings import Holdings, find_holdings
from contribution_bounding.publishing.rule_log import apply_shared_rules, commit_entry
from contribution_bounding.publishing.state import DatasetState
from contribution_bounding.publishing.versions import require_latest
from contribution_bounding.results.commands import RecordHistory, UserRecords
from contribution_bounding.rules.in_force import Changes


@dataclass(frozen=True)
class Named:
    """Whom and what a request names."""

    users: IdSet  # as they were given, and without their aliases
    records: IdSet
    people: list[frozenset[str]]  # for each row of users, all ids of that person
    record_rows: pa.Array  # the record id in each row

    @cached_property
    def all_ids(self) -> IdSet:
        """Every id of every person."""
        return IdSet.of(key for ids in self.people for key in ids)

    def find_in(self, state: DatasetState) -> Holdings:
        """Search a dataset for them, also under any alias that has arrived since the request was read."""
        return find_holdings(state, state.rules.aliases.all_ids_of(self.all_ids), self.records, despite_damage=True)

    def flag_people(self, ids: IdSet) -> list[bool]:
        """Flag the rows of users whose person has any of these ids."""
        among = set(self.all_ids & ids)
        return [not among.isdisjoint(person) for person in self.people]


@dataclass(frozen=True)
class Request:
    """The files that name the users and records of one request."""

    dataset: Dataset
    users: Location | None = None  # a table with the column user_id
    records: Location | None = None  # a table with the dataset's id column
    encoding: str | None = None

    def read_ids(self, state: DatasetState, *, by_pattern: bool = True) -> Named:
        """Read the files, and match ids as the latest version did.

        :param by_pattern: a person's ids include what the owner pattern finds in theirs, which others may share
        """
        self._require_files()
        options = Options.inherit(_find_recorded_options(state), NAMES_BESIDE_ORDER, encoding=self.encoding)
        users, records = NO_IDS.array, NO_IDS.array
        if self.users is not None:
            source = open_lookup_table("users", self.users, ["user_id"], options)
            users = read_user_column(source, "user_id", state.id_rules, "Users", ("user_id",))
        if self.records is not None:
            source = open_lookup_table("records to withdraw", self.records, [options.id_column], options)
            column = find_id_path(source, options.id_column) or source.require(options.id_column)
            records = as_texts(read_record_ids(source, column))
        if not len(users) and not len(records):
            raise BoundingError(f"{self.users or self.records} lists no id. Put one in each row, below the header.")

        aliases = state.rules.aliases
        ids = aliases.all_ids_of(IdSet.of(users)).array
        cut_rows, parts = read_by_pattern(ids, options.reading.pattern if by_pattern else None, state.id_rules)
        persons = aliases.resolve(pa.concat_arrays([ids, ids.take(cut_rows)])).to_pylist()
        ids_of = defaultdict[str, set[str]](set)
        for person, key in zip(persons, [*ids.to_pylist(), *parts.to_pylist()], strict=True):
            ids_of[person].add(key)
        people = [frozenset(ids_of[person]) for person in aliases.resolve(users).to_pylist()]
        return Named(IdSet.of(users, parts), IdSet.of(records), people, records)

    def _require_files(self) -> None:
        if self.users is None and self.records is None:
            raise BoundingError("Give users or records: the location of a file that lists them.")
        for name, file in (("users", self.users), ("records", self.records)):
            if file is not None and not any(mark in file.path for mark in "*?[") and not file.exists():
                raise BoundingError(
                    f"{name} names no file that exists. Ids go in a file, with a header and one in each row. The "
                    f"command also reads them from standard input, with --{name} -."
                )


def _find_recorded_options(state: DatasetState) -> Mapping[str, Any]:
    """Return the options of the latest version, or of a registry those that its members share."""
    if state.entries and (first := state.entries[0].place):
        return {"capacity": 1, "owner_pattern": first.owner_pattern, "exact_ids": state.id_rules.is_exact}
    return require_latest(state.dataset, state.manifests).options


def readmit(request: Request) -> int:
    """Lift the opt-outs of some users and records, and return how many. Nothing withdrawn or spent comes back."""
    if is_reading_due(request.dataset):  # first, so that the versions which hold them are closed
        from contribution_bounding.pipeline.republish import catch_up  # it loads the engine

        catch_up(request.dataset)
    while True:
        state = apply_shared_rules(DatasetState.load(request.dataset))
        named, rules = request.read_ids(state, by_pattern=False), state.rules
        if state.membership and named.all_ids & rules.withdrawn_everywhere:
            registry = hide_addresses_in_uri(state.membership.registry)
            raise BoundingError(f"Some of these users were withdrawn from {registry}. Readmit them there first.")
        lifted = Changes("readmit", users=named.all_ids & rules.listed_as_out, records=named.records & rules.records)
        if not lifted or commit_entry(state, lifted):
            return sum(named.flag_people(lifted.users)) + len(lifted.records)


def lookup(request: Request) -> list[UserRecords]:
    """List each user's records, with the versions that hold them and the training runs on those versions."""
    state = DatasetState.load(request.dataset)
    return look_up_named(state, request.read_ids(state))


def look_up_named(state: DatasetState, named: Named) -> list[UserRecords]:
    """Do so in one state of a dataset."""
    state = state.knowing(read_owners_again(state, LocalWorkspace()))
    runs = runs_of(state.dataset) if state.membership else state.dataset.read_all(Reservation)
    found = find_holdings(state, named.all_ids, named.records)
    histories, incomplete = _trace_records(found, runs), list_incomplete(state, runs, found.versions_unknown)
    stored = {item.version for item in state.manifests if state.dataset.has_folder_of(item)}
    records_of_id = defaultdict[str, list[str]](list)
    owners = found.users.array.take(found.owned["user"]).to_pylist()
    for key, record in zip(owners, found.owned["record_id"].to_pylist(), strict=True):
        records_of_id[key].append(record)

    answers = []
    for row, (ids, is_out) in enumerate(zip(named.people, named.flag_people(state.rules.out), strict=True), 1):
        records = tuple(histories[record] for record in sorted({each for key in ids for each in records_of_id[key]}))
        versions = set(found.versions_unknown).union(*{record.versions for record in records})
        answers.append(
            UserRecords(
                row=row,
                opted_out=is_out,
                records=records,
                versions_unknown=tuple(found.versions_unknown),
                versions_stored=tuple(sorted(versions & stored)),
                versions_incomplete=incomplete,
            )
        )
    return answers


def list_incomplete(state: DatasetState, runs: Sequence[Reservation], listed: Collection[int]) -> tuple[int, ...]:
    """Return the versions with incomplete owners that are stored or were trained on, but for those `listed` anyway."""
    trained_on, doubtful = {run.version for run in runs}, state.incomplete.difference(listed)
    return tuple(
        item.version
        for item in state.manifests
        if item.version in doubtful and (item.version in trained_on or state.dataset.has_folder_of(item))
    )


def _trace_records(found: Holdings, runs: Sequence[Reservation]) -> dict[str, RecordHistory]:
    """Return the versions and the training runs of each record that was found."""

    @cache  # most records share their span with many others
    def trace_span(first: int, last: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
        versions = tuple(version for version in found.versions if first <= version <= last)
        return versions, tuple(run.run for run in runs if run.version in versions)

    histories: dict[str, RecordHistory] = {}
    for record, first, last in zip(*found.spans.sort_by("first").to_pydict().values(), strict=True):
        versions, training_runs = trace_span(first, last)
        if earlier := histories.get(record):  # it has left, and come back
            versions = earlier.versions + versions
            training_runs = tuple(sorted(earlier.training_runs + training_runs))
        histories[record] = RecordHistory(record, versions, training_runs)
    return histories
