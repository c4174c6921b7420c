"""Spend a fixed amount of work on a packing: prices and search everywhere, then HiGHS where a gap is left."""

from __future__ import annotations

import numpy as np

from contribution_bounding.engine.compiled import Array
from contribution_bounding.engine.hypergraph import group_by
from contribution_bounding.engine.optimal.packing import Packing
from contribution_bounding.engine.optimal.prices import UNIT, bound_terms, find_prices
from contribution_bounding.engine.optimal.search import improve

# Work is counted in visits to an owner entry. Small problems are limited by passes, large ones by work.
PRICE_PASSES, PRICE_WORK, FEWEST_PRICE_PASSES = 400, 900_000_000, 40
SEARCH_PASSES, SEARCH_WORK = 1000, 2_000_000_000
EXACT_WORK, EXACT_CALL_WORK = 800_000_000, 100_000
MOST_EXACT_USERS, MOST_EXACT_ENTRIES = 20_000, 300_000
INTEGRAL_STEP_WORK = 50  # for each entry; a step may be a round of cuts or a dive


def solve(packing: Packing) -> tuple[Array, int]:
    """How many to take of each kind, and a bound on the total."""
    entries = len(packing.graph.owners)
    prices, amounts = find_prices(packing, min(PRICE_PASSES, max(FEWEST_PRICE_PASSES, PRICE_WORK // entries)))

    # Components share no user, so each one's bound may be rounded down on its own.
    of_kind, of_user = packing.components()
    bounds = np.zeros(int(of_user.max()) + 1, np.int64)
    for components, terms in zip((of_kind, of_user), bound_terms(packing, prices), strict=True):
        np.add.at(bounds, components, terms)
    bounds //= UNIT
    taken = _round_and_search(packing, prices, amounts, int(bounds.sum()))

    offsets, members = group_by(of_kind, np.arange(len(taken), dtype=np.int32), len(bounds))
    gaps = np.flatnonzero(np.add.reduceat(taken[members], offsets[:-1]) < bounds)
    small = gaps[np.bincount(of_user)[gaps] <= MOST_EXACT_USERS]
    work = EXACT_WORK
    for component in small[np.argsort(np.diff(offsets)[small], kind="stable")]:
        if work <= 0:
            break
        kinds = members[offsets[component] : offsets[component + 1]]
        part, _ = packing.part(kinds)
        if len(part.graph.owners) <= MOST_EXACT_ENTRIES:
            taken[kinds], bounds[component], work = _close_gap(part, taken[kinds], int(bounds[component]), work)
    return taken, int(bounds.sum())


def _round_and_search(packing: Packing, prices: Array, amounts: Array, bound: int) -> Array:
    costs = packing.graph.sum_over_owners(prices)
    whole = np.floor(amounts + 1e-6)
    taken = packing.fill(np.lexsort((costs, -np.round(amounts / packing.copies, 3))), whole)
    return improve(packing, taken, costs, min(SEARCH_WORK, SEARCH_PASSES * len(packing.graph.owners)), bound)


def _close_gap(packing: Packing, taken: Array, bound: int, work: int) -> tuple[Array, int, int]:
    """Better amounts, a better bound, and the work that is left."""
    from contribution_bounding.engine.optimal import exact  # HiGHS is loaded only where it is needed

    entries = len(packing.graph.owners)
    iterations, relaxed = exact.solve_relaxed(packing, max(1, work // entries))
    work -= EXACT_CALL_WORK + iterations * entries
    if relaxed is None:
        return taken, bound, work
    prices, amounts = relaxed
    price_bound = sum(int(terms.sum()) for terms in bound_terms(packing, prices))
    bound = min(bound, price_bound // UNIT)
    if taken.sum() < bound:
        taken = max(taken, _round_and_search(packing, prices, amounts, bound), key=np.sum)
    found = int(taken.sum())
    if found == bound or work <= 0:
        return taken, bound, work

    # Taking a record that costs more than 1 lowers the bound by the excess, so a better selection avoids dear ones.
    excess = packing.graph.sum_over_owners(prices) - UNIT
    kinds = np.flatnonzero((excess <= price_bound - (found + 1) * UNIT) | (taken > 0))
    core, _ = packing.part(kinds)
    step_work = INTEGRAL_STEP_WORK * len(core.graph.owners)
    core_amounts, core_bound, steps = exact.solve_integral(core, taken[kinds], max(1, work // step_work))
    amounts = np.zeros(len(taken), np.int32)
    amounts[kinds] = core_amounts
    taken = max(taken, packing.fill(np.arange(len(taken)), amounts), key=np.sum)
    if core_bound is not None and core_bound >= taken.sum():
        bound = min(bound, core_bound)
    return taken, bound, work - EXACT_CALL_WORK - steps * step_work
