"""Who and what has opted out of a dataset, and how that is recorded.

An opt-out comes from a run whose capacities give a user 0, or from `withdraw`. Either commits a numbered entry, which
names the versions that hold the user. The entry has two effects:

- It closes those versions, so that trainers refuse them: see `core.access`.
- Every later run leaves the user out, because it reads the entries before it selects: see `pipeline.target`.

`readmit` lifts any opt-out, by an entry of its own. A run for the newest data lifts one that came from a run, if its
capacities no longer hold it, and were read after it was recorded. That lift is listed in the run's manifest, so it
counts only if the run publishes.
"""

from __future__ import annotations

import secrets
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Literal

import pyarrow as pa

from contribution_bounding.core.access import closed_versions
from contribution_bounding.core.dataset import FORMAT_FENCE, Dataset, create_json
from contribution_bounding.core.documents import FORMAT_VERSION, Manifest, OptOutEntry, StoredFile
from contribution_bounding.core.storage import Location
from contribution_bounding.core.stores import require_exclusive_create
from contribution_bounding.errors import BoundingError
from contribution_bounding.options import Options
from contribution_bounding.ownership.matching import current_keys, join_binary_forms
from contribution_bounding.publishing.holdings import Holdings, IdSet, as_array, find_holdings, read_by_pattern
from contribution_bounding.publishing.versions import open_stored_files
from contribution_bounding.tables.formats.parquet import parquet_part
from contribution_bounding.tables.source import Source
from contribution_bounding.tables.writing import write_file

ID_SCHEMA = pa.schema({"id": pa.large_string()})


@dataclass(frozen=True)
class OptOutChanges:
    """What a run's capacities mean for the opt-outs of its dataset."""

    new_users: set[str]  # who must be recorded
    lifted: set[str]  # who may come back, if the run publishes
    in_force: IdSet  # who and what the run must leave out


@dataclass
class OptOuts:
    """The opt-outs of a dataset at one moment."""

    dataset: Dataset
    manifests: Sequence[Manifest]
    entries: Sequence[OptOutEntry]
    users_by_run: dict[str, OptOutEntry] = field(default_factory=dict)  # each with the last entry that lists them
    users_by_withdrawal: set[str] = field(default_factory=set)
    records: set[str] = field(default_factory=set)

    @classmethod
    def read(cls, dataset: Dataset) -> OptOuts:
        """Replay the entries and the lifts, in the order in which they were committed."""
        manifests = dataset.manifests()
        opt_outs = cls(dataset, manifests, dataset.opt_outs(manifests))
        dataset.require_none_lost(manifests, opt_outs.entries)
        for entry in opt_outs.entries:
            opt_outs._apply(entry)
            for manifest in manifests:
                if manifest.lifted and manifest.opt_outs_read == entry.number:
                    opt_outs._lift(opt_outs._read_users(manifest.lifted))
        return opt_outs

    @property
    def users(self) -> set[str]:
        """The keys of all users who are out."""
        return self.users_by_withdrawal | self.users_by_run.keys()

    def closed_versions(self) -> set[int]:
        """Return the versions that are refused for training."""
        return set(closed_versions(self.manifests, self.entries))

    def changes_by_run(
        self, capacity_0: set[str] | None, data_time: datetime, options: Options, entries_seen: int
    ) -> OptOutChanges:
        """Work out what a run adds and lifts. Nothing is written.

        :param capacity_0: the users to whom the run's capacities give 0, or None if it has no capacities
        :param entries_seen: how many entries there were before the run read those capacities; it lifts no later one
        """
        self._require_comparable(capacity_0 is not None, data_time, options)
        out_by_capacity = add_aliases(capacity_0 or set(), options)
        lifted: set[str] = set()
        if capacity_0 is not None and self._is_newest(data_time):
            still_out = out_by_capacity | add_aliases(self.users_by_withdrawal, options)
            liftable = {
                entry.number
                for entry in self.entries[:entries_seen]
                if entry.data_time and datetime.fromisoformat(entry.data_time) < data_time
            }
            earlier = sorted(user for user, entry in self.users_by_run.items() if entry.number in liftable)
            keys = current_keys(as_array(earlier), options).to_pylist()
            lifted = {user for user, key in zip(earlier, keys, strict=True) if key not in still_out}
        remain_out = add_aliases((self.users - lifted) | self.users_by_withdrawal, options)
        newly_out = out_by_capacity - self.users_by_run.keys()
        new_aliases = remain_out - self.users
        in_force = IdSet(remain_out | out_by_capacity, self.records, options.id_rules)
        refuse_pattern_that_misses(in_force.users, options)
        return OptOutChanges(newly_out | new_aliases, lifted, in_force)

    def search(self, ids: IdSet) -> Holdings:
        """Find the versions that an opt-out of these ids would close."""
        return find_holdings(self.dataset, self.manifests, ids, despite_damage=True)

    def commit_entry(
        self,
        by: Literal["run", "withdraw", "readmit"],
        ids: IdSet,
        holdings: Holdings,
        data_time: datetime | None = None,
    ) -> bool:
        """Add an entry, with what `search` found for its ids. False means that another came first: read again."""
        dataset, folder_name = self.dataset, f"opt-outs-{secrets.token_hex(8)}"
        folder, last_version = f"_ledger/{folder_name}", self.manifests[-1].version if self.manifests else 0
        require_exclusive_create(dataset.root)
        if all(manifest.format_version < FORMAT_VERSION for manifest in self.manifests):
            create_json(dataset.root / FORMAT_FENCE, {"format_version": FORMAT_VERSION})
        # A snapshot whose manifest is absent could not be searched, and may come back from a backup.
        absent = set(range(1, last_version)) - {manifest.version for manifest in self.manifests}
        entry = OptOutEntry(
            format_version=FORMAT_VERSION,
            number=len(self.entries) + 1,
            by=by,
            recorded_at=datetime.now(UTC).isoformat(),
            data_time=data_time.astimezone(UTC).isoformat() if data_time else None,
            exact_ids=ids.rules.is_exact,
            users=store_ids(dataset, f"{folder}/users.parquet", ids.users),
            records=store_ids(dataset, f"{folder}/records.parquet", ids.records),
            versions_seen=last_version,
            versions_holding=tuple(sorted(absent.union(holdings.versions_holding))),
        )
        if dataset.commit(entry):
            dataset.mark_committed(folder_name, entry)
            return True
        (dataset.root / folder).remove()
        return False

    def _apply(self, entry: OptOutEntry) -> None:
        users, records = self._read_users(entry.users), self._read_ids(entry.records)
        if entry.by == "readmit":
            self.users_by_withdrawal -= users
            self.records -= records
            self._lift(users)
        elif entry.by == "withdraw":
            self.users_by_withdrawal |= users
            self.records |= records
        else:
            self.users_by_run |= dict.fromkeys(users, entry)

    def _lift(self, users: set[str]) -> None:
        self.users_by_run = {user: entry for user, entry in self.users_by_run.items() if user not in users}

    def _read_ids(self, files: Sequence[StoredFile]) -> set[str]:
        return set(open_stored_files(self.dataset, files).column("id").to_pylist()) if files else set()

    def _read_users(self, files: Sequence[StoredFile]) -> set[str]:
        users = self._read_ids(files)
        began_in_format_1 = self.manifests and self.manifests[0].format_version == 1
        return set(join_binary_forms(as_array(users)).to_pylist()) if began_in_format_1 else users

    def _is_newest(self, data_time: datetime) -> bool:
        of_versions = [datetime.fromisoformat(manifest.data_time) for manifest in self.manifests]
        of_entries = [datetime.fromisoformat(entry.data_time) for entry in self.entries if entry.data_time]
        # An entry of the same time may be this run's own.
        return all(time < data_time for time in of_versions) and all(time <= data_time for time in of_entries)

    def _require_comparable(self, has_capacities: bool, data_time: datetime, options: Options) -> None:
        root = self.dataset.root
        if options.exact_ids and self.users and not all(entry.exact_ids for entry in self.entries if entry.users):
            raise BoundingError(
                f"The opt-outs of {root} were recorded without exact_ids, so they could miss with it. Turn it off."
            )
        if self.manifests and self.manifests[-1].has_unrecorded_opt_outs:
            newest = max(datetime.fromisoformat(manifest.data_time) for manifest in self.manifests)
            if not has_capacities or data_time < newest:
                raise BoundingError(
                    f"{root} was last published with per-user capacities, by a release that did not record them, so "
                    "this run would end every opt-out. Give them again, in a run for the newest data."
                )


