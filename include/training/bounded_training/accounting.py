"""User-level accounting for DP-SGD with Poisson sampling, under zero-out adjacency.

A user with b records has Binomial(b, q) of them in a batch, each clipped to norm 1, so one step is a mixture of
Gaussians with sensitivities 0..b. Every approximation here rounds epsilon up and noise up.
"""

from __future__ import annotations

import functools
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dp_accounting import NeighboringRelation, dp_event
from dp_accounting.pld import PLDAccountant
from scipy import optimize, stats

from bounded_training.errors import TrainingError, require_number

MOST_CAPACITY, MOST_STEPS = 1024, 10_000_000
LEAST_NOISE, MOST_NOISE = 0.2, 1_000_000
LEAST_DELTA, MOST_DELTA = 1e-12, 0.1
LEAST_TARGET, MOST_TARGET = 0.01, 100
# A shift of this many standard deviations means an epsilon of about a thousand.
MOST_SHIFT = 45
LOG_TAIL = -50  # where dp-accounting cuts a distribution off, counting the rest against us
STEP_POINTS, TOTAL_POINTS = 8000, 1_000_000
DECIMALS = 4
ROUNDING_PER_STEP = 4e-16  # of delta, by which the FFT that composes the steps may be too low


@dataclass(frozen=True)
class Mechanism:
    """All that the privacy of one training run depends on."""

    capacity: int
    noise_multiplier: float
    sample_rate: float
    steps: int

    def __post_init__(self) -> None:
        require_number("capacity", self.capacity, 1, MOST_CAPACITY, whole=True)
        require_number("noise_multiplier", self.noise_multiplier, LEAST_NOISE, MOST_NOISE)
        require_number("sample_rate", self.sample_rate, 1e-9, 1)
        require_number("steps", self.steps, 1, MOST_STEPS, whole=True)

    @property
    def shift(self) -> float:
        """How far a user moves the whole run on average, in standard deviations of its noise."""
        return self.capacity * self.sample_rate * math.sqrt(self.steps) / self.noise_multiplier

    def step_event(self) -> Any:
        """Describe one step to dp-accounting."""
        if self.capacity == 1:  # the same distribution, computed 20 times faster
            return dp_event.PoissonSampledDpEvent(self.sample_rate, dp_event.GaussianDpEvent(self.noise_multiplier))
        counts = np.arange(self.capacity + 1)
        weights = stats.binom.pmf(counts, self.capacity, self.sample_rate)
        return dp_event.MixtureOfGaussiansDpEvent(self.noise_multiplier, counts.tolist(), weights.tolist())

    def grid(self) -> float:
        """Return a grid that is fine beside one step's loss, yet quick to compute on. Any grid gives an upper bound."""
        counts, noise = np.arange(self.capacity + 1), self.noise_multiplier
        log_weights = stats.binom.logpmf(counts, self.capacity, self.sample_rate)
        likely = log_weights > LOG_TAIL
        farthest = (counts[likely] + noise * np.sqrt(2 * (log_weights[likely] - LOG_TAIL))).max()
        largest_loss = float((log_weights + counts * (2 * farthest - counts) / (2 * noise**2)).max())
        return max(min(self.shift / math.sqrt(self.steps) / 8, 2e-3), largest_loss / STEP_POINTS, 1e-7)


def composed_epsilon(mechanisms: Sequence[Mechanism], delta: float) -> float:
    """Return the user-level epsilon of all these runs together."""
    require_number("delta", delta, LEAST_DELTA, MOST_DELTA)
    epsilon = _composed(tuple(mechanisms), delta)
    if not math.isfinite(epsilon):
        raise TrainingError("These settings protect nobody: epsilon is beyond computing. Add noise, or raise delta.")
    return epsilon


def epsilon_for(*, capacity: int, noise_multiplier: float, sample_rate: float, steps: int, delta: float) -> float:
    """Return the user-level epsilon, never too low, of DP-SGD in which no user has more than `capacity` records."""
    return composed_epsilon([Mechanism(capacity, noise_multiplier, sample_rate, steps)], delta)


def noise_for(*, capacity: int, epsilon: float, sample_rate: float, steps: int, delta: float) -> float:
    """Return a noise multiplier, within about 0.1% of the least, for which `epsilon_for` is at most `epsilon`."""
    require_number("epsilon", epsilon, LEAST_TARGET, MOST_TARGET)
    require_number("delta", delta, LEAST_DELTA, MOST_DELTA)
    shift = Mechanism(capacity, 1, sample_rate, steps).shift

    def excess(noise: float) -> float:
        found = _composed((Mechanism(capacity, noise, sample_rate, steps),), delta)
        return math.log(min(max(found, 1e-9), 1e9) / epsilon)

    # From above, because little noise is slow to account for.
    high = min(MOST_NOISE, max(2.0, 2 * shift * math.sqrt(2 * math.log(1 / delta)) / min(epsilon, math.sqrt(epsilon))))
    while excess(high) > 0:
        if high == MOST_NOISE:
            raise TrainingError("No usable noise reaches this epsilon. Take fewer steps, or a lower sample_rate.")
        high = min(MOST_NOISE, 2 * high)
    while excess(low := max(LEAST_NOISE, high / 1.5)) <= 0:
        if low == LEAST_NOISE:
            return low
        high = low
    noise = optimize.brentq(excess, low, high, rtol=1e-4)
    while excess(noise := _round_up(noise)) > 0:
        noise *= 1.0001
    return float(noise)


@functools.lru_cache(maxsize=256)
def _composed(mechanisms: tuple[Mechanism, ...], delta: float) -> float:
    shift = math.hypot(*(mechanism.shift for mechanism in mechanisms))
    if shift > MOST_SHIFT:
        return math.inf
    if not mechanisms:
        return 0.0
    steps = sum(mechanism.steps for mechanism in mechanisms)
    if (rounding := ROUNDING_PER_STEP * steps) > delta / 2:
        raise TrainingError(
            f"At {steps:,} steps in all, rounding errors come near a delta of {delta:g}, so epsilon cannot be computed "
            f"safely. Take fewer steps, or raise delta to {4 * rounding:.0e}."
        )
    grid = max(*(mechanism.grid() for mechanism in mechanisms), shift * (shift + 20) / TOTAL_POINTS)
    accountant = PLDAccountant(NeighboringRelation.REPLACE_SPECIAL, grid)
    with np.errstate(all="ignore"):
        for mechanism, runs in Counter(mechanisms).items():
            accountant.compose(mechanism.step_event(), int(mechanism.steps) * runs)
        epsilon = float(accountant.get_epsilon(delta - rounding))
    return _round_up(epsilon) if math.isfinite(epsilon) else math.inf


def _round_up(number: float) -> float:
    scale: int = 10**DECIMALS
    return float(math.ceil(number * scale) / scale)
