"""Make a model, optimiser and dataset private for users, with Opacus."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from bounded_training import budget
from bounded_training.accounting import Mechanism, noise_for
from bounded_training.errors import NoVersionError, TrainingError, require_number, require_torch
from bounded_training.versions import Version, read_manifests, refuse_withdrawn

ADJACENCY = (
    "Fixed-graph, zero-out: neighbouring datasets have the same records and owners, and in one of them the "
    "contents of one user's records are blanked, so that they add nothing to training."
)
NOT_PROTECTED = (
    "The ownership graph: who exists, who shares records, and how many were kept. This is not add/remove-user DP.",
    "The bounded dataset itself, its checksums, and the outcome of any check on its contents.",
    "Anything else computed from the records, such as a training loss, a vocabulary or settings tuned on them.",
    "Anybody, if a record id, weight or rank was computed from contents.",
)


@dataclass(frozen=True)
class PrivateTraining:
    """Loop over `batches` once, with one `optimizer.step()` for each."""

    model: Any
    optimizer: Any
    batches: Iterator[Any]
    statement: dict[str, Any]


def make_private(
    version: Version,
    model: Any,
    optimizer: Any,
    dataset: Any,
    *,
    epsilon: float,
    delta: float,
    sample_rate: float,
    steps: int,
    max_grad_norm: float = 1.0,
    total_epsilon: float | None = None,
    once: bool = False,
    loss_reduction: str = "mean",
    collate_fn: Callable[[list[Any]], Any] | None = None,
) -> PrivateTraining:
    """Reserve a run on the version's dataset, and wrap everything for DP-SGD at a user-level `epsilon`.

    - `batches` yields exactly `steps` Poisson samples at exactly `sample_rate`, and only once.
    - The optimiser refuses a step that has no fresh batch, or that has several.
    - It also refuses if gradients were not clipped record by record, or if the model's buffers have learnt.
    - Sampling and noise are seeded from the system.

    :param dataset: one example for each record, made from that record alone, as `version.to_torch()` gives
    :param total_epsilon: refuse if all runs on the dataset together would pass this; by default the last one given
    :param once: refuse if a run on this version was reserved before
    :param loss_reduction: `mean` or `sum`, whichever the loss does over a batch
    """
    require_torch()
    from opacus import GradSampleModule
    from opacus.optimizers import DPOptimizer
    from torch.utils.data import default_collate

    from bounded_training.guards import GuardedBatches
    from bounded_training.sampling import poisson_batches, system_generator

    _validate(version, model, optimizer, dataset, loss_reduction)
    require_number("max_grad_norm", max_grad_norm, 1e-9, 10**9)
    capacity = max(1, version.max_contribution)
    noise = noise_for(capacity=capacity, epsilon=epsilon, sample_rate=sample_rate, steps=steps, delta=delta)
    mechanism = Mechanism(capacity, noise, float(sample_rate), int(steps))
    generator = system_generator(next(model.parameters()).device)
    refuse_withdrawn(version, read_manifests(version._root))  # it may have been opened long ago
    reservation = budget.reserve(version._root, version.number, mechanism, delta, total_epsilon, once=once)

    private_optimizer = DPOptimizer(
        optimizer,
        noise_multiplier=noise,
        max_grad_norm=max_grad_norm,
        expected_batch_size=sample_rate * version.records,
        loss_reduction=loss_reduction,
        generator=generator,
        secure_mode=True,  # sums several draws, against attacks on the gaps between floats
    )
    batches = poisson_batches(dataset, sample_rate, steps, collate_fn or default_collate)
    return PrivateTraining(
        GradSampleModule(model, loss_reduction=loss_reduction),
        private_optimizer,
        GuardedBatches(batches, model, private_optimizer),
        _statement(version, reservation, max_grad_norm),
    )


def _validate(version: Version, model: Any, optimizer: Any, dataset: Any, loss_reduction: str) -> None:
    from opacus import GradSampleModule
    from opacus.validators import ModuleValidator

    from bounded_training.guards import refuse_batch_statistics

    if not version.records:
        raise NoVersionError(f"Version {version.number} of {version.dataset} has no records.")
    if not hasattr(dataset, "__getitem__") or len(dataset) != version.records:
        raise TrainingError(f"dataset must have one example for each of the version's {version.records:,} records.")
    if loss_reduction not in ("mean", "sum"):
        raise TrainingError("loss_reduction must be 'mean' or 'sum'.")
    if isinstance(model, GradSampleModule) or hasattr(model, "autograd_grad_sample_hooks"):
        raise TrainingError("This model is already private. Call `to_standard_module()` on it first.")
    if problems := ModuleValidator.validate(model, strict=False) or GradSampleModule.validate(model, strict=False):
        raise TrainingError(f"Opacus cannot train this model: {problems[0]}")
    refuse_batch_statistics(model)
    known = set(map(id, model.parameters()))
    if any(id(parameter) not in known for group in optimizer.param_groups for parameter in group["params"]):
        raise TrainingError("The optimiser has parameters that are not the model's.")


def _statement(version: Version, reservation: dict[str, Any], max_grad_norm: float) -> dict[str, Any]:
    not_protected = list(NOT_PROTECTED)
    if missing := version.manifest["records_missing_owner"]:
        not_protected.append(f"The unknown owners of {missing:,} records, who have no cap.")
    return {
        **reservation,
        "dataset": version.dataset,
        "records": version.records,
        "records_missing_owner": missing,
        "max_grad_norm": max_grad_norm,
        "unit": "user",
        "adjacency": ADJACENCY,
        "accounting": "DP-SGD with Poisson sampling, as a mixture of Gaussians in dp-accounting's PLD accountant",
        "not_protected": not_protected,
    }
