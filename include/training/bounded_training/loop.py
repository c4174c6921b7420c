"""DP-SGD, whole: sample, clip, add noise, step and account."""

from __future__ import annotations

import logging
import sys
from collections.abc import Callable
from typing import Any

import torch
from tqdm import tqdm

from bounded_training.checkpoints import Checkpoint, claim_stretches
from bounded_training.guards import SavedBuffers
from bounded_training.plan import Plan
from bounded_training.randomness import Randomness

log = logging.getLogger(__name__)

# From the indices of a sample to the sum of its records' clipped gradients, for each trained parameter.
ClippedSum = Callable[[list[int]], list[torch.Tensor]]


def trained_parameters(optimizer: torch.optim.Optimizer) -> list[torch.Tensor]:
    """Return the parameters that the optimiser updates."""
    return [parameter for group in optimizer.param_groups for parameter in group["params"] if parameter.requires_grad]


def run(
    plan: Plan,
    model: torch.nn.Module,
    optimizer: torch.optim.Optimizer,
    clipped_sum: ClippedSum,
    *,
    total_epsilon: float | None,
    once: bool,
    checkpoint: Checkpoint | None,
) -> dict[str, Any]:
    """Reserve the run, take the steps that are still unclaimed, and return the privacy statement."""
    mechanism, version, randomness = plan.mechanism, plan.version, Randomness()
    parameters, buffers = trained_parameters(optimizer), SavedBuffers(model)
    reservation = plan.reserve(total_epsilon, once=once, token=checkpoint.token() if checkpoint else None)
    statement = plan.statement(reservation)
    taken = checkpoint.restore(model, optimizer) if checkpoint else 0
    deviation = mechanism.noise_multiplier * plan.max_grad_norm
    expected_size = mechanism.sample_rate * version.records
    # Only steps are counted here: a batch's size and its loss come from the records without noise.
    with tqdm(total=mechanism.steps, desc="Training", unit="step", leave=False, disable=not sys.stderr.isatty()) as bar:
        for stretch in claim_stretches(version._dataset, reservation.run, mechanism.steps):
            version._require_not_closed()
            for step in stretch:
                totals = clipped_sum(randomness.poisson_sample(version.records, mechanism.sample_rate))
                buffers.refuse_change()
                for parameter, total in zip(parameters, totals, strict=True):
                    parameter.grad = (randomness.noised(total, deviation) / expected_size).to(parameter.dtype)
                optimizer.step()
                optimizer.zero_grad()
                bar.update(step + 1 - bar.n)
            taken += len(stretch)
            if checkpoint:
                checkpoint.save(model, optimizer, stretch.stop, taken)
            if bar.disable:
                log.info("Step %d of %d.", stretch.stop, mechanism.steps)
    return statement | {"steps_taken": taken}
