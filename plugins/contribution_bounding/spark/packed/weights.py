"""Sums of weights over all blocks, which equal those of `engine/optimal/weights.py` to the last digit."""

from __future__ import annotations

from functools import partial

import numpy as np

from contribution_bounding.engine.optimal.weights import MOST_DECIMALS, add_in_halves, decimals_of, quantum
from contribution_bounding.spark.packed.jobs import Jobs, PerRecord
from contribution_bounding.spark.packed.parts import Arrays, Part


def total(jobs: Jobs, weights: PerRecord, flags: PerRecord | None = None) -> float:
    """Add up the weights, or only those of the flagged records."""
    step = quantum(describe_weights(jobs, weights, flags)[1])
    notes = jobs.run(partial(_note_sum, weights, flags, step))
    return ((notes.total("high") << 30) + notes.total("low")) * step


def describe_weights(jobs: Jobs, weights: PerRecord, flags: PerRecord | None = None) -> tuple[int | None, float]:
    """Return the decimals with which all weights can be written, if there are few enough, and the largest weight."""
    notes = jobs.run(partial(_note_extremes, weights, flags))
    decimals = int(notes.joined("decimals").max())
    return decimals if decimals <= MOST_DECIMALS else None, float(notes.joined("heaviest").max())


def _load(weights: PerRecord, flags: PerRecord | None, block: Part) -> np.ndarray:
    values: np.ndarray = weights(block)
    return values[flags(block)] if flags else values


def _note_extremes(weights: PerRecord, flags: PerRecord | None, block: Part, _: Arrays) -> None:
    values = _load(weights, flags, block)
    decimals = decimals_of(values)
    block.note(decimals=MOST_DECIMALS + 1 if decimals is None else decimals, heaviest=values.max(initial=0))


def _note_sum(weights: PerRecord, flags: PerRecord | None, step: float, block: Part, _: Arrays) -> None:
    high, low = add_in_halves(_load(weights, flags, block), step)
    block.note(high=high, low=low)
