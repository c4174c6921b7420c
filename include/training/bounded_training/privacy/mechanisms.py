"""`reserve_run`: charge the budget for a mechanism other than our training."""

from __future__ import annotations

from bounded_training.core.documents import Reservation, RunKind
from bounded_training.errors import TrainingError, require_number
from bounded_training.privacy.accounting import (
    LEAST_NOISE,
    MOST_CAPACITY,
    MOST_NOISE,
    MOST_TARGET,
    Charge,
    Guarantee,
    Mechanism,
)
from bounded_training.privacy.requests import Request
from bounded_training.privacy.statements import Statement, reserve_on
from bounded_training.records.versions import Version

LEAST_EPSILON, MOST_GUARANTEED_DELTA = 0.001, 0.01


def reserve_run(
    version: Version,
    *,
    noise_multiplier: float | None = None,
    epsilon: float | None = None,
    delta: float,
    total_epsilon: float | None = None,
    name: str | None = None,
) -> Statement:
    """Charge the budget for one mechanism that you then run on `version`, and return the privacy statement.

    Give `noise_multiplier` for Gaussian noise, or `epsilon` for any other mechanism. Either must hold for a whole
    user: for blanking any `version.max_contribution` records. Nothing here can check that it does.

    :param noise_multiplier: the noise's standard deviation, divided by how far those records can move the result (L2)
    :param epsilon: the mechanism is (epsilon, delta)-DP for those records
    :param delta: with `noise_multiplier`, the delta at which epsilon is stated. With `epsilon` it may be 0
    :param total_epsilon: refuse if all runs on the dataset together would pass this; by default the last one given
    :param name: what `bounded-training spent` calls the run
    """
    capacity = capacity_of(version)
    charge: Charge
    if noise_multiplier is not None and epsilon is None:
        require_number("noise_multiplier", noise_multiplier, LEAST_NOISE, MOST_NOISE // capacity)
        charge = Mechanism(capacity, float(noise_multiplier) * capacity, 1.0, 1)
    elif epsilon is not None and noise_multiplier is None:
        require_number("epsilon", epsilon, LEAST_EPSILON, MOST_TARGET)
        require_number("delta", delta, 0, MOST_GUARANTEED_DELTA)
        charge = Guarantee(capacity, float(epsilon), float(delta))
    else:
        raise TrainingError("Give either noise_multiplier, for Gaussian noise, or epsilon, for any other mechanism.")
    return reserve_mechanism(version, "mechanism", charge, delta, total_epsilon, name)[1]


def capacity_of(version: Version) -> int:
    """Return the b of a mechanism on this version, and refuse what cannot have one."""
    if not isinstance(version, Version):
        raise TrainingError("Give a version, as open_version returns it, or one of the two parts that split returns.")
    version._require_records()
    require_number("capacity", capacity := max(1, version.max_contribution), 1, MOST_CAPACITY)
    return capacity


def reserve_mechanism(
    version: Version, kind: RunKind, charge: Charge, delta: float, total_epsilon: float | None, name: str | None
) -> tuple[Reservation, Statement]:
    """Charge the budget for a run that trains nothing, and so does not count for `once`."""
    return reserve_on(version, Request(version.number, charge, delta, total_epsilon, kind, name, version.part))
