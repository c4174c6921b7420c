"""Spend a fixed amount of work on a packing: prices and search everywhere, then HiGHS where a gap is left."""

from __future__ import annotations

from typing import Any

import numpy as np

from contribution_bounding.engine.compiled import Array
from contribution_bounding.engine.hypergraph import group_by
from contribution_bounding.engine.optimal.packing import Packing
from contribution_bounding.engine.optimal.prices import bound_terms, find_prices, losses
from contribution_bounding.engine.optimal.search import improve
from contribution_bounding.engine.optimal.weights import TOLERANCE

# Work is counted in visits to an owner entry. Small problems are limited by passes, large ones by work.
PRICE_PASSES, PRICE_WORK, FEWEST_PRICE_PASSES = 400, 900_000_000, 40
SEARCH_PASSES, SEARCH_WORK = 1000, 2_000_000_000
EXACT_WORK, EXACT_CALL_WORK = 800_000_000, 100_000
MOST_EXACT_USERS, MOST_EXACT_ENTRIES = 20_000, 300_000
INTEGRAL_STEP_WORK = 50  # for each entry; a step may be a round of cuts or a dive
WEIGHTED_EFFORT = 2  # weights leave more to HiGHS, since fewer records can stand in for each other


def solve(packing: Packing) -> tuple[Array, int]:
    """Return how many copies to take of each kind, and an upper bound on the value of any choice, in units."""
    entries = len(packing.graph.owners)
    prices, amounts = find_prices(packing, min(PRICE_PASSES, max(FEWEST_PRICE_PASSES, PRICE_WORK // entries)))

    # Components share no user, so each one's bound may be rounded down on its own.
    of_kind, of_user = packing.components()
    bounds = np.zeros(int(of_user.max()) + 1, np.int64)
    for components, terms in zip((of_kind, of_user), bound_terms(packing, prices), strict=True):
        np.add.at(bounds, components, terms)
    bounds -= bounds % packing.scale.grain
    taken = _round_and_search(packing, prices, amounts, int(bounds.sum()))

    offsets, members = group_by(of_kind, np.arange(len(taken), dtype=np.int32), len(bounds))
    found = np.add.reduceat((taken * packing.values)[members], offsets[:-1])
    gaps = np.flatnonzero(found < _enough(packing, bounds))
    small = gaps[np.bincount(of_user)[gaps] <= MOST_EXACT_USERS]
    work = EXACT_WORK * (WEIGHTED_EFFORT if packing.is_weighted else 1)
    for component in small[np.argsort(np.diff(offsets)[small], kind="stable")]:
        if work <= 0:
            break
        kinds = members[offsets[component] : offsets[component + 1]]
        part = packing.part(kinds)
        if len(part.graph.owners) <= MOST_EXACT_ENTRIES:
            taken[kinds], bounds[component], work = _close_gap(part, taken[kinds], int(bounds[component]), work)
    return taken, int(bounds.sum())


def _enough(packing: Packing, bound: Any) -> Any:
    """Return the value that counts as meeting a bound."""
    return bound if packing.scale.is_exact else bound - bound // round(2 / TOLERANCE)


def _round_and_search(packing: Packing, prices: Array, amounts: Array, bound: int) -> Array:
    """Round fractional amounts to a feasible choice, and improve it by local search."""
    excess = losses(packing, prices)
    whole = np.floor(amounts + 1e-6)
    taken = packing.fill(np.lexsort((excess, -np.round(amounts / packing.copies, 3))), whole)
    work = min(SEARCH_WORK, SEARCH_PASSES * len(packing.graph.owners))
    return improve(packing, taken, excess, work, _enough(packing, bound))


def _close_gap(packing: Packing, taken: Array, bound: int, work: int) -> tuple[Array, int, int]:
    """Run HiGHS on one component. Return amounts and a bound that are no worse, and the work that is left."""
    from contribution_bounding.engine.optimal import exact  # HiGHS is loaded only where it is needed

    entries, grain = len(packing.graph.owners), packing.scale.grain
    iterations, relaxed = exact.solve_relaxed(packing, max(1, work // entries))
    work -= EXACT_CALL_WORK + iterations * entries
    if relaxed is None:
        return taken, bound, work
    prices, amounts = relaxed
    price_bound = sum(int(terms.sum()) for terms in bound_terms(packing, prices))
    bound = min(bound, price_bound - price_bound % grain)
    if packing.value_of(taken) < _enough(packing, bound):
        taken = max(taken, _round_and_search(packing, prices, amounts, bound), key=packing.value_of)
    found = packing.value_of(taken)
    if found >= _enough(packing, bound) or work <= 0:
        return taken, bound, work

    # Taking a record at a loss lowers the bound by that much, so a better selection avoids dear ones.
    kinds = np.flatnonzero((losses(packing, prices) <= price_bound - found - grain) | (taken > 0))
    core = packing.part(kinds)
    # With weights few amounts are tied, so the fractional ones form a dense system that each step must solve again.
    fractional = int((np.abs(amounts - np.rint(amounts)) > 1e-6).sum()) if packing.is_weighted else 0
    step_work = INTEGRAL_STEP_WORK * (len(core.graph.owners) + fractional**2 // 4)
    core_amounts, core_bound, steps = exact.solve_integral(core, taken[kinds], max(1, work // step_work))
    amounts = np.zeros(len(taken), np.int32)
    amounts[kinds] = core_amounts
    taken = max(taken, packing.fill(np.arange(len(taken)), amounts), key=packing.value_of)
    if core_bound is not None and core_bound >= packing.value_of(taken):
        bound = min(bound, core_bound)
    return taken, bound, work - EXACT_CALL_WORK - steps * step_work
