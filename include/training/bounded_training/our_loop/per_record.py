"""`train_private`: training on the loss of one record, which can therefore couple no two."""

from __future__ import annotations

import logging
import os
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch.utils._pytree import tree_unflatten

from bounded_training.core.storage import Location, locate
from bounded_training.errors import TrainingError, require_number
from bounded_training.gradients import sums, trial
from bounded_training.gradients.guards import refuse_foreign_parameters, refuse_learning_without_noise
from bounded_training.gradients.one_by_one import Loss, Objective
from bounded_training.gradients.pieces import choose_pieces
from bounded_training.gradients.prepared import Prepare, PreparedRecords, Row, flatten
from bounded_training.gradients.randomness import gpus_of
from bounded_training.our_loop import loop
from bounded_training.our_loop.checkpoints import Checkpoint
from bounded_training.privacy.plan import Plan
from bounded_training.records.versions import Version

log = logging.getLogger(__name__)


def train_private(
    version: Version,
    model: torch.nn.Module,
    optimizer: torch.optim.Optimizer,
    loss: Loss,
    *,
    epsilon: float,
    delta: float,
    sample_rate: float,
    steps: int,
    max_grad_norm: float = 1.0,
    total_epsilon: float | None = None,
    once: bool = False,
    columns: Sequence[str] | None = None,
    example: Row | None = None,
    checkpoint: str | os.PathLike[str] | Location | None = None,
    prepare: Prepare | None = None,
    piece_size: int | None = None,
    scheduler: Any = None,
    callback: loop.Callback | None = None,
    name: str | None = None,
) -> dict[str, Any]:
    """Train `model` in place with DP-SGD at a user-level `epsilon`, and return the privacy statement.

    A record whose loss raises, or whose gradient is not finite, adds nothing. That is silent, as a word about it
    would reveal the record. Memory does not grow with a sample, since it is taken in pieces.

    :param loss: from the model and one record to that record's loss. A record is a dict of its columns, or what
        `prepare` has made of that
    :param total_epsilon: refuse if all runs on the dataset together would pass this; by default the last one given
    :param once: refuse if a run on this version, or on one with the same ids and owners, was reserved before
    :param columns: the only ones to read
    :param example: a made-up record, on which `loss` is tried before anything is spent; by default one is invented
    :param checkpoint: a folder or URI. The same call then goes on after a crash, and spends nothing more
    :param prepare: from one record to its tensors, once before training. Records of one shape are then taken together
    :param piece_size: with `prepare`, the most records that are taken together; by default what fits in about 1 GB
    :param scheduler: a learning-rate scheduler of the optimiser, which is stepped after each step
    :param callback: called with the number of steps so far and the model: before the first step, and after each
    :param name: what `bounded-training spent` calls the run
    """
    plan = Plan.of(version, epsilon, delta, sample_rate, steps, max_grad_norm, name)
    refuse_learning_without_noise(model)
    refuse_foreign_parameters(model, optimizer)
    trial.try_optimizer(optimizer, scheduler, steps)
    if not (parameters := loop.trained_parameters(optimizer)):
        raise TrainingError("The optimiser has no parameter that requires a gradient, so nothing was spent.")
    if callback is not None and not callable(callback):
        raise TrainingError("callback must be a function of the number of steps and the model.")
    if piece_size is not None:
        require_number("piece_size", piece_size, 1, 2**20, whole=True)
    objective, device = Objective(model, loss, parameters, max_grad_norm, gpus_of(model)), parameters[0].device

    def as_given_to_loss(row: Row) -> Any:
        if prepare is None:
            return row
        layout, tensors = flatten(prepare(row))
        return tree_unflatten([tensor.to(device) for tensor in tensors], layout.structure)

    made_up = trial.make_up_record(version._schema(columns), example)
    doubts = trial.try_loss(objective, as_given_to_loss, made_up, example)
    if prepare is None:
        clipped_sum = partial(sums.sum_rows, objective, version.to_torch(columns=columns))
    else:
        pieces = choose_pieces(objective, prepare(made_up), piece_size)
        clipped_sum = partial(
            sums.sum_prepared, objective, PreparedRecords(version._rows(columns), prepare, device), pieces
        )
    for doubt in doubts:
        log.warning("%s", doubt)
    return loop.run(
        plan,
        loop.Learner(model, optimizer, scheduler, callback),
        clipped_sum,
        total_epsilon=total_epsilon,
        once=once,
        checkpoint=None if checkpoint is None else Checkpoint(locate(checkpoint)),
        doubts=doubts,
    )
