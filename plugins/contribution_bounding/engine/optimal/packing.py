"""What the reductions leave, as an integer program: take copies of each kind of record within each user's room."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from contribution_bounding.engine.compiled import Array, helper, kernel
from contribution_bounding.engine.hashing import hash_texts
from contribution_bounding.engine.hypergraph import Hypergraph, group_by
from contribution_bounding.engine.optimal.weights import UNIT, Scale, as_values


@dataclass(frozen=True)
class Packing:
    """An integer program over kinds of record, where records of one kind have the same contested owners and value."""

    graph: Hypergraph  # one record for each kind: a non-empty set of contested owners, with a value
    copies: Array  # the most that can be taken of each kind
    room: Array
    values: Array  # of one copy, in units
    scale: Scale
    is_weighted: bool = False

    @classmethod
    def merge(cls, records: Hypergraph, users: Array, room: Array, weights: Array | None) -> tuple[Packing, Array]:
        """Merge records into kinds. Return the packing, and each record's kind or -1 if it cannot matter.

        User `users[i]` becomes number i. Heavier records must come first.
        """
        numbers = np.zeros(records.user_count, np.int32)
        numbers[users] = np.arange(len(users), dtype=np.int32)
        list_offsets, lists = group_by(numbers[records.owners], records.entry_records(), len(users))
        listed_users = np.repeat(np.arange(len(users), dtype=np.int32), np.diff(list_offsets))
        offsets, sorted_owners = group_by(lists, listed_users, records.record_count)
        by_owners = np.argsort(hash_texts(sorted_owners.view(np.uint8), offsets * 4, 0), kind="stable")
        firsts = np.arange(len(by_owners))
        _join_same_owners(offsets, sorted_owners, by_owners, firsts)

        is_first = firsts == np.arange(len(firsts))
        kinds = (np.cumsum(is_first, dtype=np.int32) - 1)[firsts]
        graph = Hypergraph(offsets, sorted_owners, len(users)).take(np.flatnonzero(is_first))
        least_room = np.minimum.reduceat(room[users][graph.owners], graph.offsets[:-1])
        copies = np.minimum(np.bincount(kinds), least_room).astype(np.int32)
        packing = cls(graph, copies, room[users], np.full(len(copies), UNIT), Scale())
        if weights is None:
            return packing, kinds

        # Of records with the same owners, only as many as fit can matter, and those are the heaviest.
        fitting = np.flatnonzero(packing.choose_records(kinds, copies))
        values, scale = as_values(weights[fitting])
        pairs = kinds[fitting].astype(np.int64) << 32 | UNIT - values
        _, one_of_each, split, counts = np.unique(pairs, return_index=True, return_inverse=True, return_counts=True)
        kinds = np.full(len(kinds), -1, np.int32)
        kinds[fitting] = split
        graph = Hypergraph(offsets, sorted_owners, len(users)).take(fitting[one_of_each])
        return cls(graph, counts.astype(np.int32), packing.room, values[one_of_each], scale, True), kinds

    def value_of(self, taken: Array) -> int:
        """Return the value, in units, of taking `taken[k]` copies of each kind k."""
        return int(self.values @ taken)

    def choose_records(self, kinds: Array, taken: Array) -> Array:
        """Flag the first `taken[k]` records of each kind k."""
        chosen = np.empty(len(kinds), np.bool_)
        _mark_first_of_each_kind(kinds, np.append(taken, 0), chosen)
        return chosen

    def part(self, kinds: Array) -> Packing:
        """Return the packing of these kinds alone, with their owners renumbered."""
        graph = self.graph.take(kinds)
        users, owners = np.unique(graph.owners, return_inverse=True)
        graph = Hypergraph(graph.offsets, owners.astype(np.int32), len(users))
        return replace(self, graph=graph, copies=self.copies[kinds], room=self.room[users], values=self.values[kinds])

    def components(self) -> tuple[Array, Array]:
        """Return the number of the connected component of each kind, and of each user."""
        roots = np.arange(self.graph.user_count)
        _find_roots(self.graph.offsets, self.graph.owners, roots)
        of_user = (np.cumsum(roots == np.arange(len(roots)), dtype=np.int32) - 1)[roots]
        return of_user[self.graph.owners[self.graph.offsets[:-1]]], of_user

    def fill(self, preference: Array, start: Array) -> Array:
        """Return a full, feasible choice: as much of `start` as fits, then the rest, both in the order `preference`."""
        taken, room = np.zeros(len(self.copies), np.int32), self.room.copy()
        for limits in (np.minimum(start, self.copies).astype(np.int32), self.copies):
            _fill(self.graph.offsets, self.graph.owners, limits, room, preference, taken)
        return taken


@kernel
def _join_same_owners(offsets: Array, owners: Array, by_hash: Array, firsts: Array) -> None:
    """Point each record in `firsts` at the first record with the same owners.

    A hash collision can only leave two equal kinds unmerged, which is still a correct program.
    """
    for index in range(1, len(by_hash)):
        this, last = by_hash[index], by_hash[index - 1]
        size, same = offsets[this + 1] - offsets[this], 0
        if size == offsets[last + 1] - offsets[last]:
            while same < size and owners[offsets[this] + same] == owners[offsets[last] + same]:
                same += 1
        if same == size:
            firsts[this] = firsts[last]


@kernel
def _mark_first_of_each_kind(kinds: Array, wanted: Array, chosen: Array) -> None:
    for record in range(len(kinds)):
        chosen[record] = wanted[kinds[record]] > 0
        wanted[kinds[record]] -= 1


@kernel
def _find_roots(offsets: Array, owners: Array, parents: Array) -> None:
    for kind in range(len(offsets) - 1):
        for entry in range(offsets[kind] + 1, offsets[kind + 1]):
            one, other = _root(parents, owners[entry - 1]), _root(parents, owners[entry])
            if one < other:
                parents[other] = one
            else:
                parents[one] = other
    for user in range(len(parents)):
        parents[user] = parents[parents[user]]  # a parent has a lower number, so it is already done


@helper
def _root(parents: Array, user: int) -> int:
    while parents[user] != user:
        parents[user] = parents[parents[user]]
        user = parents[user]
    return user


@kernel
def _fill(offsets: Array, owners: Array, limits: Array, room: Array, preference: Array, taken: Array) -> None:
    for index in range(len(preference)):
        kind = preference[index]
        more = limits[kind] - taken[kind]
        for entry in range(offsets[kind], offsets[kind + 1]):
            more = room[owners[entry]] if room[owners[entry]] < more else more
        if more > 0:
            taken[kind] += more
            for entry in range(offsets[kind], offsets[kind + 1]):
                room[owners[entry]] -= more
