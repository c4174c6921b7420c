"""The epsilon of many people, each over their own runs. `losses` says why none is too low.

A person's profile is a row of numbers: for each run, the place in a list of what it cost them, with 0 for nothing.
Three bounds are sound, and the lowest counts: the sum of the stated epsilons, Chernoff's bound, and the convolution
of the losses. Only the last is tight, and only it takes time.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .losses import ORDERS, TAIL, Cost, Losses, find_range, losses_of

PEOPLE_AT_ONCE, VALUES_AT_ONCE = 100_000, 2**18
POINTS, POINTS_PER_RUN = 2048, 16
FEW, POINTS_FOR_FEW = 64, 2**15  # a few profiles can have a finer grid
WIDEST = 1200  # beyond which exp() overflows; it means an epsilon of thousands
MARGIN, DECIMALS = 1.001, 4  # so that a figure is not below that of a library with a coarser grid either
NOTHING = Cost(0, None, 0, 0, 0, 0)


def compose(profiles: np.ndarray, costs: Sequence[Cost], delta: float, *, tight_above: float = 0) -> np.ndarray:
    """Return an epsilon for each profile, which is infinite where there is none. `costs` starts with `NOTHING`.

    :param tight_above: an epsilon that is surely below this may be given loosely, though never above it
    """
    epsilons = np.zeros(len(profiles))
    for start in range(0, len(profiles) if profiles.size else 0, PEOPLE_AT_ONCE):
        rows = np.ascontiguousarray(np.sort(profiles[start : start + PEOPLE_AT_ONCE], axis=1))
        as_bytes = rows.view(f"V{rows.itemsize * rows.shape[1]}").ravel()
        _, first, places = np.unique(as_bytes, return_index=True, return_inverse=True)
        epsilons[start : start + len(rows)] = _compose_distinct(rows[first], costs, delta, tight_above)[places]
    return epsilons


def find_highest(profiles: np.ndarray, costs: Sequence[Cost], delta: float) -> tuple[float, int]:
    """Return the highest finite epsilon, and how many profiles have none."""
    loose = compose(profiles, costs, delta, tight_above=math.inf)
    at_least = _highest_finite(compose(profiles[np.argsort(np.nan_to_num(loose, posinf=0))[-FEW:]], costs, delta))
    epsilons = compose(profiles[loose > at_least], costs, delta, tight_above=at_least)
    return max(at_least, _highest_finite(epsilons)), int(np.isinf(epsilons).sum())


def _highest_finite(epsilons: np.ndarray) -> float:
    return float(epsilons[np.isfinite(epsilons)].max(initial=0))


def _compose_distinct(rows: np.ndarray, costs: Sequence[Cost], delta: float, tight_above: float) -> np.ndarray:
    has_cost = rows > 0
    starts = np.append(0, has_cost.sum(axis=1).cumsum())
    uses = sparse.csr_matrix((np.ones(starts[-1]), rows[has_cost], starts), (len(rows), len(costs)))
    stated, stated_delta = (uses @ np.array([(cost.epsilon, cost.delta) for cost in costs], float)).T
    summed = np.where(stated_delta <= delta, _round_up(stated - 1e-12), math.inf)

    used = set(np.flatnonzero(np.bincount(uses.indices)).tolist())
    used_costs = [cost if number in used else NOTHING for number, cost in enumerate(costs)]
    epsilons = np.zeros(len(rows))
    for is_blanked in (False, True):  # neighbours differ in either direction
        losses, moments = zip(*(losses_of(cost, is_blanked) for cost in used_costs), strict=True)
        log_moments = (uses @ np.reshape(moments, (len(costs), -1))).reshape(len(rows), 2, -1)
        left = delta - TAIL - uses @ np.array([item.infinite for item in losses])
        bounds = _bound_by_moments(log_moments[:, 0], left)
        is_open = (left > 0) & (np.minimum(_round_up(bounds * MARGIN), summed) > tight_above)
        tight = _Convolution(losses, rows[is_open], *find_range(log_moments[is_open]), left[is_open]).find_epsilons()
        bounds[is_open] = np.minimum(bounds[is_open], tight)
        epsilons = np.maximum(epsilons, bounds)
    lowest: np.ndarray = np.minimum(_round_up(epsilons * MARGIN), summed) + 0.0  # which turns -0.0 into 0.0
    return lowest


def _bound_by_moments(log_moments: np.ndarray, deltas: np.ndarray) -> np.ndarray:
    """Use that max(0, 1 - exp(-x)) is at most exp(order * x) * order^order / (order + 1)^(order + 1)."""
    with np.errstate(divide="ignore"):
        log_deltas = np.log(np.maximum(deltas, 0))[:, None]
    bounds: np.ndarray = ((log_moments - log_deltas - np.log1p(ORDERS)) / ORDERS - np.log1p(1 / ORDERS)).min(axis=1)
    return bounds


@dataclass(frozen=True)
class _Convolution:
    """Sorted profiles, with the range of each one's loss and the delta that is left for it."""

    losses: Sequence[Losses]
    rows: np.ndarray
    lows: np.ndarray
    highs: np.ndarray
    deltas: np.ndarray

    def find_epsilons(self) -> np.ndarray:
        """Return the epsilons. Profiles whose ranges are about as wide share a grid."""
        epsilons, runs = np.full(len(self.rows), math.inf), np.count_nonzero(self.rows, axis=1)
        least = max(POINTS_FOR_FEW if len(self.rows) <= FEW else POINTS, POINTS_PER_RUN * runs.max(initial=0))
        size = 2 ** math.ceil(math.log2(least))
        # The grid moves each run's loss by less than one point, so the circle has that much room at either end.
        spacings = 2 ** np.ceil(np.log2(np.maximum(self.highs - self.lows, 1e-9) / (size - 2 * runs - 2)))
        for spacing in np.unique(spacings[spacings * size <= WIDEST]):
            chosen = np.flatnonzero(spacings == spacing)
            spectra = {number: self.losses[number].spectrum(spacing, size) for number in np.unique(self.rows[chosen])}
            for some in np.array_split(chosen, math.ceil(len(chosen) * size / VALUES_AT_ONCE)):
                product = np.ones((len(some), size // 2 + 1), complex)
                for row, numbers in zip(product, self.rows[some], strict=True):
                    for number in numbers[numbers > 0].tolist():
                        row *= spectra[number]
                firsts = np.floor(self.lows[some] / spacing).astype(np.int64) - runs[some]
                places = (firsts[:, None] + np.arange(size)) & (size - 1)
                chances = np.take_along_axis(np.fft.irfft(product, size), places, axis=1)
                epsilons[some] = firsts * spacing + _solve(np.maximum(chances, 0), spacing, self.deltas[some])
        return epsilons


def _solve(chances: np.ndarray, spacing: float, deltas: np.ndarray) -> np.ndarray:
    """Return for each row the least epsilon at its delta, for the losses 0, `spacing`, and so on."""
    middle = chances.shape[1] * spacing / 2
    scale = np.exp(np.arange(chances.shape[1]) * spacing - middle)[::-1]
    p_above, q_above = chances[:, ::-1].cumsum(axis=1), (chances[:, ::-1] / scale).cumsum(axis=1)
    is_too_low = p_above - scale * q_above > deltas[:, None]
    is_too_low[:, -1] = True
    rows, last_enough = np.arange(len(chances)), is_too_low.argmax(axis=1) - 1
    # Between two points, delta is linear in exp(epsilon).
    epsilons: np.ndarray = middle + np.log((p_above[rows, last_enough] - deltas) / q_above[rows, last_enough])
    return epsilons


def _round_up(numbers: np.ndarray) -> np.ndarray:
    rounded: np.ndarray = np.ceil(numbers * 10**DECIMALS) / 10**DECIMALS
    return rounded
