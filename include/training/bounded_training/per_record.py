"""Training in which the user's code sees one record at a time, so that no loss can couple two."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from typing import Any

import pyarrow as pa
import torch

from bounded_training import loop
from bounded_training.checkpoints import Checkpoint
from bounded_training.core.storage import locate
from bounded_training.errors import TrainingError
from bounded_training.guards import SavedBuffers, refuse_foreign_parameters, refuse_learning_without_noise
from bounded_training.plan import Plan
from bounded_training.versions import Version

Row = dict[str, Any]
Loss = Callable[[Any, Row], torch.Tensor]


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
    checkpoint: str | os.PathLike[str] | None = None,
) -> dict[str, Any]:
    """Train `model` in place with DP-SGD at a user-level `epsilon`, and return the privacy statement.

    A record whose loss raises, or whose gradient is not finite, adds nothing. That is silent, as a word about it
    would reveal the record. Memory does not grow with a batch, since its records are taken one by one.

    :param loss: from the model and one record, as a dict of its columns, to that record's loss
    :param total_epsilon: refuse if all runs on the dataset together would pass this; by default the last one given
    :param once: refuse if a run on this version, or on one with the same bytes, was reserved before
    :param columns: the only ones to read
    :param example: a made-up record, on which `loss` is tried before anything is spent; by default one is invented
    :param checkpoint: a folder or URI. The same call then goes on after a crash, and spends nothing more
    """
    plan = Plan.of(version, epsilon, delta, sample_rate, steps, max_grad_norm)
    refuse_learning_without_noise(model)
    refuse_foreign_parameters(model, optimizer)
    parameters = loop.trained_parameters(optimizer)
    _try(model, parameters, loss, example or _invented(pa.struct(next(version._batches(columns)).schema)))
    rows = version.to_torch(columns=columns)

    def clipped_sum(indices: list[int]) -> list[torch.Tensor]:
        totals = [torch.zeros_like(item, dtype=torch.promote_types(item.dtype, torch.float32)) for item in parameters]
        with warnings.catch_warnings(action="ignore"):
            for index in indices:
                try:
                    gradients = _gradients(loss(model, rows[index]), parameters)
                except (MemoryError, torch.OutOfMemoryError):
                    raise TrainingError("A record did not fit in memory. Shorten the input in loss.") from None
                except Exception:
                    continue
                _add_clipped(totals, gradients, max_grad_norm)
        return totals

    saved = None if checkpoint is None else Checkpoint(locate(checkpoint))
    return loop.run(plan, model, optimizer, clipped_sum, total_epsilon=total_epsilon, once=once, checkpoint=saved)


def _gradients(value: torch.Tensor, parameters: list[torch.Tensor]) -> list[torch.Tensor]:
    found = torch.autograd.grad(value, parameters, allow_unused=True, materialize_grads=True)
    return [gradient.to_dense() for gradient in found]


def _add_clipped(totals: list[torch.Tensor], gradients: list[torch.Tensor], limit: float) -> None:
    gradients = [gradient.to(total.dtype) for gradient, total in zip(gradients, totals, strict=True)]
    norm = sum(float(torch.linalg.vector_norm(gradient)) ** 2 for gradient in gradients) ** 0.5
    if norm < float("inf"):  # false for NaN too
        for total, gradient in zip(totals, gradients, strict=True):
            total.add_(gradient, alpha=limit / max(norm, limit))


def _try(model: torch.nn.Module, parameters: list[torch.Tensor], loss: Loss, example: Row) -> None:
    buffers, versions = SavedBuffers(model), [item._version for item in model.parameters()]
    try:
        value = loss(model, example)
        reaches_any = any(item is not None for item in torch.autograd.grad(value, parameters, allow_unused=True))
    except Exception as error:
        raise TrainingError(
            f"loss failed on a made-up record ({type(error).__name__}: {error}), so nothing was spent. It must return "
            "one number. If it needs another record than the invented one, give example."
        ) from error
    if not reaches_any:
        raise TrainingError("loss does not depend on the optimiser's parameters, so nothing was spent.")
    buffers.refuse_change()
    if versions != [item._version for item in model.parameters()]:
        raise TrainingError("loss changed the model's parameters, which would learn from records without noise.")


def _invented(kind: pa.DataType) -> Any:
    if pa.types.is_struct(kind):
        return {field.name: _invented(field.type) for field in kind}
    if pa.types.is_dictionary(kind):
        return _invented(kind.value_type)
    if pa.types.is_nested(kind):
        return [] if pa.types.is_map(kind) else [_invented(kind.value_type)] * getattr(kind, "list_size", 2)
    if pa.types.is_timestamp(kind):
        return datetime(2000, 1, 1, tzinfo=UTC if kind.tz else None)
    for value in ("A made-up record.", 0, False):
        try:
            return pa.scalar(value, kind).as_py()
        except (pa.ArrowException, TypeError):
            continue
    return None
