"""The order `optimal`: the records of a largest selection first, or of a heaviest one.

- The upper bound is valid whatever the heuristics do.
- Effort is limited by work done, never by the clock, and nothing depends on how the input was numbered.
- The selection is never smaller than that of `least_contested`, or lighter than that of the order by weight.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from contribution_bounding.engine import orders
from contribution_bounding.engine.compiled import Array
from contribution_bounding.engine.hypergraph import Hypergraph
from contribution_bounding.engine.optimal.packing import Packing
from contribution_bounding.engine.optimal.reductions import reduce
from contribution_bounding.engine.optimal.strategy import solve
from contribution_bounding.engine.optimal.weights import total
from contribution_bounding.engine.rounds import under_shared_order

SortUsers = Callable[[Array], Array]  # gives a permutation of the users passed to it that depends on their ids alone


def largest_first(graph: Hypergraph, capacities: Array, order: Array, sort_users: SortUsers) -> tuple[Array, int]:
    """Return `order` with the largest selection found first, and an upper bound on the size of any selection.

    If that selection is proven largest, the other records are left out of the order.
    """
    chosen, gap = choose(graph, capacities, order, sort_users)
    upper_bound = int(chosen.sum()) + round(gap)
    if not gap:
        return order[chosen[order]], upper_bound  # no other record can fit, so the rounds need not try them
    rival = orders.by_score(order, orders.contest_scores(graph, capacities))
    chosen = max(chosen, under_shared_order(graph, capacities, rival).kept_in > 0, key=np.count_nonzero)
    return _first(order, chosen), upper_bound


def heaviest_first(
    graph: Hypergraph, capacities: Array, order: Array, sort_users: SortUsers, weights: Array
) -> tuple[Array, float]:
    """Return `order` with the heaviest selection found first, and an upper bound on the weight of any selection.

    Weightless records take what room is left.
    """
    order = orders.by_weight(order, weights)
    weighty = graph if weights.all() else graph.emptied(weights == 0)
    chosen, gap = choose(weighty, capacities, order[weights[order] > 0], sort_users, weights)
    upper_bound = total(weights[chosen]) + gap
    if gap:
        rival = under_shared_order(graph, capacities, order).kept_in > 0
        chosen = max(chosen, rival, key=lambda flags: total(weights[flags]))
    return _first(order, chosen), upper_bound


def choose(
    graph: Hypergraph,
    capacities: Array,
    order: Array,
    sort_users: SortUsers,
    weights: Array | None = None,
    sweeps: bool = True,
) -> tuple[Array, float]:
    """Return a flag for each chosen record, and the most by which another selection from `order` can be better."""
    chosen, left = reduce(graph, capacities, order, weights, sweeps)
    if not len(left.records):
        return chosen, 0
    users = np.flatnonzero(left.graph.degrees)
    weights = None if weights is None else weights[left.records]
    packing, kinds = Packing.merge(left.graph, users[sort_users(users)], left.room, weights)
    taken, bound = solve(packing)
    chosen[left.records] = flags = packing.choose_records(kinds, taken)
    if weights is None or packing.scale.is_exact:
        return chosen, (bound - packing.value_of(taken)) * packing.scale.weight_of_unit
    return chosen, max(0.0, bound * packing.scale.weight_of_unit - total(weights[flags]))


def _first(order: Array, chosen: Array) -> Array:
    """Move the chosen records to the front of `order`, and keep the order otherwise."""
    return np.concatenate([order[flags := chosen[order]], order[~flags]])
