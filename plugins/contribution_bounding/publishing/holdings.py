"""Find which versions hold some users or records. Ledgers stream past, and only what matches is kept."""

from __future__ import annotations

import bisect
import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.core.access import pruned_versions
from contribution_bounding.core.dataset import Dataset
from contribution_bounding.core.documents import Manifest
from contribution_bounding.core.errors import AlteredError
from contribution_bounding.options import IdRules, Options
from contribution_bounding.ownership.groups import read_groups
from contribution_bounding.ownership.matching import MATCHING_VERSION, user_keys
from contribution_bounding.ownership.patterns import read_by_pattern
from contribution_bounding.ownership.record_columns import find_id_column, read_record_ids
from contribution_bounding.publishing.ledger_rows import PLAIN_ROW, as_full_rows
from contribution_bounding.publishing.private_files import as_array
from contribution_bounding.publishing.rules import Rules
from contribution_bounding.publishing.stored_options import options_of_version, read_exempt
from contribution_bounding.publishing.versions import open_stored_files, open_version
from contribution_bounding.tables.source import Source

log = logging.getLogger(__name__)

HELD_SCHEMA = pa.schema({"record_id": pa.large_string(), "user": pa.int32()})


@dataclass(frozen=True)
class IdSet:
    """Some users and records. A user is in it under their key and under each of their aliases."""

    users: set[str]
    records: set[str]
    rules: IdRules  # by which the users' keys were made

    def __bool__(self) -> bool:
        return bool(self.users or self.records)


@dataclass
class Holdings:
    """Where the members of an `IdSet` were found."""

    versions_of_record: dict[str, set[int]] = field(default_factory=lambda: defaultdict(set))
    records_of_user: dict[str, set[str]] = field(default_factory=lambda: defaultdict(set))
    versions_unknown: list[int] = field(default_factory=list)  # their owners are not stored

    @property
    def versions_holding(self) -> list[int]:
        """The versions that hold any of them, or that might."""
        return sorted(set(self.versions_unknown).union(*self.versions_of_record.values()))


@dataclass(frozen=True)
class Counts:
    """How many records each of some users has in one version. A user who is exempt in it has none."""

    users: pa.Array
    records: np.ndarray

    @property
    def most(self) -> int:
        """The most records of one of them."""
        return int(self.records.max(initial=0))


def find_holdings(
    dataset: Dataset, manifests: Sequence[Manifest], ids: IdSet, *, despite_damage: bool = False
) -> Holdings:
    """Search these versions, which in append mode must start from the first or a snapshot, for some users and records.

    :param despite_damage: count a version whose ledger is damaged as unknown, so that an opt-out can be recorded
    """
    holdings = Holdings()
    if not ids:
        return holdings
    held: set[str] = set()  # the matching records of the version at hand
    for manifest, batches, is_whole in _read_ledgers(dataset, manifests, despite_damage):
        if manifest.mode == "replace":
            held = set()
        if not is_whole:
            holdings.versions_unknown.append(manifest.version)
        for record, users, is_withdrawn in _matching_rows(batches, manifest, ids):
            if is_withdrawn:
                held.discard(record)
                continue
            held.add(record)
            for user in users:
                holdings.records_of_user[user].add(record)
        for record in held:
            holdings.versions_of_record[record].add(manifest.version)
    return holdings


