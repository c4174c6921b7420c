"""Find which versions hold some users or records. Ledgers stream past, and only what matches is kept."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.core.documents import Manifest
from contribution_bounding.options import IdRules
from contribution_bounding.options.owner_reading import OwnerReading
from contribution_bounding.ownership.aliases import Aliases
from contribution_bounding.ownership.id_sets import NO_IDS, TEXT, IdSet, as_texts, find_rows
from contribution_bounding.ownership.matching import match_again
from contribution_bounding.ownership.patterns import read_by_pattern
from contribution_bounding.publishing.ledger_scan import scan_ledgers
from contribution_bounding.publishing.old_formats import has_older_keys
from contribution_bounding.publishing.state import DatasetState
from contribution_bounding.publishing.stored_options import read_exempt
from contribution_bounding.runtime.threads import in_order

SPANS = pa.schema({"record_id": TEXT, "first": pa.int64(), "last": pa.int64()})
OWNED = pa.schema({"record_id": TEXT, "user": pa.int32()})


@dataclass(frozen=True)
class Holdings:
    """The versions in which some users' records, and some records, were found."""

    users: IdSet  # that were searched for
    owned: pa.Table  # `record_id` and `user`, which is a row of `users`; a pair may repeat
    spans: pa.Table  # `record_id`, and the `first` and `last` of a run of versions that hold it
    versions: Sequence[int]  # that were searched
    versions_unknown: Sequence[int]  # their owners are not stored

    @property
    def versions_holding(self) -> list[int]:
        """The versions that hold any of them, or that might."""
        first, last = (np.sort(self.spans[end].to_numpy()) for end in ("first", "last"))
        records_held = np.searchsorted(first, self.versions, "right") - np.searchsorted(last, self.versions, "left")
        holding = (version for version, count in zip(self.versions, records_held, strict=True) if count)
        return sorted({*holding, *self.versions_unknown})

    @property
    def users_found(self) -> IdSet:
        """The ids under which some version holds a record."""
        return IdSet(self.users.array.take(self.owned["user"].unique()))

    @property
    def records_found(self) -> IdSet:
        """The records that any version holds."""
        return IdSet.of(self.spans["record_id"])

    def records_in(self, version: int) -> IdSet:
        """Return the records that one version holds."""
        spans = self.spans.filter((pc.field("first") <= version) & (pc.field("last") >= version))
        return IdSet(as_texts(spans["record_id"]))

    def records_in_any(self, versions: Iterable[int]) -> IdSet:
        """Return the records that any of these versions holds."""
        numbers = np.array(sorted(versions), np.int64)
        first, last = (self.spans[end].to_numpy() for end in ("first", "last"))
        has_one = np.searchsorted(numbers, last, "right") > np.searchsorted(numbers, first, "left")
        return IdSet.of(self.spans["record_id"].filter(pa.array(has_one)))


def find_holdings(
    state: DatasetState, users: IdSet, records: IdSet = NO_IDS, *, despite_damage: bool = False
) -> Holdings:
    """Search all versions for some users, of whom every id is given, and for some records.

    A record that one snapshot gives to a user counts as theirs in every snapshot that has its id.

    :param despite_damage: count a version whose ledger is damaged as unknown, so that an opt-out can be recorded
    """
    found = search_versions(state, state.manifests, users, records, despite_damage=despite_damage)
    if not users or not state.newest or state.newest.mode == "append":
        return found
    with_ids = [item for item in state.manifests if item.version in state.snapshots_with_ids]
    named = _find_in_snapshot_owners(state, users)
    theirs = found.records_in_any(item.version for item in with_ids) | IdSet.of(named["record_id"])
    # Only a version that lacks some of them can hold one under other owners.
    others = [item for item in with_ids if len(found.records_in(item.version)) < len(theirs)]
    followed = search_versions(state, others, NO_IDS, theirs, despite_damage=despite_damage)
    spans = _join_spans(found, followed)
    named = named.filter(pa.array(IdSet.of(spans["record_id"]).holds(named["record_id"])))
    return replace(found, owned=pa.concat_tables([found.owned, named]), spans=spans)


