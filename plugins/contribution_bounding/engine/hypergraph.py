"""Records and their owners as flat arrays."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from contribution_bounding.engine.compiled import Array, kernel, prefetch


@dataclass(frozen=True)
class Hypergraph:
    """Record r belongs to the distinct users `owners[offsets[r]:offsets[r + 1]]`."""

    offsets: Array  # int64
    owners: Array  # int32
    user_count: int
    ranks: Array | None = None  # int64, beside `owners`: that owner's rank for that record, lowest first

    @classmethod
    def from_links(
        cls, records: Array, users: Array, record_count: int, user_count: int, ranks: Array | None = None
    ) -> Hypergraph:
        """Build from (record, user) pairs in any order. A repeated pair counts once, with its best rank."""
        if ranks is None:
            offsets, owners = group_by(records, users, record_count)
            return cls(offsets, owners[_drop_repeats(offsets, owners, user_count)], user_count)
        best_first = np.argsort(ranks).astype(np.int32)
        offsets, links = group_by(records[best_first], best_first, record_count)
        links = links[_drop_repeats(offsets, users[links], user_count)]
        return cls(offsets, users[links], user_count, ranks[links])

    @property
    def record_count(self) -> int:
        return len(self.offsets) - 1

    @property
    def sizes(self) -> Array:
        """The number of owners of each record."""
        return np.diff(self.offsets)

    @cached_property
    def degrees(self) -> Array:
        """The number of records of each user."""
        return count_values(self.owners, self.user_count)

    def contributions(self, chosen: Array) -> Array:
        """The number of each user's records for which `chosen` is true."""
        return _count_owners(self.offsets, self.owners, chosen, self.user_count)

    def sum_over_owners(self, values: Array) -> Array:
        """For each record, the sum of its owners' integer `values`."""
        return _sum_over_owners(self.offsets, self.owners, values.astype(np.int64, copy=False))

    def take(self, records: Array, counted: Array | None = None) -> Hypergraph:
        """These records in this order, without ranks, and with only the owners marked in `counted`."""
        counted = np.ones(self.user_count, np.bool_) if counted is None else counted
        offsets, owners = _take(self.offsets, self.owners, records.astype(np.int32, copy=False), counted)
        return Hypergraph(offsets, owners, self.user_count)

    def emptied(self, records: Array) -> Hypergraph:
        """The same numbering, with no owners for the records marked in `records`."""
        stays = np.repeat(~records, self.sizes)
        offsets = np.concatenate([[0], np.cumsum(np.where(records, 0, self.sizes))])
        ranks = None if self.ranks is None else self.ranks[stays]
        return Hypergraph(offsets, self.owners[stays], self.user_count, ranks)

    def entry_records(self) -> Array:
        """Beside `owners`: the record of each entry."""
        return np.repeat(np.arange(self.record_count, dtype=np.int32), self.sizes)

    def by_user(self) -> tuple[Array, Array]:
        """Offsets and records: user u owns `records[offsets[u]:offsets[u + 1]]`, in rising order."""
        return group_by(self.owners, self.entry_records(), self.user_count)


@kernel
def count_values(values: Array, limit: int) -> Array:
    """Like `numpy.bincount`, which would first copy all values to 64 bits."""
    counts = np.zeros(limit, np.int32)
    for value in values:
        counts[value] += 1
    return counts


@kernel
def group_by(keys: Array, values: Array, key_count: int) -> tuple[Array, Array]:
    """A stable counting sort: offsets by key, and the values in that arrangement."""
    offsets = np.zeros(key_count + 2, np.int64)
    for key in keys:
        offsets[key + 2] += 1
    for key in range(2, len(offsets)):
        offsets[key] += offsets[key - 1]
    grouped = np.empty(len(values), np.int32)
    for index in range(len(keys)):
        grouped[offsets[keys[index] + 1]] = values[index]
        offsets[keys[index] + 1] += 1
    return offsets[:-1], grouped


@kernel
def _drop_repeats(offsets: Array, owners: Array, user_count: int) -> Array:
    """Mark the first entry of each owner in each record, and shrink `offsets` to those."""
    first = np.empty(len(owners), np.bool_)
    last_record = np.full(user_count, -1, np.int32)
    start = kept = 0
    for record in range(len(offsets) - 1):
        for entry in range(start, offsets[record + 1]):
            first[entry] = last_record[owners[entry]] != record
            last_record[owners[entry]] = record
            kept += first[entry]
        start = offsets[record + 1]
        offsets[record + 1] = kept
    return first


@kernel
def _count_owners(offsets: Array, owners: Array, chosen: Array, user_count: int) -> Array:
    counts = np.zeros(user_count, np.int32)
    for record in range(len(chosen)):
        if chosen[record]:
            for entry in range(offsets[record], offsets[record + 1]):
                counts[owners[entry]] += 1
    return counts


@kernel
def _sum_over_owners(offsets: Array, owners: Array, values: Array) -> Array:
    sums = np.zeros(len(offsets) - 1, np.int64)
    for record in range(len(sums)):
        for entry in range(offsets[record], offsets[record + 1]):
            sums[record] += values[owners[entry]]
    return sums


@kernel
def _take(offsets: Array, owners: Array, records: Array, counted: Array) -> tuple[Array, Array]:
    new_offsets = np.zeros(len(records) + 1, np.int64)
    new_owners = np.empty(len(owners) + 1, np.int32)  # pages that stay untouched cost no memory
    size = 0
    for index in range(len(records)):
        if index + 32 < len(records):
            prefetch(offsets, records[index + 32])
            prefetch(owners, offsets[records[index + 16]])
        for entry in range(offsets[records[index]], offsets[records[index] + 1]):
            new_owners[size] = owners[entry]
            size += counted[owners[entry]]
        new_offsets[index + 1] = size
    return new_offsets, new_owners[:size]