def count_by_user(
    dataset: Dataset, manifests: Sequence[Manifest], ids: IdSet, rules: Rules, *, despite_damage: bool = False
) -> Iterator[tuple[Manifest, Counts | None]]:
    """Yield each version with the counts of the users who have these ids, or with None if its owners are unknown."""
    keys = sorted(ids.users)
    user_of_key = pc.dictionary_encode(pa.array(map(rules.user_of, keys), pa.large_string()))
    users = user_of_key.dictionary
    held, counts = [HELD_SCHEMA.empty_table()], np.zeros(len(users), np.int64)  # of the version at hand
    for manifest, batches, is_whole in _read_ledgers(dataset, manifests, despite_damage):
        if manifest.mode == "replace":
            counts = np.zeros_like(counts)
        finder = _OwnerFinder(manifest, keys, ids.rules)
        for batch in batches:
            # A row on a record that was released before takes the place of the earlier one.
            is_replacing = pc.or_(batch["withdrawn"], batch["released_in"].is_valid())
            if len(replaced := batch["record_id"].filter(is_replacing)):
                staying = pa.concat_tables(held).filter(~pc.field("record_id").isin(replaced))
                held, counts = [staying], np.bincount(staying["user"].to_numpy(), minlength=len(users))
            rows, positions = finder.find(batch)
            pairs = pa.table({"row": rows, "user": user_of_key.indices.take(positions)})
            pairs = pairs.filter(pc.invert(batch["withdrawn"].take(rows))).group_by(["row", "user"]).aggregate([])
            counts = counts + np.bincount(pairs["user"].to_numpy(), minlength=len(users))
            if manifest.mode == "append":
                held.append(
                    pa.table([batch["record_id"].take(pairs["row"].combine_chunks()), pairs["user"]], HELD_SCHEMA.names)
                )
        exempt = as_array(map(rules.user_of, read_exempt(dataset, manifest).to_pylist()))
        yield manifest, Counts(users, np.where(pc.is_in(users, exempt), 0, counts)) if is_whole else None


def _read_ledgers(
    dataset: Dataset, manifests: Sequence[Manifest], despite_damage: bool
) -> Iterator[tuple[Manifest, Iterable[pa.RecordBatch], bool]]:
    """Yield each version with the rows that it added to the ledger, and whether all its owners are then known.

    A record has all the owners that it ever had, so one who was added later also owns it in the earlier versions.
    """
    try:
        gains, has_lost_gains = read_gained_rows(dataset, manifests), False
    except AlteredError:
        if not despite_damage:
            raise
        gains, has_lost_gains = None, True
    is_damaged = False  # the ledger of the version at hand, or of one that it builds on
    for manifest in manifests:
        is_damaged = is_damaged and manifest.mode == "append"
        try:
            batches = read_ledger_rows(dataset, manifest)
        except AlteredError as error:
            if not despite_damage:
                raise
            log.warning("Version %d cannot be searched, so it counts as holding them. %s", manifest.version, error)
            batches, is_damaged = None, True
        is_whole = batches is not None and not (is_damaged or has_lost_gains)
        yield manifest, map(partial(_add_gained_owners, gains, manifest.version), batches or ()), is_whole


def read_gained_rows(dataset: Dataset, manifests: Sequence[Manifest]) -> pa.Table | None:
    """Return the ledger rows with which records gained owners in these versions, the newest first, if there are any."""
    gaining = [manifest for manifest in reversed(manifests) if manifest.records_gaining_owners]
    rows = (batch for manifest in gaining for batch in read_ledger_rows(dataset, manifest) or ())
    batches = [batch.filter(batch["gained_owners"]) for batch in rows]
    return pa.Table.from_batches(batches) if batches else None


def _add_gained_owners(gains: pa.Table | None, version: int, batch: pa.RecordBatch) -> pa.RecordBatch:
    if gains is None:
        return batch

    def name_releases(rows: pa.Table | pa.RecordBatch) -> pa.Array:  # an id that has expired may come again
        released_in = rows["released_in"].fill_null(version).cast(pa.large_string())
        return pc.binary_join_element_wise(released_in, rows["record_id"], pa.scalar(":", pa.large_string()))

    gained = gains["owners"].take(pc.index_in(name_releases(batch), name_releases(gains))).combine_chunks()
    rows = np.concatenate([pc.list_parent_indices(lists) for lists in (batch["owners"], gained)])
    owners = pa.concat_arrays([batch["owners"].flatten(), gained.flatten()]).take(np.argsort(rows, kind="stable"))
    offsets = np.append(0, np.bincount(rows, minlength=len(batch)).cumsum())
    columns = dict(zip(batch.schema.names, batch.columns, strict=True))
    return pa.RecordBatch.from_pydict(columns | {"owners": pa.LargeListArray.from_arrays(offsets, owners)})


