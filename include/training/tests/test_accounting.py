import math

import pytest
from scipy import optimize, stats

from bounded_training import TrainingError, epsilon_for, noise_for
from bounded_training.privacy.accounting import Mechanism, composed_epsilon, largest_epsilon

SETTINGS = {"sample_rate": 0.01, "steps": 1000, "delta": 1e-6}
# dp-accounting 0.6 on its default grid, for b = 1, 2, 4 and 8.
REFERENCE = {
    1: (2.1245, 4.5541, 10.0153, 23.0825),
    2: (0.7209, 1.5250, 3.2699, 7.2023),
    4: (0.3192, 0.6706, 1.4163, 3.0300),
}


@pytest.mark.parametrize("noise", REFERENCE)
def test_the_reference_table(noise):
    for capacity, expected in zip((1, 2, 4, 8), REFERENCE[noise], strict=True):
        assert expected <= epsilon_for(capacity=capacity, noise_multiplier=noise, **SETTINGS) <= expected + 0.01


def exact_gaussian(shift, delta):
    def delta_at(epsilon):
        below, above = (stats.norm.cdf(-epsilon / shift + sign * shift / 2) for sign in (1, -1))
        return below - math.exp(epsilon) * above

    return optimize.brentq(lambda epsilon: delta_at(epsilon) - delta, 0, 50)


@pytest.mark.parametrize("delta", [1e-9, 1e-10, 1e-11, 1e-12])
@pytest.mark.parametrize("steps", [1000, 10_000, 100_000, 300_000, 1_000_000])
def test_with_many_steps_and_a_tiny_delta_it_is_refused_or_never_too_low(steps, delta):
    settings = {"capacity": 1, "noise_multiplier": 400, "sample_rate": 1, "steps": steps, "delta": delta}
    if steps / delta > 1.25e15:
        with pytest.raises(TrainingError, match="rounding errors"):
            epsilon_for(**settings)
    else:
        assert epsilon_for(**settings) >= exact_gaussian(math.sqrt(steps) / 400, delta)


@pytest.mark.parametrize(("capacity", "noise", "steps"), [(1, 5, 10), (3, 20, 4), (64, 500, 100)])
def test_without_sampling_it_is_just_above_the_exact_gaussian(capacity, noise, steps):
    exact = exact_gaussian(capacity * math.sqrt(steps) / noise, 1e-6)
    found = epsilon_for(capacity=capacity, noise_multiplier=noise, sample_rate=1, steps=steps, delta=1e-6)
    assert exact <= found <= exact + 0.01


def test_the_noise_for_a_target():
    assert 2.1375 <= noise_for(capacity=4, epsilon=3, **SETTINGS) <= 2.14


@pytest.mark.parametrize(("capacity", "epsilon"), [(1, 0.05), (1, 10), (200, 1)])
def test_noise_meets_its_target_with_little_to_spare(capacity, epsilon):
    noise = noise_for(capacity=capacity, epsilon=epsilon, **SETTINGS)
    enough, less = (epsilon_for(capacity=capacity, noise_multiplier=noise * share, **SETTINGS) for share in (1, 0.99))
    assert enough <= epsilon < less


@pytest.mark.parametrize(
    "change",
    [
        {"capacity": 0},
        {"capacity": 10**9},
        {"capacity": 2.5},
        {"capacity": True},
        {"noise_multiplier": 1e-9},
        {"noise_multiplier": math.nan},
        {"sample_rate": 0},
        {"sample_rate": 1.5},
        {"steps": 10**400},
        {"delta": 0},
        {"delta": 1},
    ],
)
def test_an_absurd_setting_is_named(change):
    with pytest.raises(TrainingError, match=next(iter(change))):
        epsilon_for(**{"capacity": 4, "noise_multiplier": 2, **SETTINGS, **change})


def test_settings_that_protect_nobody_are_refused_without_being_computed():
    with pytest.raises(TrainingError, match="protect nobody"):
        epsilon_for(capacity=1000, noise_multiplier=0.5, sample_rate=0.5, steps=10**6, delta=1e-6)


@pytest.mark.parametrize(("spent", "total"), [(0, 2), (1, 3.5), (1, 10), (2, 3)])
def test_the_largest_epsilon_fits_and_a_little_more_does_not(spent, total):
    def run_at(epsilon):
        return Mechanism(1, noise_for(capacity=1, epsilon=epsilon, sample_rate=0.1, steps=20, delta=1e-6), 0.1, 20)

    earlier = [run_at(3)] * spent
    fits = largest_epsilon(lambda *more: composed_epsilon([*earlier, *more], 1e-6), run_at(3), 1e-6, total)
    assert not fits or composed_epsilon([*earlier, run_at(fits)], 1e-6) <= total
    assert composed_epsilon([*earlier, run_at(1.04 * fits + 0.02)], 1e-6) > total
