"""Algorithm 1 of Cohen-Addad, Epasto, Lee and Zadimoghaddam (arXiv 2507.23432).

Whatever the order:
- no user owns more kept records than their capacity;
- without a round limit, every record left out has an owner who is full;
- the work is linear in the number of owner entries, up to the logarithm of a heap or a sort.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from contribution_bounding.engine.compiled import Array
from contribution_bounding.engine.hypergraph import Hypergraph, count_values, group_by
from contribution_bounding.engine.proposals import run_proposals
from contribution_bounding.engine.slots import run_slots


@dataclass(frozen=True)
class Rounds:
    """The outcome of the rounds: which round kept each record, and how the rounds ended."""

    kept_in: Array  # for each record the round that kept it, or 0
    hit_limit: bool = False  # records were still eligible after the last round allowed
    deadlock_round: int | None = None  # the first round that fell back on the shared order

    def kept_per_round(self) -> list[int]:
        """Return how many records each round kept, starting with round 1."""
        return list(map(int, count_values(self.kept_in, int(self.kept_in.max(initial=0)) + 1)[1:]))

    def limited_to(self, max_rounds: int | None) -> Rounds:
        """Return the state after `max_rounds`. No round depends on a later one, so later ones are just undone."""
        if max_rounds is None or int(self.kept_in.max(initial=0)) <= max_rounds:
            return self
        deadlock = self.deadlock_round if (self.deadlock_round or 0) <= max_rounds else None
        return Rounds(np.where(self.kept_in <= max_rounds, self.kept_in, 0), True, deadlock)


def under_shared_order(graph: Hypergraph, capacities: Array, order: Array) -> Rounds:
    """Run all rounds, with every user preferring records as in `order`. Records not in `order` are never kept."""
    # A user with room for all their records proposes them all at once and never holds one up.
    contested = graph.degrees > capacities
    arranged = graph.take(order, contested)
    slots = np.where(contested, capacities, 0).astype(np.int64)
    kept_in = np.zeros(graph.record_count, np.int32)
    kept_in[order] = run_slots(arranged.offsets, arranged.owners, slots)
    return Rounds(kept_in)


def under_own_preferences(graph: Hypergraph, capacities: Array, order: Array) -> Rounds:
    """Run all rounds, with each user following their own ranks. `order` breaks ties, and ends a deadlock."""
    assert graph.ranks is not None
    position = np.zeros(graph.record_count, np.int32)
    position[order] = np.arange(len(order), dtype=np.int32)
    records = graph.entry_records()
    entries = np.lexsort((position[records], graph.ranks))
    list_offsets, lists = group_by(graph.owners[entries], records[entries], graph.user_count)

    eligible = np.zeros(graph.record_count, np.bool_)
    eligible[order] = True
    eligible &= graph.sum_over_owners(capacities == 0) == 0
    room = np.minimum(capacities, graph.degrees).astype(np.int64)
    kept_in = run_proposals(graph.offsets, graph.owners.copy(), list_offsets, lists, room, eligible)
    if not eligible.any():
        return Rounds(kept_in)

    finished = int(kept_in.max())
    later = under_shared_order(graph, room, order[eligible[order]]).kept_in
    return Rounds(np.where(later > 0, later + finished, kept_in), deadlock_round=finished + 1)