class _OwnerFinder:
    """Finds some users among the owners in one version's ledger, however that version read and matched its ids."""

    def __init__(self, manifest: Manifest, users: Sequence[str], rules: IdRules) -> None:
        was_exact = bool(manifest.options.get("exact_ids"))
        has_current_keys = manifest.matching_version == MATCHING_VERSION or not manifest.ledger
        self._is_comparable = has_current_keys and rules == IdRules(was_exact)
        self._looser_rules = rules._replace(is_exact=was_exact and rules.is_exact)
        # The version may have been read with a pattern that kept only a part of each id.
        cut = read_by_pattern(users, manifest.options.get("owner_pattern"), rules)
        self._stored_as = self._comparable(pa.array([*users, *(part for _, part in cut)], pa.large_string()))
        of_cut = (bisect.bisect_left(users, user) for user, _ in cut)
        self._positions = pa.array(np.append(np.arange(len(users)), np.fromiter(of_cut, np.int64)))

    def find(self, batch: pa.RecordBatch) -> tuple[pa.Array, pa.Array]:
        """Return, for each owner entry that is one of the users, its row and that user's place in the sorted list."""
        found = pc.index_in(self._comparable(batch["owners"].flatten()), self._stored_as)
        rows = pc.list_parent_indices(batch["owners"]).filter(found.is_valid())
        return rows, self._positions.take(found.drop_null())

    def _comparable(self, keys: pa.Array) -> pa.Array:
        return keys if self._is_comparable else user_keys(keys, self._looser_rules, lambda index: "the ledger")


def _matching_rows(
    batches: Iterable[pa.RecordBatch], manifest: Manifest, ids: IdSet
) -> Iterator[tuple[str, list[str], bool]]:
    """Yield, for each matching row of a ledger: the record, its owners among `ids`, and whether it is a withdrawal."""
    users, records = sorted(ids.users), as_array(ids.records)
    finder = _OwnerFinder(manifest, users, ids.rules)
    for batch in batches:
        users_in_row = defaultdict[int, list[str]](list)
        for row, position in zip(*(side.to_pylist() for side in finder.find(batch)), strict=True):
            users_in_row[row].append(users[position])
        for row in pc.indices_nonzero(pc.is_in(batch["record_id"], records)).to_pylist():
            users_in_row.setdefault(row, [])
        found = batch.select(["record_id", "withdrawn"]).take(pa.array(users_in_row, pa.int64())).to_pydict()
        yield from zip(found["record_id"], users_in_row.values(), found["withdrawn"], strict=True)


def read_ledger_rows(dataset: Dataset, manifest: Manifest) -> Iterable[pa.RecordBatch] | None:
    """Stream the rows that a version added to the ledger. None means that nothing stored tells its owners."""
    if manifest.ledger:
        return map(as_full_rows, open_stored_files(dataset, manifest.ledger).batches())
    if manifest.link_table or manifest.version in pruned_versions(dataset, dataset.manifests()):
        return None
    return derive_ledger_rows(open_version(dataset, manifest), options_of_version(dataset, manifest))


def derive_ledger_rows(records: Source, options: Options, ownership: Source | None = None) -> list[pa.RecordBatch]:
    """Read the owners from the records of a format-1 snapshot, as the ledger that it would have had."""
    from contribution_bounding.ownership.links import read_links  # it loads the compiler

    ids = read_record_ids(records, find_id_column(records, options.id_column))
    links = read_links(records, ownership, ids, replace(options, aliases=None))
    pairs = np.unique(links.records.astype(np.int64) << 32 | links.users)
    offsets = np.searchsorted(pairs >> 32, np.arange(len(ids) + 1))
    owners = pa.LargeListArray.from_arrays(offsets, links.keys.take(pairs.astype(np.int32)))
    columns = [ids.cast(pa.large_string()), owners, links.owner_missing, np.zeros(len(ids), np.bool_)]
    if options.group_column:
        columns.append(read_groups(records, options))
    return list(as_full_rows(pa.table(columns, PLAIN_ROW.names[: len(columns)])).to_batches())
