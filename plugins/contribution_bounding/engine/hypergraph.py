"""Records and their owners as flat arrays."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from contribution_bounding.engine.compiled import Array, kernel, prefetch
from contribution_bounding.runtime.threads import in_order, in_slices, slices

FEW_OWNERS = 16  # up to here, comparing a record's owners with each other is faster than looking them up


@dataclass(frozen=True)
class Hypergraph:
    """Records and their owners: record r belongs to the distinct users `owners[offsets[r]:offsets[r + 1]]`."""

    offsets: Array  # int64
    owners: Array  # int32
    user_count: int
    ranks: Array | None = None  # int64, beside `owners`: that owner's rank for that record, lowest first

    @classmethod
    def from_lists(cls, counts: Array, users: Array, user_count: int) -> Hypergraph:
        """Build a graph in which record r has the next `counts[r]` of `users`.

        A repeated user counts once. The array `users` is taken over and changed in place.
        """
        offsets = np.zeros(len(counts) + 1, np.int64)
        _drop_repeats(counts.astype(np.int32, copy=False), users, np.zeros(user_count, np.int32), offsets)
        return cls(offsets, users[: offsets[-1]], user_count)

    @classmethod
    def from_links(
        cls, records: Array, users: Array, record_count: int, user_count: int, ranks: Array | None = None
    ) -> Hypergraph:
        """Build from (record, user) pairs in any order. A repeated pair counts once, with its best rank."""
        if ranks is None:
            offsets, owners = group_by(records, users, record_count)
            return cls.from_lists(np.diff(offsets), owners, user_count)
        best_first = np.argsort(ranks)
        pairs = (records.astype(np.int64) << 32 | users)[best_first]
        links = best_first[np.unique(pairs, return_index=True)[1]]
        return cls(offsets_of(count_values(records[links], record_count)), users[links], user_count, ranks[links])

    @property
    def record_count(self) -> int:
        """The number of records, including those without owners."""
        return len(self.offsets) - 1

    @property
    def sizes(self) -> Array:
        """The number of owners of each record."""
        sizes: Array = np.empty(self.record_count, np.int32)
        np.subtract(self.offsets[1:], self.offsets[:-1], out=sizes, casting="unsafe")
        return sizes

    @cached_property
    def degrees(self) -> Array:
        """The number of records of each user."""
        return count_values(self.owners, self.user_count)

    def contributions(self, chosen: Array) -> Array:
        """Count each user's records for which `chosen` is true."""
        return self.take(np.flatnonzero(chosen)).degrees

    def sum_over_owners(self, values: Array) -> Array:
        """Return for each record the sum of its owners' integer `values`."""
        values, sums = values.astype(np.int64, copy=False), np.zeros(self.record_count, np.int64)
        in_slices(len(sums), lambda start, stop: _add_up(self.offsets[start:], self.owners, values, sums[start:stop]))
        return sums

    def take(self, records: Array, counted: Array | None = None) -> Hypergraph:
        """Return a graph of these distinct records in this order, without ranks.

        If `counted` is given, only the owners that it flags are included.
        """
        flags = as_bits(np.ones(self.user_count, np.bool_) if counted is None else counted)
        offsets = np.zeros(len(records) + 1, np.int64)
        owners = np.empty(len(self.owners), np.int32)  # pages that stay untouched cost no memory

        def gather(ends: tuple[int, int]) -> tuple[Array, Array]:
            some = records[slice(*ends)].astype(np.int32, copy=False)
            starts, stops = np.empty((2, len(some)), np.int64)
            found = np.empty(_locate(self.offsets, some, starts, stops) + 1, np.int32)
            _copy_owners(self.owners, flags, starts, stops, found)
            return stops, found[: stops[-1]]

        for (start, stop), (ends, found) in zip(
            slices(len(records)), in_order(gather, slices(len(records))), strict=True
        ):
            np.add(ends, offsets[start], out=offsets[start + 1 : stop + 1])
            owners[offsets[start] : offsets[stop]] = found
        return Hypergraph(offsets, owners[: offsets[-1]], self.user_count)

    def emptied(self, records: Array) -> Hypergraph:
        """Return a graph with the same numbering, in which the records flagged in `records` have no owners."""
        stays = np.repeat(~records, self.sizes)
        ranks = None if self.ranks is None else self.ranks[stays]
        return Hypergraph(offsets_of(np.where(records, 0, self.sizes)), self.owners[stays], self.user_count, ranks)

    def without_users(self, users: Array) -> Hypergraph:
        """Return a graph with the same numbering, in which the users flagged in `users` own nothing."""
        stays = ~users[self.owners]
        ranks = None if self.ranks is None else self.ranks[stays]
        return Hypergraph(offsets_of(self.sum_over_owners(~users)), self.owners[stays], self.user_count, ranks)

    def entry_records(self) -> Array:
        """Return the number of the record that each item of `owners` belongs to."""
        return np.repeat(np.arange(self.record_count, dtype=np.int32), self.sizes)

    def by_user(self) -> tuple[Array, Array]:
        """Return offsets and records such that user u owns `records[offsets[u]:offsets[u + 1]]`, in rising order."""
        return group_by(self.owners, self.entry_records(), self.user_count)


