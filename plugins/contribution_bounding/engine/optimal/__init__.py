"""The order `optimal`: the records of a largest selection first.

- The upper bound is valid whatever the heuristics do.
- Effort is limited by work done, never by the clock, and nothing depends on how the input was numbered.
- The selection is never smaller than that of `least_contested`.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from contribution_bounding.engine import orders
from contribution_bounding.engine.compiled import Array
from contribution_bounding.engine.hypergraph import Hypergraph
from contribution_bounding.engine.optimal.packing import Packing
from contribution_bounding.engine.optimal.reductions import KEPT, UNDECIDED, reduce
from contribution_bounding.engine.optimal.strategy import solve
from contribution_bounding.engine.rounds import under_shared_order


def largest_first(
    graph: Hypergraph, capacities: Array, order: Array, sort_users: Callable[[Array], Array]
) -> tuple[Array, int]:
    """Rearrange `order`, and bound the size of any selection from it.

    `sort_users` gives a permutation of the users passed to it that depends on their ids alone.
    """
    arranged = graph.take(order, graph.degrees > capacities)
    fates, room, contested = reduce(arranged, capacities)
    chosen = fates == KEPT
    upper_bound = int(chosen.sum())
    undecided = np.flatnonzero(fates == UNDECIDED)
    if len(undecided):
        users = np.flatnonzero(contested)
        users = users[sort_users(users)]
        remainder = arranged.take(undecided, contested)
        del arranged
        packing, kinds = Packing.merge(remainder, users, room)
        taken, bound = solve(packing)
        chosen[undecided] = packing.choose_records(kinds, taken)
        upper_bound += bound

    if chosen.sum() == upper_bound:
        return order[chosen], upper_bound  # no other record can fit, so the rounds need not try them
    rival = orders.by_score(order, orders.contest_scores(graph, capacities))
    rival_chosen = under_shared_order(graph, capacities, rival).kept_in[order] > 0
    chosen = max(chosen, rival_chosen, key=np.count_nonzero)
    return np.concatenate([order[chosen], order[~chosen]]), upper_bound
