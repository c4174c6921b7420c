"""What one run costs one person, as a privacy loss distribution.

A registry needs thousands of these compositions, and needs them in the provider too, beside which dp-accounting cannot
be installed. So this is that library's method in NumPy, and the trainer's tests hold it against the library.

Why no result is too low. For two worlds P and Q, the loss is log(P / Q), and delta(epsilon) is the mean under P of
max(0, 1 - exp(epsilon - loss)). That is convex in exp(-loss), and losses add up over steps and runs. So delta can only
rise through each thing that is done here:

- Mass is moved to the two nearest points of a grid, in shares that keep the mean of exp(-loss). This is "connect the
  dots" (Doroshenko et al., arXiv 2207.04380).
- Mass that is cut off counts as an infinite loss, and so does an allowance for rounding.
- A circular convolution is wide enough, by Chernoff's bound, that at most `TAIL` wraps around, which counts likewise.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

TAIL = 1e-16
ROUNDING_PER_STEP = 4e-16  # of delta, by which the FFT that composes the steps may be too low
ORDERS = np.geomspace(0.005, 1e6, 44)  # of the moments that Chernoff's bound tries
STEP_BINS, DEVIATIONS, RUN_POINTS, MOST_POINTS = 3000, 10, 4096, 2**21
POINTS_PER_DEVIATION = 16  # of one step's loss, whose variance the grid then raises by less than a thousandth


class Cost(NamedTuple):
    """One run, for a person with so many records in it. Without `noise`, only its epsilon and delta are known."""

    records: int
    noise: float | None
    rate: float
    steps: int
    epsilon: float  # that holds for this person at `delta`; infinite if none was stated
    delta: float


class Losses(NamedTuple):
    """The values that a privacy loss takes, the chance of each, and the chance that it is infinite."""

    values: np.ndarray
    chances: np.ndarray
    infinite: float

    def on_grid(self, spacing: float) -> tuple[np.ndarray, np.ndarray]:
        """Return multiples of `spacing`, which may repeat, and the chance of each."""
        below = np.floor(self.values / spacing)
        share_above = np.clip(np.expm1(below * spacing - self.values) / math.expm1(-spacing), 0, 1)
        points = np.concatenate([below, below + 1]).astype(np.int64)
        return points, np.concatenate([self.chances * (1 - share_above), self.chances * share_above])

    def rounded(self, spacing: float) -> Losses:
        """Return the distribution on a grid."""
        points, chances = self.on_grid(spacing)
        distinct, places = np.unique(points, return_inverse=True)
        return Losses(distinct * spacing, np.bincount(places, chances), self.infinite)

    def spectrum(self, spacing: float, size: int) -> np.ndarray:
        """Return the Fourier transform on a circle of so many points."""
        points, chances = self.on_grid(spacing)
        return np.fft.rfft(np.bincount(points % size, chances, size))

    def log_moments(self) -> np.ndarray:
        """Return log E[exp(order * loss)] for each of `ORDERS`, and in a second row the same for minus the loss."""
        is_possible = self.chances > 0
        exponents = np.multiply.outer([ORDERS, -ORDERS], self.values[is_possible]) + np.log(self.chances[is_possible])
        largest = exponents.max(axis=-1, keepdims=True)
        moments: np.ndarray = largest[..., 0] + np.log(np.exp(np.maximum(exponents - largest, -700)).sum(axis=-1))
        return moments


def find_range(log_moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the values below and above which a loss with these moments has at most the chance `TAIL`."""
    bounds = ((log_moments - math.log(TAIL)) / ORDERS).min(axis=-1)
    return -bounds[..., 1], bounds[..., 0]


@lru_cache(maxsize=1024)
def losses_of(cost: Cost, is_blanked: bool) -> tuple[Losses, np.ndarray]:
    """Return a run's loss with its moments. `is_blanked` says whether P is the world without the person's contents."""
    if cost.noise is None:  # the worst that an (epsilon, delta) mechanism can be
        values = np.array([-cost.epsilon, cost.epsilon])
        losses = Losses(values, special.expit(values), cost.delta)
    else:
        losses = _repeat(_lose_in_one_step(cost.records, cost.noise, cost.rate, is_blanked), cost.steps)
        losses = losses.rounded(max(np.ptp(losses.values), 1e-12) / RUN_POINTS)
    return losses, losses.log_moments()


def _lose_in_one_step(records: int, noise: float, rate: float, is_blanked: bool) -> Losses:
    """The person's records shift the noisy sum by Binomial(records, rate) clipping norms, or if blanked by nothing."""
    counts = np.arange(records + 1)
    log_weights = special.xlogy(counts, rate) + special.xlog1py(records - counts, -rate)
    log_weights -= math.log(records + 1) + special.betaln(counts + 1, records - counts + 1)
    is_likely = log_weights > math.log(TAIL / (records + 1)) - 20
    shifts, log_weights = counts[is_likely] / noise, log_weights[is_likely]

    # The loss grows with the outcome, so within a bin of outcomes it lies between its values at the edges.
    first, last = (0, 0) if is_blanked else (shifts[0], shifts[-1])
    edges = np.linspace(first - DEVIATIONS, last + DEVIATIONS, STEP_BINS + 1)
    values = special.logsumexp(log_weights + shifts * (edges[:, None] - shifts / 2), axis=1)
    p, q = np.exp(log_weights) @ _normal_between(edges - shifts[:, None]), _normal_between(edges)
    if is_blanked:
        values, p, q = -values[::-1], q[::-1], p[::-1]
    with np.errstate(all="ignore"):
        above = (p - np.exp(np.log(q) + values[:-1])) / -np.expm1(-np.diff(values))
    above = np.clip(np.nan_to_num(above, nan=1), 0, p)
    return Losses(values, np.append(p - above, 0) + np.append(0, above), ROUNDING_PER_STEP)


def _normal_between(edges: np.ndarray) -> np.ndarray:
    """Return the standard normal's chance of each bin, exactly in both tails."""
    from_below, from_above = np.diff(special.ndtr(edges)), -np.diff(special.ndtr(-edges))
    chances: np.ndarray = np.where(edges[..., 1:] < 0, from_below, from_above)
    return chances


def _repeat(step: Losses, steps: int) -> Losses:
    if steps == 1:
        return step
    deviation = math.sqrt(step.chances @ (step.values - step.chances @ step.values) ** 2)
    low, high = find_range(steps * step.log_moments())
    spacing = max(deviation / POINTS_PER_DEVIATION, float(high - low) / MOST_POINTS, 1e-9)
    low, high = find_range(steps * step.rounded(spacing).log_moments())
    first, size = math.floor(low / spacing), 2 ** math.ceil(math.log2((high - low) / spacing + 2))
    chances = np.maximum(np.roll(np.fft.irfft(step.spectrum(spacing, size) ** steps, size), -first), 0)
    # The far tail is only the FFT's noise, which would loosen every bound by moments.
    cut = steps * ROUNDING_PER_STEP / 4
    chances = chances[chances[::-1].cumsum()[::-1] > cut]
    return Losses((first + np.arange(len(chances))) * spacing, chances, steps * step.infinite + TAIL + cut)


def as_group(epsilon: float, delta: float, users: int) -> tuple[float, float]:
    """Return what a guarantee for one user gives a person with the records of several, by group privacy."""
    growth = sum(math.exp(min(user * epsilon, 100)) for user in range(users))
    return users * epsilon, min(1, growth * delta)