def as_bits(flags: Array) -> Array:
    """Pack flags into bits, so that a flag for every user fits the processor's cache.

    Flag u is bit `u & 7` of byte `u >> 3`.
    """
    return np.packbits(flags, bitorder="little")


def offsets_of(counts: Array) -> Array:
    """Return where each of a series of lists with these lengths starts, followed by where the last one ends."""
    offsets = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=offsets[1:])
    return offsets


def count_values(values: Array, limit: int) -> Array:
    """Count each value below `limit`, like `numpy.bincount`, which would first copy all values to 64 bits."""
    counts = np.zeros(limit, np.int32)
    _count(values.astype(np.int32, copy=False), counts)
    return counts


def group_by(keys: Array, values: Array, key_count: int) -> tuple[Array, Array]:
    """Sort `values` by their keys with a stable counting sort. Return each key's offset, and the sorted values."""
    offsets, grouped = offsets_of(count_values(keys, key_count)), np.empty(len(values), np.int32)
    _scatter(keys, values, offsets.copy(), grouped)
    return offsets, grouped


@kernel
def _count(values: Array, counts: Array) -> None:
    for index in range(len(values)):
        if index + 32 < len(values):
            prefetch(counts, values[index + 32])
        counts[values[index]] += 1


@kernel
def _scatter(keys: Array, values: Array, places: Array, grouped: Array) -> None:
    for index in range(len(keys)):
        grouped[places[keys[index]]] = values[index]
        places[keys[index]] += 1


@kernel
def _drop_repeats(counts: Array, users: Array, last_seen: Array, offsets: Array) -> None:
    """Move the first entry of each user in each record to the front of `users`."""
    start = size = 0
    for record in range(len(counts)):
        for entry in range(start, start + counts[record]):
            user, is_new = users[entry], True
            if counts[record] <= FEW_OWNERS:
                for earlier in range(offsets[record], size):
                    is_new &= users[earlier] != user
            else:
                is_new = last_seen[user] != record + 1
                last_seen[user] = record + 1
            users[size] = user
            size += is_new
        start += counts[record]
        offsets[record + 1] = size


@kernel
def _add_up(offsets: Array, owners: Array, values: Array, sums: Array) -> None:
    for record in range(len(sums)):
        for entry in range(offsets[record], offsets[record + 1]):
            sums[record] += values[owners[entry]]


@kernel
def _locate(offsets: Array, records: Array, starts: Array, stops: Array) -> int:
    entries = 0
    for index in range(len(records)):
        if index + 32 < len(records):
            prefetch(offsets, records[index + 32])
        starts[index], stops[index] = offsets[records[index]], offsets[records[index] + 1]
        entries += stops[index] - starts[index]
    return entries


@kernel
def _copy_owners(owners: Array, counted: Array, starts: Array, stops: Array, found: Array) -> None:
    """Copy each record's counted owners to `found`. Afterwards `stops` holds where each record ends in `found`."""
    size = 0
    for index in range(len(starts)):
        if index + 16 < len(starts):
            prefetch(owners, starts[index + 16])
        for entry in range(starts[index], stops[index]):
            found[size] = owners[entry]
            size += counted[owners[entry] >> 3] >> (owners[entry] & 7) & 1
        stops[index] = size
