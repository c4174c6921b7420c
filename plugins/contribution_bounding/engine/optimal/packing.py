"""What the reductions leave, as an integer program: take copies of each kind of record within each user's room."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from contribution_bounding.engine.compiled import Array, kernel
from contribution_bounding.engine.hashing import hash_texts
from contribution_bounding.engine.hypergraph import Hypergraph, group_by


@dataclass(frozen=True)
class Packing:
    graph: Hypergraph  # one record for each kind: a distinct, non-empty set of contested owners
    copies: Array  # the most that can be taken of each kind
    room: Array

    @classmethod
    def merge(cls, records: Hypergraph, users: Array, room: Array) -> tuple[Packing, Array]:
        """The packing in which user `users[i]` is number i, and the kind of each record."""
        numbers = np.zeros(records.user_count, np.int32)
        numbers[users] = np.arange(len(users), dtype=np.int32)
        list_offsets, lists = group_by(numbers[records.owners], records.entry_records(), len(users))
        listed_users = np.repeat(np.arange(len(users), dtype=np.int32), np.diff(list_offsets))
        offsets, sorted_owners = group_by(lists, listed_users, records.record_count)
        by_owners = np.argsort(hash_texts(sorted_owners.view(np.uint8), offsets * 4, 0), kind="stable")
        firsts = _first_with_same_owners(offsets, sorted_owners, by_owners)

        is_first = firsts == np.arange(len(firsts))
        kinds = (np.cumsum(is_first, dtype=np.int32) - 1)[firsts]
        graph = Hypergraph(offsets, sorted_owners, len(users)).take(np.flatnonzero(is_first))
        least_room = np.minimum.reduceat(room[users][graph.owners], graph.offsets[:-1])
        return cls(graph, np.minimum(np.bincount(kinds), least_room).astype(np.int32), room[users]), kinds

    def choose_records(self, kinds: Array, taken: Array) -> Array:
        """Flag the first `taken[k]` records of each kind k."""
        return _first_of_each_kind(kinds, taken.copy())

    def part(self, kinds: Array) -> tuple[Packing, Array]:
        """The packing of these kinds alone, and the users that it has."""
        graph = self.graph.take(kinds)
        users, owners = np.unique(graph.owners, return_inverse=True)
        renumbered = Hypergraph(graph.offsets, owners.astype(np.int32), len(users))
        return Packing(renumbered, self.copies[kinds], self.room[users]), users

    def components(self) -> tuple[Array, Array]:
        """The number of the connected component of each kind, and of each user."""
        roots = _component_roots(self.graph.offsets, self.graph.owners, self.graph.user_count)
        of_user = (np.cumsum(roots == np.arange(len(roots)), dtype=np.int32) - 1)[roots]
        return of_user[self.graph.owners[self.graph.offsets[:-1]]], of_user

    def fill(self, preference: Array, start: Array) -> Array:
        """A full, feasible choice: as much of `start` as fits, then the rest, both in this order of kinds."""
        graph = self.graph
        return _fill(graph.offsets, graph.owners, self.copies, self.room.copy(), preference, start.astype(np.int32))


@kernel
def _first_with_same_owners(offsets: Array, owners: Array, by_hash: Array) -> Array:
    """A hash collision can only leave two equal kinds unmerged, which is still a correct program."""
    firsts = np.arange(len(by_hash))
    for index in range(1, len(by_hash)):
        this, last = by_hash[index], by_hash[index - 1]
        size, same = offsets[this + 1] - offsets[this], 0
        if size == offsets[last + 1] - offsets[last]:
            while same < size and owners[offsets[this] + same] == owners[offsets[last] + same]:
                same += 1
        if same == size:
            firsts[this] = firsts[last]
    return firsts


@kernel
def _first_of_each_kind(kinds: Array, wanted: Array) -> Array:
    chosen = np.empty(len(kinds), np.bool_)
    for record in range(len(kinds)):
        chosen[record] = wanted[kinds[record]] > 0
        wanted[kinds[record]] -= 1
    return chosen


@kernel
def _component_roots(offsets: Array, owners: Array, user_count: int) -> Array:
    parents = np.arange(user_count)
    for kind in range(len(offsets) - 1):
        for entry in range(offsets[kind] + 1, offsets[kind + 1]):
            one, other = _root(parents, owners[entry - 1]), _root(parents, owners[entry])
            parents[max(one, other)] = min(one, other)
    for user in range(user_count):
        parents[user] = parents[parents[user]]  # a parent has a lower number, so it is already done
    return parents


@kernel
def _root(parents: Array, user: int) -> int:
    while parents[user] != user:
        parents[user] = parents[parents[user]]
        user = parents[user]
    return user


@kernel
def _fill(offsets: Array, owners: Array, copies: Array, room: Array, preference: Array, start: Array) -> Array:
    taken = np.zeros(len(copies), np.int32)
    for limits in (start, copies):
        for kind in preference:
            more = min(limits[kind], copies[kind]) - taken[kind]
            for entry in range(offsets[kind], offsets[kind + 1]):
                more = min(more, room[owners[entry]])
            if more > 0:
                taken[kind] += more
                for entry in range(offsets[kind], offsets[kind + 1]):
                    room[owners[entry]] -= more
    return taken