def _find_in_snapshot_owners(state: DatasetState, users: IdSet) -> pa.Table:
    """Return the pairs of `OWNED` that a snapshot's source has named, also on a record that it did not keep."""
    by_reading = {OwnerReading.of(item.options): item for item in state.manifests}
    finders = [_OwnerFinder(state, manifest, users, may_be_older=True) for manifest in by_reading.values()]
    pairs = [OWNED.empty_table()]
    for batch in state.stream_snapshot_owners():
        for finder in finders:
            rows, found = finder.find_among(batch["owner"])
            pairs.append(pa.table([batch["record_id"].take(rows), found], schema=OWNED))
    return pa.concat_tables(pairs)


def _join_spans(found: Holdings, followed: Holdings) -> pa.Table:
    """Return the spans of what was found, with one more for each version in which a record was only followed."""
    spans = [found.spans]
    for version in followed.versions:
        if more := followed.records_in(version) - found.records_in(version):
            spans.append(
                _with_number(_with_number(pa.table({"record_id": more.array}), "first", version), "last", version)
            )
    return pa.concat_tables(spans)


def search_versions(
    state: DatasetState, manifests: Sequence[Manifest], users: IdSet, records: IdSet, *, despite_damage: bool = False
) -> Holdings:
    """Search some versions by their own owners. In append mode they start from the first, or from a whole ledger."""
    if not (users or records):
        manifests = []
    may_be_older = _carries_older_keys(state)
    owned, closed_spans, unknown = OWNED.empty_table(), [], []
    held, previous = SPANS.empty_table().drop_columns("last"), 0  # what the version at hand holds, and since when
    for manifest, batches, is_whole in scan_ledgers(state, manifests, len(users) + len(records), despite_damage):
        if not is_whole:
            unknown.append(manifest.version)
        finder = _OwnerFinder(state, manifest, users, may_be_older)
        present, withdrawn, pairs = _find_matches(batches, finder, records)
        if len(pairs):
            owned = _without_repeats(pa.concat_tables([owned, pairs])) if len(owned) else pairs
        is_snapshot = manifest.mode == "replace"
        has_left = ~present.holds(held["record_id"]) if is_snapshot else withdrawn.holds(held["record_id"])
        if has_left.any():
            closed_spans.append(_with_number(held.filter(has_left), "last", previous))
            held = held.filter(~has_left)
        if arrived := present - IdSet(as_texts(held["record_id"])):
            new = _with_number(pa.table({"record_id": arrived.array}), "first", manifest.version)
            held = pa.concat_tables([held, new]).combine_chunks()
        previous = manifest.version
    spans = pa.concat_tables([*closed_spans, _with_number(held, "last", previous)])
    return Holdings(users, owned, spans, [manifest.version for manifest in manifests], unknown)


def _find_matches(
    batches: Iterable[pa.RecordBatch], finder: _OwnerFinder, records: IdSet
) -> tuple[IdSet, IdSet, pa.Table]:
    """Return the matching records that ledger rows hold, those that they withdraw, and the pairs of `OWNED`."""

    def match(batch: pa.RecordBatch) -> tuple[pa.RecordBatch, pa.RecordBatch]:
        rows, users = finder.find(batch)
        # Every withdrawal counts, since its row need not name an owner who was learnt afterwards.
        is_withdrawn = np.array(batch["withdrawn"])
        is_match, is_held = records.holds(batch["record_id"]) | is_withdrawn, ~is_withdrawn[rows]
        is_match[rows] = True
        pairs = pa.record_batch([batch["record_id"].take(rows[is_held]), users[is_held]], schema=OWNED)
        return batch.select(["record_id", "withdrawn"]).filter(pa.array(is_match)), pairs

    if not (found := list(in_order(match, batches))):
        return NO_IDS, NO_IDS, OWNED.empty_table()
    matches, pairs = (pa.Table.from_batches(side) for side in zip(*found, strict=True))
    ids, is_withdrawn = as_texts(matches["record_id"]), matches["withdrawn"].combine_chunks()
    return IdSet(ids.filter(pc.invert(is_withdrawn))), IdSet(ids.filter(is_withdrawn)), pairs


def _without_repeats(rows: pa.Table) -> pa.Table:
    return rows.group_by(rows.column_names, use_threads=False).aggregate([]).cast(rows.schema)


def _with_number(rows: pa.Table, name: str, number: int) -> pa.Table:
    return rows.append_column(name, pa.repeat(number, len(rows)))


@dataclass(frozen=True)
class Counts:
    """How many records each of some users has in one version. A user who is exempt in it has none."""

    users: pa.Array
    records: np.ndarray
    is_exempt: np.ndarray  # and would otherwise have some

    @property
    def most(self) -> int:
        """The most records of one of them."""
        return int(self.records.max(initial=0))


