"""Prices on users, which bound the optimum from above and tell cheap records from dear ones.

For any prices y >= 0, a selection is worth at most `sum room(u) y(u) + sum copies(k) max(0, value(k) - cost(k))`,
where cost(k) adds up the prices of k's owners: each kept record counts `value <= cost + max(0, value - cost)`,
and the costs of all kept records add up to at most `sum room(u) y(u)`.
The bound is evaluated in integers, so no rounding in the search for good prices can make it wrong.
"""

from __future__ import annotations

import numpy as np

from contribution_bounding.engine.compiled import Array, kernel
from contribution_bounding.engine.optimal.packing import Packing
from contribution_bounding.engine.optimal.weights import UNIT

PRICE_STEP = 0.25


def in_units(prices: Array) -> Array:
    """Clip prices to between 0 and 1, and return them as whole units, of which `UNIT` make 1."""
    return np.array(np.rint(np.clip(np.nan_to_num(prices), 0, 1) * UNIT), np.int64)


def losses(packing: Packing, prices: Array) -> Array:
    """Return by how much each kind costs more than it is worth."""
    excess: Array = packing.graph.sum_over_owners(prices) - packing.values
    return excess


def bound_terms(packing: Packing, prices: Array) -> tuple[Array, Array]:
    """Return the terms of the bound, in units: one for each kind, and one for each user."""
    return np.maximum(0, -losses(packing, prices)) * packing.copies, prices * packing.room


def find_prices(packing: Packing, steps: int) -> tuple[Array, Array]:
    """Return prices in units, and the fractional amount of each kind that the relaxed problem takes.

    The primal-dual method of Chambolle and Pock with diagonal steps, averaged over its last quarter.
    """
    graph, copies, room = packing.graph, packing.copies, packing.room
    typical = packing.values.mean()  # the steps suit values near 1
    values, amounts, prices = packing.values / typical, np.zeros(len(copies)), np.full(len(room), 0.5)
    most = np.maximum(1, np.bincount(graph.owners, np.repeat(copies, graph.sizes), len(room)))
    mean_amounts, mean_prices, averaged = np.zeros(len(copies)), np.zeros(len(room)), (steps + 3) // 4
    for step in range(steps):
        share, demand = 1 / averaged if step >= steps - averaged else 0.0, np.zeros(len(room))
        _move_amounts(graph.offsets, graph.owners, copies, values, prices, amounts, demand, share, mean_amounts)
        prices = np.maximum(0.0, prices + PRICE_STEP * (demand - room) / most)
        mean_prices += share * prices
    return in_units(mean_prices * (typical / UNIT)), mean_amounts


@kernel
def _move_amounts(
    offsets: Array,
    owners: Array,
    copies: Array,
    values: Array,
    prices: Array,
    amounts: Array,
    demand: Array,
    share: float,
    mean_amounts: Array,
) -> None:
    for kind in range(len(copies)):
        profit = values[kind]
        for entry in range(offsets[kind], offsets[kind + 1]):
            profit -= prices[owners[entry]]
        if profit <= 0 and amounts[kind] == 0:
            continue
        amount = amounts[kind] + profit * copies[kind] / (PRICE_STEP * (offsets[kind + 1] - offsets[kind]))
        amount = 0.0 if amount < 0 else copies[kind] if amount > copies[kind] else amount
        for entry in range(offsets[kind], offsets[kind + 1]):
            demand[owners[entry]] += 2 * amount - amounts[kind]
        amounts[kind] = amount
        mean_amounts[kind] += share * amount
