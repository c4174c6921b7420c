"""A registry's log as the pipeline sees it: with the ids, and the key of their pseudonyms. See `core.registry`."""

from __future__ import annotations

import hashlib
import secrets
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.core.dataset import FENCES, Dataset, create_json
from contribution_bounding.core.documents import REGISTRY_FORMAT, LogEntry, Member, Membership
from contribution_bounding.core.errors import RegistryError
from contribution_bounding.core.registry import Registry, reading_registry
from contribution_bounding.core.stores import require_exclusive_create
from contribution_bounding.errors import BoundingError
from contribution_bounding.options.owner_reading import OwnerReading
from contribution_bounding.ownership.aliases import Aliases
from contribution_bounding.ownership.id_sets import IdSet
from contribution_bounding.ownership.matching import match_again
from contribution_bounding.publishing.private_files import DIGEST_KEY, key_digest, store_table, tabulate_ids
from contribution_bounding.publishing.state import DatasetState, load_late_owners, load_snapshot_owners
from contribution_bounding.rules.alias_changes import find_differences
from contribution_bounding.rules.in_force import Changes
from contribution_bounding.rules.learnt_owners import LearntOwners
from contribution_bounding.tables.source import BATCH_ROWS


@dataclass(frozen=True)
class SharedLog:
    """A registry at one moment, with its rules."""

    state: DatasetState

    @classmethod
    def load(cls, registry: Registry) -> SharedLog:
        """Read and verify the whole log afresh."""
        with reading_registry(registry.store.root.uri):
            return cls(DatasetState.load(registry.store, registry.entries[0].exact_ids))

    @cached_property
    def registry(self) -> Registry:
        """What trainers see of it."""
        return Registry(self.state.dataset, self.state.entries)

    @property
    def reading(self) -> OwnerReading:
        """What all members have in common: `exact_ids` and `owner_pattern`."""
        first = next(iter(self.registry.members.values()))
        return OwnerReading((), pattern=first.owner_pattern, is_exact=self.state.id_rules.is_exact)

    def find_differences(self, reading: OwnerReading) -> list[str]:
        """Name the options by which this reading could give a person another id than the members do."""
        return self.reading.differences_from(reading._replace(columns=(), separators=()))

    def read_key(self) -> bytes:
        """Return the secret of the pseudonyms. Refuse if it is lost: a new one would give everybody a fresh budget."""
        store = self.state.dataset
        with reading_registry(store.root.uri):
            file, checks = store.root / DIGEST_KEY, {item.key_check for item in self.registry.members.values()}
            if not file.exists() or checks - {make_key_check(store)}:
                raise RegistryError(f"{file} is gone or altered, so what people have spent is unknown. Restore it.")
            return file.read()

    def make_pseudonyms(self, users: pa.Array) -> np.ndarray:
        """Return the keyed hash of each user's id."""
        keyed, digests = hashlib.blake2b(key=self.read_key(), digest_size=8), bytearray()
        for start in range(0, len(users), BATCH_ROWS):
            for user in users.slice(start, BATCH_ROWS).cast(pa.large_binary()).to_pylist():
                (digest := keyed.copy()).update(user)
                digests += digest.digest()
        return np.frombuffer(digests, "<u8")

    def commit(
        self, changes: Changes, member: str | None = None, place: Member | None = None, token: str | None = None
    ) -> LogEntry | None:
        """Add an entry and return it, unless another came first."""
        store, before, after = self.state.dataset, self.state.rules.aliases, self.state.rules.after(changes).aliases
        require_exclusive_create(store.root)
        if not self.state.entries:  # older releases must not take it for a dataset, and prune its files
            create_json(store.root / FENCES[REGISTRY_FORMAT], {"format_version": REGISTRY_FORMAT})
        private, public = (f"{area}/entry-{secrets.token_hex(8)}" for area in ("_ledger", "people"))
        entry = LogEntry(
            format_version=REGISTRY_FORMAT,
            number=len(self.state.entries) + 1,
            by="readmit" if changes.by == "readmit" else "run" if member else "withdraw",
            recorded_at=datetime.now(UTC).isoformat(),
            data_time=None,
            run_token=token,
            exact_ids=self.state.id_rules.is_exact,
            users=store_table(store, f"{private}/users.parquet", tabulate_ids(changes.users)),
            records=(),
            aliases=store_table(store, f"{private}/aliases.parquet", changes.aliases),
            late_owners=store_table(store, f"{private}/late-owners.parquet", changes.learnt.late),
            snapshot_owners=store_table(store, f"{private}/snapshot-owners.parquet", changes.learnt.of_snapshot),
            ceiling=changes.ceiling,
            versions_seen=0,
            versions_holding=(),
            member=member,
            place=place,
            moves=store_table(store, f"{public}/moves.parquet", self._list_moves(before, after)),
            gains=store_table(store, f"{public}/gains.parquet", self._count_gains(changes.learnt.owners, after)),
        )
        if not store.commit(entry):
            for folder in (private, public):
                (store.root / folder).remove()
            return None
        if entry.folder_name:
            store.mark_committed(entry.folder_name, entry)
        return entry

    def _list_moves(self, before: Aliases, after: Aliases) -> pa.Table:
        """Pair the people of two tables who share an id, but for those who stay just as they were."""
        if before is after:
            return pa.table({})
        ids = IdSet.of(before.keys, before.users, after.keys, after.users).array
        pairs = pa.table({"before": before.resolve(ids), "after": after.resolve(ids)})
        pairs = pairs.group_by(pairs.column_names, use_threads=False).aggregate([])
        changed = IdSet.of(*pairs.filter(pc.field("before") != pc.field("after")).columns)
        pairs = pairs.filter(pa.array(changed.holds(pairs["before"])))
        return pa.table({name: self.make_pseudonyms(pairs[name]) for name in ("before", "after")}).sort_by("before")

    def _count_gains(self, late: pa.Table, aliases: Aliases) -> pa.Table:
        if not len(late):
            return pa.table({})
        counts = pc.value_counts(aliases.resolve(match_again(late["owner"], self.state.id_rules, "the ledger")))
        people = self.make_pseudonyms(counts.field("values"))
        return pa.table({"person": people, "records": counts.field("counts")}).sort_by("person")


