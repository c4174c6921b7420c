"""Make a model, optimiser and dataset private for users, with Opacus."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from bounded_training.errors import TrainingError, require_torch
from bounded_training.privacy.model_records import record_weights
from bounded_training.privacy.plan import Plan
from bounded_training.privacy.watch import VersionWatch
from bounded_training.records.versions import Version

TRIED_AT_ONCE = 64


@dataclass(frozen=True)
class PrivateTraining:
    """Loop over `batches` once, with one `optimizer.step()` for each."""

    model: Any
    optimizer: Any
    batches: Iterator[Any]
    statement: dict[str, Any]

    def finish(self) -> None:
        """Record the model's weights as this run's. The last step does that, so call it only if you stop early."""
        self.optimizer.record_end()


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
    name: str | None = None,
) -> PrivateTraining:
    """Reserve a run on the version's dataset, and wrap everything for DP-SGD at a user-level `epsilon`.

    It trusts that your loss keeps the records of a batch apart. `train_private` does not need to.

    - `batches` yields exactly `steps` Poisson samples at exactly `sample_rate`, and only once.
    - The optimiser refuses a step that has no fresh batch, or that has several. Any other optimiser is refused.
    - It also refuses if gradients were not clipped record by record, or if the model's buffers have learnt.
    - `batches` raises once an opt-out has closed the version.
    - Sampling and noise come from a cryptographic generator.

    :param dataset: one example for each record, made from that record alone, as `version.to_torch()` gives
    :param total_epsilon: refuse if all runs on the dataset together would pass this; by default the last one given
    :param once: refuse if a run on this version was reserved before
    :param loss_reduction: `mean` or `sum`, whichever the loss does over a batch
    :param name: what `bounded-training spent` calls the run
    """
    require_torch()
    from torch.utils.data import default_collate

    from bounded_training.records.sampling import fetch, poisson_batches
    from bounded_training.users_loop.guarded import GuardedOptimizer, needs_a_row
    from bounded_training.users_loop.opacus_layers import refuse_wrong_gradients, watch_bags
    from bounded_training.users_loop.saving import PrivateModel, save_weights_only

    plan = Plan.of(version, epsilon, delta, sample_rate, steps, max_grad_norm, name)
    _validate(version, model, optimizer, dataset, loss_reduction)
    _try_examples(dataset, collate := collate_fn or default_collate)
    refuse_wrong_gradients(model, collate(fetch(dataset, [0])))
    reservation, statement = plan.reserve(total_epsilon, once=once)

    def record_end(taken: int) -> None:
        statement.update(record_weights(version._dataset, statement | {"steps_taken": taken}, model))

    private_model = PrivateModel(model, loss_reduction=loss_reduction)
    private_optimizer = GuardedOptimizer(
        optimizer,
        model,
        steps,
        record_end,
        noise_multiplier=plan.mechanism.noise_multiplier,
        max_grad_norm=max_grad_norm,
        expected_batch_size=sample_rate * version.records,
        loss_reduction=loss_reduction,
    )
    private_model.autograd_grad_sample_hooks.extend(watch_bags(model))
    save_weights_only(model, [*private_model.autograd_grad_sample_hooks, *private_optimizer.hooks])
    sampled = poisson_batches(dataset, sample_rate, steps, collate, stand_in=needs_a_row(model))
    batches = private_optimizer.batches(sampled, VersionWatch(plan, reservation))
    return PrivateTraining(private_model, private_optimizer, batches, statement)


def _validate(version: Version, model: Any, optimizer: Any, dataset: Any, loss_reduction: str) -> None:
    from opacus import GradSampleModule
    from opacus.validators import ModuleValidator

    from bounded_training.gradients.guards import refuse_foreign_parameters, refuse_learning_without_noise

    if not hasattr(dataset, "__getitem__") or len(dataset) != version.records:
        raise TrainingError(f"dataset must have one example for each of the version's {version.records:,} records.")
    if loss_reduction not in ("mean", "sum"):
        raise TrainingError("loss_reduction must be 'mean' or 'sum'.")
    if isinstance(model, GradSampleModule) or hasattr(model, "autograd_grad_sample_hooks"):
        raise TrainingError("This model is already private. Call `to_standard_module()` on it first.")
    if problems := ModuleValidator.validate(model, strict=False) or GradSampleModule.validate(model, strict=False):
        raise TrainingError(f"Opacus cannot train this model: {problems[0]}")
    refuse_learning_without_noise(model)
    refuse_foreign_parameters(model, optimizer)


def _try_examples(dataset: Any, collate: Callable[[list[Any]], Any]) -> None:
    """Collate every record now, so that a null cannot fail a run that is paid for. Other datasets may be costly."""
    from bounded_training.records.sampling import RecordDataset, fetch

    for start in range(0, len(dataset), TRIED_AT_ONCE) if isinstance(dataset, RecordDataset | list) else ():
        try:
            collate(fetch(dataset, list(range(len(dataset))[start : start + TRIED_AT_ONCE])))
        except Exception as error:
            raise TrainingError(
                f"Some records cannot be made into a batch ({type(error).__name__}), perhaps for a null value. "
                "Nothing was spent."
            ) from None
