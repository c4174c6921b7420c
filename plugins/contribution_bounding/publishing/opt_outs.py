"""Who and what has opted out of a dataset: numbered entries beside the versions, and the lifts in manifests.

An entry takes effect by itself. It names the versions that hold what it adds, and those are refused for training. So
is a version that was published without having read it. A kill or a race can close a version, and never open one.
"""

from __future__ import annotations

import json
import secrets
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime

import pyarrow as pa
from msgspec import Struct, ValidationError

from contribution_bounding.errors import BoundingError
from contribution_bounding.options import Options
from contribution_bounding.ownership.matching import current_keys
from contribution_bounding.publishing import holdings
from contribution_bounding.publishing.dataset import Dataset, create_json
from contribution_bounding.publishing.holdings import NOBODY, Wanted, stored_table
from contribution_bounding.publishing.manifest import FORMAT_VERSION, MANIFEST_NAME, AlteredError, Manifest, StoredFile
from contribution_bounding.results.encoding import from_json, to_json
from contribution_bounding.tables.storage import Location
from contribution_bounding.tables.stores import require_exclusive_create
from contribution_bounding.tables.writing import write_file

ID_SCHEMA = pa.schema({"id": pa.large_string()})
FENCE = "manifests/00000000.json"  # makes a reader of format 1 refuse a dataset that has no later manifest yet


class Entry(Struct, frozen=True, kw_only=True):
    format_version: int
    number: int
    by: str  # run, withdraw or readmit
    recorded_at: str
    data_time: str | None  # of a run
    exact_ids: bool
    users: tuple[StoredFile, ...]
    records: tuple[StoredFile, ...]
    versions_seen: int
    versions_holding: tuple[int, ...]

    def closes(self, manifest: Manifest) -> bool:
        is_unseen = manifest.version > self.versions_seen and self.by != "readmit" and bool(self.users or self.records)
        return manifest.version in self.versions_holding or (is_unseen and manifest.opt_outs_read < self.number)


@dataclass(frozen=True)
class Decision:
    """What a run's capacities mean for a dataset."""

    new: Wanted
    lifted: set[str]
    in_force: Wanted


@dataclass
class OptOuts:
    dataset: Dataset
    manifests: Sequence[Manifest]
    entries: Sequence[Entry]
    by_run: dict[str, datetime] = field(default_factory=dict)  # each with the time of the data that it came with
    by_command: set[str] = field(default_factory=set)
    records: set[str] = field(default_factory=set)

    @classmethod
    def read(cls, dataset: Dataset) -> OptOuts:
        manifests, entries = dataset.manifests(), read_entries(dataset)
        if len(entries) < max((manifest.opt_outs_read for manifest in manifests), default=0):
            raise AlteredError(f"An entry of {dataset.root / 'opt_outs'} is gone, so who has opted out is unknown.")
        state = cls(dataset, manifests, entries)
        for entry in entries:
            users, records = (set(read_ids(dataset, files)) for files in (entry.users, entry.records))
            if entry.by == "readmit":
                state.by_command -= users
                state.records -= records
                state._lift(users)
            elif entry.data_time is None:
                state.by_command |= users
                state.records |= records
            else:
                state.by_run |= dict.fromkeys(users, datetime.fromisoformat(entry.data_time))
            for manifest in manifests:
                if manifest.lifted and manifest.opt_outs_read == entry.number:
                    state._lift(set(read_ids(dataset, manifest.lifted)))
        return state

    def _lift(self, users: set[str]) -> None:
        self.by_run = {user: time for user, time in self.by_run.items() if user not in users}

    @property
    def users(self) -> set[str]:
        return self.by_command | self.by_run.keys()

    def closed(self) -> set[int]:
        return closed_versions(self.manifests, self.entries)

    def decide(self, given: pa.Array | None, data_time: datetime, options: Options) -> Decision:
        """`given` are the users with capacity 0 in this run, or None if it has no capacities."""
        self._require_comparable(given, data_time, options)
        zeros = set() if given is None else with_aliases_of(set(given.to_pylist()), options)
        lifted: set[str] = set()
        if given is not None and self._is_newest(data_time):
            held, earlier = zeros | with_aliases_of(self.by_command, options), sorted(self.by_run)
            now = current_keys(as_array(earlier), options).to_pylist()
            lifted = {
                user
                for user, key in zip(earlier, now, strict=True)
                if key not in held and self.by_run[user] < data_time
            }
        staying = with_aliases_of(self.users - lifted | self.by_command, options)
        new = zeros - self.by_run.keys() | staying - self.users
        in_force = Wanted(as_array(staying | zeros), as_array(self.records), options.exact_ids)
        return Decision(Wanted(as_array(new), NOBODY, options.exact_ids), lifted, in_force)

    def _is_newest(self, data_time: datetime) -> bool:
        # An entry of the same time may be this run's own.
        return all(datetime.fromisoformat(item.data_time) < data_time for item in self.manifests) and all(
            datetime.fromisoformat(entry.data_time) <= data_time for entry in self.entries if entry.data_time
        )

    def _require_comparable(self, given: pa.Array | None, data_time: datetime, options: Options) -> None:
        root = self.dataset.root
        if options.exact_ids and self.users and not all(entry.exact_ids for entry in self.entries if entry.users):
            raise BoundingError(f"The opt-outs of {root} were recorded without exact_ids, so they could miss with it.")
        if self.manifests and self.manifests[-1].has_unrecorded_opt_outs:
            newest = max(datetime.fromisoformat(item.data_time) for item in self.manifests)
            if given is None or data_time < newest:
                raise BoundingError(
                    f"{root} was last published with per-user capacities, by a release that did not record them, so "
                    "this run would end every opt-out. Give them again, in a run for the newest data."
                )

    def record(self, by: str, wanted: Wanted, data_time: datetime | None = None) -> holdings.Holdings | None:
        """Add an entry, and say who holds what it names. None if another came first: read again."""
        dataset, folder = self.dataset, f"_ledger/opt-outs-{secrets.token_hex(8)}"
        require_exclusive_create(dataset.root)
        found = holdings.find(dataset, self.manifests, Wanted() if by == "readmit" else wanted)
        if all(manifest.format_version < FORMAT_VERSION for manifest in self.manifests):
            create_json(dataset.root / FENCE, {"format_version": FORMAT_VERSION})
        entry = Entry(
            format_version=FORMAT_VERSION,
            number=len(self.entries) + 1,
            by=by,
            recorded_at=datetime.now(UTC).isoformat(),
            data_time=data_time.astimezone(UTC).isoformat() if data_time else None,
            exact_ids=wanted.exact_ids,
            users=store_ids(dataset, f"{folder}/users.parquet", wanted.users),
            records=store_ids(dataset, f"{folder}/records.parquet", wanted.records),
            versions_seen=self.manifests[-1].version if self.manifests else 0,
            versions_holding=tuple(found.holding),
        )
        if create_json(dataset.root / "opt_outs" / f"{entry.number:08d}.json", to_json(entry)):
            return found
        (dataset.root / folder).remove()
        return None


