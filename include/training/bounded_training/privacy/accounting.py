"""User-level accounting for DP-SGD with Poisson sampling, under zero-out adjacency.

A user with b records has Binomial(b, q) of them in a batch, each clipped to norm 1, so one step is a mixture of
Gaussians with sensitivities 0..b. A score is one such step, at rate 1.
Every approximation here rounds epsilon up and noise up.
"""

from __future__ import annotations

import functools
import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from dp_accounting import NeighboringRelation
from dp_accounting.pld import common, privacy_loss_distribution
from scipy import optimize, stats

from bounded_training.core.losses import ROUNDING_PER_STEP, as_group
from bounded_training.errors import TrainingError, require_number

MOST_CAPACITY, MOST_STEPS = 1024, 10_000_000
LEAST_NOISE, MOST_NOISE = 0.2, 1_000_000
LEAST_DELTA, MOST_DELTA = 1e-12, 0.1
LEAST_TARGET, MOST_TARGET = 0.01, 100
# A shift of this many standard deviations means an epsilon of about a thousand.
MOST_SHIFT = 45
MOST_GUARANTEED = 700  # beyond which exp(epsilon) overflows
LOG_TAIL = -50  # where dp-accounting cuts a distribution off, counting the rest against us
STEP_POINTS, TOTAL_POINTS = 8000, 1_000_000
DECIMALS = 4


@dataclass(frozen=True)
class Mechanism:
    """All that the privacy of one run with Gaussian noise depends on."""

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

    def with_capacity(self, capacity: int) -> Mechanism:
        """Return what the same noise is worth to a user with more records."""
        return replace(self, capacity=capacity)

    def loss_of_step(self, grid: float) -> Any:
        """Return the privacy loss distribution of one step."""
        if self.capacity == 1 or self.sample_rate == 1:  # the same distribution, computed 20 times faster
            return privacy_loss_distribution.from_gaussian_mechanism(
                self.noise_multiplier / self.capacity,
                value_discretization_interval=grid,
                sampling_prob=self.sample_rate,
                neighboring_relation=NeighboringRelation.REPLACE_SPECIAL,
            )
        counts = np.arange(self.capacity + 1)
        weights = stats.binom.pmf(counts, self.capacity, self.sample_rate)
        return privacy_loss_distribution.from_mixture_gaussian_mechanism(
            self.noise_multiplier, counts.tolist(), weights.tolist(), value_discretization_interval=grid
        )

    def grid(self) -> float:
        """Return a grid that is fine beside one step's loss, yet quick to compute on. Any grid gives an upper bound."""
        counts, noise = np.arange(self.capacity + 1), self.noise_multiplier
        log_weights = stats.binom.logpmf(counts, self.capacity, self.sample_rate)
        likely = log_weights > LOG_TAIL
        farthest = (counts[likely] + noise * np.sqrt(2 * (log_weights[likely] - LOG_TAIL))).max()
        largest_loss = float((log_weights + counts * (2 * farthest - counts) / (2 * noise**2)).max())
        return max(min(self.shift / math.sqrt(self.steps) / 8, 2e-3), largest_loss / STEP_POINTS, 1e-7)


@dataclass(frozen=True)
class Guarantee:
    """A mechanism of which only this is known: it is (epsilon, delta)-DP for any user with `capacity` records."""

    capacity: int
    epsilon: float
    delta: float
    steps: ClassVar[int] = 1

    @property
    def shift(self) -> float:
        """The shift of a Gaussian mechanism whose loss spreads at least as far."""
        return min(self.epsilon, math.sqrt(2 * self.epsilon))

    def with_capacity(self, capacity: int) -> Guarantee:
        """Return the guarantee for a user with more records, by group privacy."""
        return Guarantee(capacity, *as_group(self.epsilon, self.delta, math.ceil(capacity / self.capacity)))

    def loss_of_step(self, grid: float) -> Any:
        """Return the worst privacy loss distribution that such a mechanism can have."""
        parameters = common.DifferentialPrivacyParameters(self.epsilon, self.delta)
        return privacy_loss_distribution.from_privacy_parameters(parameters, grid)

    def grid(self) -> float:
        """Return a grid that is fine beside its epsilon."""
        return self.epsilon / STEP_POINTS


Charge = Mechanism | Guarantee


def delta_taken_by(charges: Sequence[Charge]) -> float:
    """Return the delta that no epsilon makes up for: the chance that one of the guarantees fails outright."""
    return sum(charge.delta for charge in charges if isinstance(charge, Guarantee))


def bound_epsilon(mechanisms: Sequence[Charge], delta: float) -> float:
    """Return the user-level epsilon of all these runs together, which is infinite where it has no known bound."""
    require_number("delta", delta, LEAST_DELTA, MOST_DELTA)
    return _composed(tuple(mechanisms), delta)


def composed_epsilon(mechanisms: Sequence[Charge], delta: float) -> float:
    """Return the user-level epsilon of all these runs together, and refuse runs for which it has no known bound."""
    epsilon = bound_epsilon(mechanisms, delta)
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


def largest_epsilon(spent_with: Callable[..., float], like: Mechanism, delta: float, total: float) -> float:
    """Return the epsilon, at `delta`, of the least noise with which a run like this one stays within the total.

    It is rounded down, by a percent or two, so that a run which asks for it fits. It is 0 if no run does.

    :param spent_with: gives the epsilon of all runs with one more mechanism, or with none
    """

    def excess(log_noise: float) -> float:
        found = spent_with(replace(like, noise_multiplier=math.exp(log_noise)))
        return math.log(min(max(found, 1e-9), 1e9) / total)

    low = high = math.log(like.noise_multiplier)
    while excess(high) > 0:
        low, high = high, high + math.log(4)
        if high > math.log(MOST_NOISE) or spent_with() >= total:
            return 0.0
    while excess(low) <= 0 and low > math.log(2 * LEAST_NOISE):
        low, high = low - math.log(2), low
    log_noise = optimize.brentq(excess, low, high, xtol=0.004) + 0.008 if excess(low) > 0 else low
    epsilon = _composed((replace(like, noise_multiplier=min(MOST_NOISE, math.exp(log_noise))),), delta)
    return min(MOST_TARGET, math.floor(epsilon * 100) / 100)


@functools.lru_cache(maxsize=256)
def _composed(mechanisms: tuple[Charge, ...], delta: float) -> float:
    shift = math.hypot(*(mechanism.shift for mechanism in mechanisms))
    guaranteed = [mechanism.epsilon for mechanism in mechanisms if isinstance(mechanism, Guarantee)]
    if shift > MOST_SHIFT or max(guaranteed, default=0) > MOST_GUARANTEED or delta_taken_by(mechanisms) > delta:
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
    total = privacy_loss_distribution.identity(grid)
    with np.errstate(all="ignore"):
        for mechanism, runs in Counter(mechanisms).items():
            total = total.compose(mechanism.loss_of_step(grid).self_compose(int(mechanism.steps) * runs))
        epsilon = float(total.get_epsilon_for_delta(delta - rounding))
    if len(guaranteed) == len(mechanisms):
        epsilon = min(epsilon, math.fsum(guaranteed))  # which the grid can make it pass
    return _round_up(epsilon) if math.isfinite(epsilon) else math.inf


def _round_up(number: float) -> float:
    scale: int = 10**DECIMALS
    return float(math.ceil(number * scale) / scale)