def count_by_user(
    state: DatasetState, manifests: Sequence[Manifest], ids: IdSet, aliases: Aliases, *, despite_damage: bool = False
) -> Iterator[tuple[Manifest, Counts | None]]:
    """Yield each version with the counts of the users who have these ids, or with None if its owners are unknown."""
    resolved = aliases.resolve(ids.array)
    users = IdSet.of(resolved).array
    user_of_id, may_be_older = find_rows(resolved, users), _carries_older_keys(state)
    held, counts = [OWNED.empty_table()], np.zeros(len(users), np.int64)  # of the version at hand
    for manifest, batches, is_whole in scan_ledgers(state, manifests, len(ids), despite_damage):
        if manifest.mode == "replace":
            counts = np.zeros_like(counts)
        finder = _OwnerFinder(state, manifest, ids, may_be_older)
        for batch in batches:
            # A row on a record that was released before takes the place of the earlier one.
            is_replacing = pc.or_(batch["withdrawn"], batch["released_in"].is_valid())
            if len(replaced := batch["record_id"].filter(is_replacing)):
                staying = pa.concat_tables(held).filter(~pc.field("record_id").isin(replaced))
                held, counts = [staying], np.bincount(staying["user"].to_numpy(), minlength=len(users))
            rows, found = finder.find(batch)
            pairs = _without_repeats(pa.table({"row": rows, "user": user_of_id[found].astype(np.int32)}))
            pairs = pairs.filter(pc.invert(batch["withdrawn"].take(pairs["row"].combine_chunks())))
            counts = counts + np.bincount(pairs["user"].to_numpy(), minlength=len(users))
            if manifest.mode == "append":
                record_ids = batch["record_id"].take(pairs["row"].combine_chunks())
                held.append(pa.table([record_ids, pairs["user"]], schema=OWNED))
        exempt = IdSet.of(aliases.resolve(as_texts(read_exempt(state.dataset, manifest))))
        is_exempt = exempt.holds(users) & (counts > 0)
        yield manifest, Counts(users, np.where(is_exempt, 0, counts), is_exempt) if is_whole else None


def _carries_older_keys(state: DatasetState) -> bool:
    """Tell whether any version may hold keys of an earlier release, as append versions copy each other's rows."""
    return any(item.mode == "append" and has_older_keys(item) for item in state.manifests)


class _OwnerFinder:
    """Finds some users among the owners in one version's ledger, however that version read and matched its ids."""

    def __init__(self, state: DatasetState, manifest: Manifest, users: IdSet, may_be_older: bool) -> None:
        reading, rules = OwnerReading.of(manifest.options), state.id_rules
        has_current_keys = not (may_be_older or (manifest.ledger and has_older_keys(manifest)))
        self._is_comparable = has_current_keys and rules == IdRules(reading.is_exact)
        self._looser_rules = rules._replace(is_exact=reading.is_exact and rules.is_exact)
        # The version may have been read with a pattern that kept only a part of each id.
        cut_rows, parts = read_by_pattern(users.array, reading.pattern, rules)
        stored_as = self._make_comparable(pa.concat_arrays([users.array, parts]))
        rows = np.append(np.arange(len(users)), cut_rows).astype(np.int32)
        self._stored_as, self._rows = stored_as.drop_null(), rows[np.array(stored_as.is_valid(), np.bool_)]

    def find(self, batch: pa.RecordBatch) -> tuple[np.ndarray, np.ndarray]:
        """Return, for each owner entry that is one of the users, its row in the batch and its row in `users`."""
        entries, users = self.find_among(batch["owners"].flatten())
        ends = pc.list_value_length(batch["owners"]).fill_null(0).to_numpy().cumsum()
        return np.searchsorted(ends, entries, "right"), users

    def find_among(self, owners: pa.Array) -> tuple[np.ndarray, np.ndarray]:
        """Return the place of each of these owners who is one of the users, and their row in `users`."""
        found = find_rows(self._make_comparable(owners if len(self._stored_as) else owners[:0]), self._stored_as)
        entries = np.flatnonzero(found >= 0)
        return entries, self._rows[found[entries]]

    def _make_comparable(self, keys: pa.Array) -> pa.Array:
        return keys if self._is_comparable else match_again(keys, self._looser_rules, "the ledger")
