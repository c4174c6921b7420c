"""Prices on users, which bound the optimum from above and tell cheap records from dear ones.

For any prices y >= 0, a selection holds at most `sum room(u) y(u) + sum copies(k) max(0, 1 - cost(k))`
records, where cost(k) adds up the prices of k's owners: each kept record counts
`1 <= cost + max(0, 1 - cost)`, and the costs of all kept records add up to at most `sum room(u) y(u)`.
The bound is evaluated in integers, so no rounding in the search for good prices can make it wrong.
"""

from __future__ import annotations

import numpy as np

from contribution_bounding.engine.compiled import Array, kernel
from contribution_bounding.engine.optimal.packing import Packing

UNIT = 1 << 30  # the price 1
PRICE_STEP = 0.25


def in_units(prices: Array) -> Array:
    return np.array(np.rint(np.clip(np.nan_to_num(prices), 0, 1) * UNIT), np.int64)


def bound_terms(packing: Packing, prices: Array) -> tuple[Array, Array]:
    """The terms of the bound, in units: one for each kind, and one for each user."""
    profits = np.maximum(0, UNIT - packing.graph.sum_over_owners(prices))
    return profits * packing.copies, prices * packing.room


def find_prices(packing: Packing, steps: int) -> tuple[Array, Array]:
    """Prices in units, and the fractional amount of each kind that the relaxed problem takes."""
    graph = packing.graph
    amounts, prices = _descend(graph.offsets, graph.owners, packing.copies, packing.room, steps)
    return in_units(prices), amounts


@kernel
def _descend(offsets: Array, owners: Array, copies: Array, room: Array, steps: int) -> tuple[Array, Array]:
    """The primal-dual method of Chambolle and Pock with diagonal steps, averaged over its last quarter."""
    amounts, prices = np.zeros(len(copies)), np.full(len(room), 0.5)
    demand, most = np.zeros(len(room)), np.zeros(len(room))
    for kind in range(len(copies)):
        for entry in range(offsets[kind], offsets[kind + 1]):
            most[owners[entry]] += copies[kind]
    mean_amounts, mean_prices, averaged = np.zeros(len(copies)), np.zeros(len(room)), (steps + 3) // 4
    for step in range(steps):
        weight = 1 / averaged if step >= steps - averaged else 0.0
        for kind in range(len(copies)):
            profit = 1.0
            for entry in range(offsets[kind], offsets[kind + 1]):
                profit -= prices[owners[entry]]
            if profit <= 0 and amounts[kind] == 0:
                continue
            move = profit * copies[kind] / (PRICE_STEP * (offsets[kind + 1] - offsets[kind]))
            amount = min(copies[kind], max(0.0, amounts[kind] + move))
            for entry in range(offsets[kind], offsets[kind + 1]):
                demand[owners[entry]] += 2 * amount - amounts[kind]
            amounts[kind] = amount
            mean_amounts[kind] += weight * amount
        for user in range(len(room)):
            prices[user] = max(0.0, prices[user] + PRICE_STEP * (demand[user] - room[user]) / most[user])
            mean_prices[user] += weight * prices[user]
            demand[user] = 0
    return mean_amounts, mean_prices