def record_opt_outs_of_run(
    dataset: Dataset,
    capacity_0: set[str] | None,
    data_time: datetime,
    options: Options,
    entries_seen: int,
    *,
    is_skipped: bool = False,
) -> tuple[OptOuts, OptOutChanges]:
    """Commit a run's new opt-outs, and return the opt-outs as they then are, with what the run must leave out."""
    # A skipped run has no manifest. So it records all its opt-outs again with its time, which no older run can lift.
    to_repeat = add_aliases(capacity_0, options) if is_skipped and capacity_0 else set()
    while True:  # it reads again after a commit too, so that the result includes that entry
        opt_outs = OptOuts.read(dataset)
        changes = opt_outs.changes_by_run(capacity_0, data_time, options, entries_seen)
        if not (users := changes.new_users | to_repeat):
            return opt_outs, changes
        ids = IdSet(users, set(), options.id_rules)
        if opt_outs.commit_entry("run", ids, opt_outs.search(ids), data_time):
            to_repeat = set()


def refuse_pattern_that_misses(users: set[str], options: Options) -> None:
    """Refuse an owner pattern that reads the id of a user who is out as another id, which is not out."""
    if missed := {
        user for user, key in read_by_pattern(users, options.owner_pattern, options.id_rules) if key not in users
    }:
        raise BoundingError(
            f"owner_pattern matches only a part of the id of {len(missed):,} of the users who have opted out, so their "
            "records would be published under other ids. Make the pattern match the whole id. Or opt out, as well, "
            "the ids that the pattern finds."
        )


def add_aliases(users: set[str], options: Options) -> set[str]:
    """Return these users under all their ids. Ledgers are stored without aliases, and an opt-out must outlast them."""
    keys = set(current_keys(as_array(users), options).drop_null().to_pylist())
    if options.aliases is None:
        return keys
    return keys | {alias for alias, user in options.aliases.pairs() if user in keys}


def write_id_file(file: Location, ids: Collection[str]) -> None:
    """Write a list of ids as Parquet."""
    write_file(file, ID_SCHEMA, [pa.record_batch([as_array(ids)], schema=ID_SCHEMA)])


def read_id_file(file: Location) -> set[str]:
    """Read what `write_id_file` wrote."""
    return set(Source(str(file), [parquet_part(file, str(file))]).column("id").to_pylist())


def store_ids(dataset: Dataset, path: str, ids: Collection[str]) -> tuple[StoredFile, ...]:
    """Write ids to the part of the dataset that trainers cannot read, and list the file. No ids need no file."""
    if not ids:
        return ()
    (dataset.root / "_ledger").make_private_folder()
    write_id_file(dataset.root / path, ids)
    fingerprint = (dataset.root / path).fingerprint()
    return (StoredFile(path, len(ids), fingerprint.bytes, fingerprint.sha256),)
