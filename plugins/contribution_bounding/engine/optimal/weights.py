"""Weights as whole numbers, so that no rounding can make a bound wrong or a sum depend on its order."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from contribution_bounding.engine.compiled import Array

UNIT = 1 << 30  # the most that one record is worth
MOST_STEPS, MOST_DECIMALS = 1 << 20, 6
TOLERANCE = 1e-6  # of a proof, as a share of the total, where weights are not multiples of one step
SUM_BITS = 60
DIGITS_LOST = 1e-14  # as a share, when a decimal is stored as a float and scaled


@dataclass(frozen=True)
class Scale:
    """The relation between the solver's whole units and the records' weights."""

    grain: int = UNIT  # every value is a multiple of it
    weight_of_unit: float = 1 / UNIT

    @property
    def is_exact(self) -> bool:
        """Whether the values stand for the weights exactly, with no rounding."""
        return self.grain > 1


def as_values(weights: Array) -> tuple[Array, Scale]:
    """Convert positive weights to units: exactly if they are multiples of one step, and otherwise rounded up."""
    distinct, kinds = np.unique(weights, return_inverse=True)
    if (decimals := decimals_of(distinct)) is not None and distinct[-1] * 10**decimals < 2**53:
        whole = np.rint(distinct * 10**decimals).astype(np.int64)
        steps = whole // (step := int(np.gcd.reduce(whole)))
        if steps[-1] <= MOST_STEPS:
            grain = UNIT // int(steps[-1])
            return (steps * grain)[kinds], Scale(grain, step / 10**decimals / grain)
    values = np.maximum(1, np.ceil(distinct / distinct[-1] * UNIT)).astype(np.int64)
    return values[kinds], Scale(1, float(distinct[-1]) / UNIT)


def quantum(heaviest: float) -> float:
    """Return the power of two in whose whole multiples both engines add up weights of at most `heaviest`."""
    return math.ldexp(1, max(-1074, math.frexp(heaviest)[1] - SUM_BITS))


def total(weights: Array) -> float:
    """Add up weights in whole multiples of their `quantum`, so that the sum does not depend on their order."""
    step = quantum(float(weights.max(initial=0)))
    high, low = add_in_halves(weights, step)
    return ((high << 30) + low) * step


def add_in_halves(weights: Array, step: float) -> tuple[int, int]:
    """Add up the weights' whole multiples of `step`, with the low 30 bits apart so that neither sum overflows."""
    whole = (weights / step).astype(np.int64)
    return int((whole >> 30).sum()), int((whole & (2**30 - 1)).sum())


@dataclass(frozen=True)
class Weighed:
    """The kept weight, an upper bound on the weight of any selection, and whether the kept weight is proven best."""

    kept: float
    bound: float
    is_proven: bool

    @classmethod
    def of(cls, kept: float, bound: float, records: int, decimals: int | None, heaviest: float) -> Weighed:
        """Compare the kept weight with `bound`, which may be off by the rounding of sums over that many `records`.

        All weights can be written with this many `decimals`, unless that is None.
        """
        rounding = bound * (1e-12 + records * 2.0 ** (1 - SUM_BITS))
        if decimals == 0 and rounding < 0.01:
            return cls(round(kept), math.floor(bound + 0.01), round(kept) >= math.floor(bound + 0.01))
        if decimals is not None and heaviest * 10**decimals <= MOST_STEPS:
            return cls(kept, bound + rounding, (bound - kept) * 10**decimals < 0.5)
        return cls(kept, bound + rounding, kept >= bound * (1 - TOLERANCE))


def decimals_of(weights: Array) -> int | None:
    """Return the fewest decimals with which all weights can be written, or None if that is over `MOST_DECIMALS`."""
    for decimals in range(MOST_DECIMALS + 1):
        scaled = weights * 10**decimals
        if np.allclose(scaled, np.rint(scaled), rtol=DIGITS_LOST, atol=0):
            return decimals
    return None
