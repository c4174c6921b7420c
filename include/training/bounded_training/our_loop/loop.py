"""DP-SGD, whole: sample, clip, add noise, step and account."""

from __future__ import annotations

import logging
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from tqdm import tqdm

from bounded_training.errors import TrainingError
from bounded_training.gradients.guards import SavedBuffers, modes_restored
from bounded_training.gradients.randomness import Randomness
from bounded_training.our_loop.checkpoints import Checkpoint, claim_stretches, require_saveable
from bounded_training.privacy.model_records import record_weights
from bounded_training.privacy.plan import Plan
from bounded_training.privacy.watch import VersionWatch

log = logging.getLogger(__name__)

# From the indices of a sample to the sum of its records' clipped gradients, for each trained parameter.
ClippedSum = Callable[[list[int], Randomness], list[torch.Tensor]]
Callback = Callable[[int, Any], object]


def trained_parameters(optimizer: torch.optim.Optimizer) -> list[torch.Tensor]:
    """Return the parameters that the optimiser updates."""
    return [parameter for group in optimizer.param_groups for parameter in group["params"] if parameter.requires_grad]


@dataclass(frozen=True)
class Learner:
    """All that comes after the noise, and so sees only what is private."""

    model: torch.nn.Module
    optimizer: torch.optim.Optimizer
    scheduler: Any = None
    callback: Callback | None = None

    def resume(self, checkpoint: Checkpoint) -> int:
        """Go back to the last save, if there is one, and return the number of steps that the model has had."""
        if (state := checkpoint.load()) is None:
            require_saveable(self.optimizer, self.scheduler)
            return 0
        checkpoint.restore(state, self.model, self.optimizer, self.scheduler)
        return int(state["taken"])

    def call_back(self, taken: int) -> None:
        """Show the model to the callback, and undo any `eval()` of it."""
        if self.callback is not None:
            trained = list(map(id, trained_parameters(self.optimizer)))
            with modes_restored(self.model):
                self.callback(taken, self.model)
            if trained != list(map(id, trained_parameters(self.optimizer))):
                raise TrainingError(
                    "callback froze or unfroze a parameter. Train each set of them in a run of its own."
                )


class Sampling(NamedTuple):
    """What a step samples from, and the standard deviation of its noise."""

    records: int
    rate: float
    deviation: float


def take_step(
    sampling: Sampling, learner: Learner, clipped_sum: ClippedSum, buffers: SavedBuffers, randomness: Randomness
) -> None:
    """Sample, clip, add noise and update."""
    totals = clipped_sum(randomness.poisson_sample(sampling.records, sampling.rate), randomness)
    buffers.refuse_change()
    for parameter, total in zip(trained_parameters(learner.optimizer), totals, strict=True):
        noised = randomness.noised(total, sampling.deviation)
        parameter.grad = (noised / (sampling.rate * sampling.records)).to(parameter.dtype)
    learner.optimizer.step()
    learner.optimizer.zero_grad()
    if learner.scheduler is not None:
        learner.scheduler.step()


def run(
    plan: Plan,
    learner: Learner,
    clipped_sum: ClippedSum,
    *,
    total_epsilon: float | None,
    once: bool,
    checkpoint: Checkpoint | None,
    doubts: Sequence[str] = (),
) -> dict[str, Any]:
    """Reserve the run, take the steps that are still unclaimed, record the weights, and return the statement."""
    dataset, mechanism, randomness = plan.version._dataset, plan.mechanism, Randomness()
    sampling = Sampling(plan.version.records, mechanism.sample_rate, mechanism.noise_multiplier * plan.max_grad_norm)
    steps = mechanism.steps
    token = checkpoint.claim_for(dataset) if checkpoint else None
    taken = resumed_at = learner.resume(checkpoint) if checkpoint else 0
    learner.call_back(taken)  # so that a callback which fails costs nothing
    buffers = SavedBuffers(learner.model)
    place = checkpoint.folder.uri if checkpoint else None  # a receipt of erasure has to name it
    reservation, statement = plan.reserve(total_epsilon, once=once, token=token, checkpoint=place)
    watch = VersionWatch(plan, reservation)
    # Only steps are counted here: a batch's size and its loss come from the records without noise.
    with tqdm(total=steps, desc="Training", unit="step", leave=False, disable=not sys.stderr.isatty()) as bar:
        for stretch in claim_stretches(dataset, reservation.run, steps):
            for step in stretch:
                watch.before_step(step)
                take_step(sampling, learner, clipped_sum, buffers, randomness)
                taken += 1
                learner.call_back(taken)
                bar.update(step + 1 - bar.n)
            if checkpoint:
                checkpoint.save(learner.model, learner.optimizer, learner.scheduler, stretch.stop, taken)
            if bar.disable:
                log.info("Step %d of %d.", stretch.stop, steps)
    statement |= {"steps_taken": taken, "warnings": [*statement["warnings"], *doubts]}
    return record_weights(dataset, statement, learner.model, has_stepped=taken > resumed_at)