def make_key_check(store: Dataset) -> str:
    """Return a value that only this registry's key gives. It makes the key, if there is none yet."""
    return str(key_digest(store, "pseudonyms"))


def share_changes(state: DatasetState, changes: Changes) -> Membership | None:
    """Commit a member's aliases, late owners and ceiling to its registry. None means that it has to catch up first."""
    assert state.membership is not None
    shared, member = SharedLog.load(Registry.of(state.dataset, state.membership)), state.membership.member
    ours = Changes("run", aliases=changes.aliases, ceiling=changes.ceiling, learnt=changes.learnt)
    entry = None if shared.registry.pending_for(state.membership) else shared.commit(ours, member)
    return state.membership.having_applied(entry) if entry else None


def find_unapplied(state: DatasetState, membership: Membership) -> Changes | None:
    """Return the next entry that a member needs in order to have its registry's rules, if it needs one."""
    registry = Registry.of(state.dataset, membership)
    if not registry.pending_for(membership):
        return None
    shared, ours = SharedLog.load(registry), state.rules
    if shared.state.id_rules.is_exact != state.id_rules.is_exact:
        raise BoundingError(f"exact_ids must be {shared.reading.is_exact}, as in the registry {registry.store.root}.")
    theirs, pending = shared.state.rules, shared.registry.pending_for(membership)
    if readmitted := ours.withdrawn_everywhere - theirs.withdrawn:
        return Changes("readmit", users=readmitted, is_shared=True, membership=membership)
    own = [entry for entry in pending if entry.member == membership.member]  # that a kill has kept from its own log
    ceiling = shared.registry.ceilings.get(membership.member)
    return Changes(
        "withdraw",
        users=theirs.withdrawn - ours.withdrawn_everywhere,
        aliases=find_differences(ours.aliases, theirs.aliases),
        ceiling=None if ceiling == ours.ceiling else ceiling,
        learnt=LearntOwners(load_late_owners(registry.store, own), load_snapshot_owners(registry.store, own)),
        is_shared=True,
        membership=membership.having_applied(shared.state.entries[-1]),
    )
