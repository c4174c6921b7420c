"""`evaluate_private`: a score on private records, paid for from the dataset's budget.

It is one Gaussian mechanism. Each record adds a vector no longer than the measure's bound, and a blanked record adds
zero. So one user moves the sum by at most b times that bound. The number of records is part of the public graph.
"""

from __future__ import annotations

import copy
import logging
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch

from bounded_training.errors import TrainingError
from bounded_training.gradients import trial
from bounded_training.gradients.one_by_one import passing_over_failure, seeing_records
from bounded_training.gradients.prepared import Row
from bounded_training.gradients.randomness import (
    Randomness,
    gpus_of,
    seed_shared_generators,
    shared_generators_restored,
)
from bounded_training.privacy.accounting import Mechanism, noise_for
from bounded_training.privacy.mechanisms import capacity_of, reserve_mechanism
from bounded_training.privacy.statements import Statement
from bounded_training.privacy.watch import stop_if_closed
from bounded_training.records.versions import Version
from bounded_training.scores.metrics import Mean, Measure, Metric
from bounded_training.scores.model_copy import ModelCopies, refusing_changes_to_other_layers

log = logging.getLogger(__name__)


def evaluate_private(
    part: Version,
    model: Any,
    metric: Metric | Measure,
    *,
    epsilon: float,
    delta: float,
    bounds: Sequence[float] | None = None,
    total_epsilon: float | None = None,
    columns: Sequence[str] | None = None,
    example: Row | None = None,
    name: str | None = None,
) -> Statement:
    """Charge the budget, and return a privacy statement with the metric's noisy `mean` and its `noise_std`.

    A record whose metric raises, or is not finite, counts as zero. That is silent, as a word about it would reveal the
    record. The metric gets a fresh copy of the model for each record, in evaluation mode.

    :param part: a version, or a part of one
    :param metric: from the model and one record to a number or several. Or an `AccuracyByClass`, or an `Auc`
    :param bounds: to which each number is clipped, by default (0, 1). The noise grows with the one farther from zero
    :param total_epsilon: refuse if all runs on the dataset together would pass this; by default the last one given
    :param columns: the only ones to read
    :param example: a made-up record, on which the metric is tried before anything is spent; by default one is invented
    :param name: what `bounded-training spent` calls the run
    """
    mechanism = plan_score(part, epsilon, delta)
    if isinstance(metric, Measure) and bounds is not None:
        raise TrainingError(f"bounds is for a metric that returns numbers, and not for {type(metric).__name__}.")
    measure = metric if isinstance(metric, Measure) else Mean(metric, (0, 1) if bounds is None else bounds)
    gpus = gpus_of(model) if isinstance(model, torch.nn.Module) else []
    made_up = trial.make_up_record(part._schema(columns), example)
    # Tensors that are copied in inference mode would not count their writes.
    with torch.inference_mode(False), torch.no_grad(), shared_generators_restored(gpus):
        models = ModelCopies(model)
        with refusing_changes_to_other_layers():
            doubts = _try_metric(measure, models, made_up, gpus)
        rows = part.to_torch(columns=columns)
        reservation, statement = reserve_mechanism(part, "score", mechanism, delta, total_epsilon, name)
        exact = _add_up(measure, models, rows, gpus)
    stop_if_closed(part, reservation)
    figures = measure.release(exact, _NoiseInShares(mechanism.noise_multiplier * measure.bound).add, part.records)
    doubts += figures.pop("warnings", [])
    for doubt in doubts:
        log.warning("%s", doubt)
    return statement | {"metric": measure.name, **figures, "warnings": [*statement["warnings"], *doubts]}


def plan_score(part: Version, epsilon: float, delta: float) -> Mechanism:
    """Find the noise of a score at this epsilon."""
    capacity = capacity_of(part)
    noise = noise_for(capacity=capacity, epsilon=epsilon, sample_rate=1, steps=1, delta=delta)
    return Mechanism(capacity, noise, 1.0, 1)


class _NoiseInShares:
    """The noise of one charge, which may be spent on several sums in turn.

    With shares that add up to 1, and a deviation of 1 / sqrt(share) times the whole, these are exactly as private as
    one sum, even if each is chosen from those before it (Dong, Roth and Su, "Gaussian Differential Privacy").
    """

    def __init__(self, deviation: float) -> None:
        self._deviation, self._share_left = deviation, 1.0

    def add(self, exact: np.ndarray, share: float) -> tuple[np.ndarray, float]:
        """Return the sum with its noise, and the standard deviation of that noise."""
        self._share_left -= share
        assert self._share_left > -1e-12
        deviation = self._deviation / math.sqrt(share)
        return Randomness().noised(torch.from_numpy(exact), deviation).numpy(), deviation


def _add_up(measure: Measure, models: ModelCopies, rows: Iterable[Row], gpus: Sequence[int]) -> np.ndarray:
    """Return the exact sum, which must go nowhere without its noise."""
    total, randomness = np.zeros(measure.size), Randomness()
    with seeing_records(gpus):
        for row in rows:
            model = models.fresh()
            seed_shared_generators(randomness.draw_seeds(1)[0], gpus)
            with passing_over_failure():
                total += measure.vector_of(model, row)
    return total


def _try_metric(measure: Measure, models: ModelCopies, made_up: Row, gpus: Sequence[int]) -> list[str]:
    """Refuse a metric that fails on made-up records, or that keeps state. Return warnings on empty values."""

    def run(row: Row) -> np.ndarray:
        seed_shared_generators(0, gpus)
        return measure.vector_of(models.fresh(), copy.deepcopy(row))

    try:
        doubts = measure.try_on(models.fresh(), copy.deepcopy(made_up))
        first = run(made_up)
    except Exception as error:
        columns = ", ".join(f"{name} ({type(value).__name__})" for name, value in made_up.items())
        raise TrainingError(
            f"The metric failed on a made-up record ({type(error).__name__}: {error}), so no score was paid for. The "
            f"columns that are read are: {columns}. If it needs another record, give example."
        ) from error
    doubts += trial.try_odd_values("metric", run, made_up)
    if not np.allclose(first, run(made_up), atol=1e-6 * measure.bound, rtol=1e-3):
        raise TrainingError(
            "The metric gave two values for one made-up record, so it keeps state or has a random generator of its "
            "own. One record could then change the values of others. No score was paid for."
        )
    return doubts