def remember(
    dataset: Dataset, given: pa.Array | None, data_time: datetime, options: Options, *, is_skipped: bool = False
) -> tuple[OptOuts, Decision]:
    """Record a run's new opt-outs. A skipped run has no manifest to hold off older runs, so it records all again."""
    while True:
        state = OptOuts.read(dataset)
        decision = state.decide(given, data_time, options)
        wanted = decision.new
        if is_skipped and given is not None:
            users = with_aliases_of(set(given.to_pylist()), options) | set(wanted.users.to_pylist())
            wanted = Wanted(as_array(users), NOBODY, options.exact_ids)
        if not wanted:
            return state, decision
        is_skipped &= state.record("run", wanted, data_time) is None


def read_entries(dataset: Dataset) -> list[Entry]:
    files = [file for file in (dataset.root / "opt_outs").children() if MANIFEST_NAME.fullmatch(file.name)]
    entries = []
    for number, file in enumerate(files, 1):
        try:
            entries.append(from_json(json.loads(file.fs.cat_file(file.path)), Entry))
        except (ValueError, ValidationError):
            raise AlteredError(f"{file} is damaged, so who has opted out is unknown.") from None
        if entries[-1].number != number:
            raise AlteredError(f"An entry of {file.parent} is gone, so who has opted out is unknown.")
    return entries


def closed_versions(manifests: Sequence[Manifest], entries: Sequence[Entry]) -> set[int]:
    """Those that are refused for training."""
    closed = {manifest.version for manifest in manifests if any(entry.closes(manifest) for entry in entries)}
    return closed.union(*(range(item.withdrawn_since_version or item.version, item.version) for item in manifests))


def with_aliases_of(users: set[str], options: Options) -> set[str]:
    """Ledgers are stored without aliases, and an opt-out must outlast them."""
    known = set(current_keys(as_array(users), options).drop_null().to_pylist())
    if options.aliases is None:
        return known
    pairs = zip(options.aliases.keys.to_pylist(), options.aliases.users.to_pylist(), strict=True)
    return known | {alias for alias, user in pairs if user in known}


def as_array(ids: set[str] | list[str]) -> pa.Array:
    return pa.array(sorted(ids), pa.large_string())


def write_ids(file: Location, ids: pa.Array) -> None:
    write_file(file, ID_SCHEMA, [pa.record_batch([ids], schema=ID_SCHEMA)])


def store_ids(dataset: Dataset, path: str, ids: pa.Array) -> tuple[StoredFile, ...]:
    if not len(ids):
        return ()
    (dataset.root / "_ledger").make_private_folder()
    write_ids(file := dataset.root / path, ids)
    found = file.fingerprint()
    return (StoredFile(path, len(ids), found.bytes, found.sha256),)


def read_ids(dataset: Dataset, entries: Sequence[StoredFile]) -> list[str]:
    ids: list[str] = stored_table(dataset, entries).column("id").to_pylist() if entries else []
    return ids
