"""Try the user's code on made-up records, so that what cannot learn is refused before anything is spent.

No real record is tried, since whether one fails is private.
"""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

import pyarrow as pa
import torch

from bounded_training.errors import TrainingError
from bounded_training.gradients.guards import SavedBuffers
from bounded_training.gradients.one_by_one import Objective
from bounded_training.gradients.prepared import Row

LONG = 2500  # words or items, which is past the limit of most pretrained models
NOT_CONVERTIBLE = (pa.ArrowException, TypeError, ValueError, OverflowError)
LEAST_SHARE_OF_RATE = 0.01
OTHER_TEXT = "spelt otherwise than it expects"


def make_up_record(schema: pa.Schema, example: Row | None) -> Row:
    """Return a record with the version's columns and types. It has the values of `example`, where that gives any."""
    record = _invent(pa.struct(schema))
    for field in schema:
        if example is not None and field.name in example:
            record[field.name] = _as_stored(example[field.name], field)
    return dict(record)


def try_loss(objective: Objective, prepare: Callable[[Row], Any], record: Row, example: Row | None) -> list[str]:
    """Refuse a loss that would not learn from this record, or from a long one. Return warnings on empty values."""

    def run(row: Row) -> torch.Tensor:
        return objective.loss(objective.model, prepare(copy.deepcopy(row)))

    model = objective.model
    buffers, versions = SavedBuffers(model), [item._version for item in model.parameters()]
    doubts = []
    if not _has_finite_gradient(objective, run, record, sorted((example or {}).keys() - record.keys())):
        if example is not None:
            raise TrainingError(
                "The gradient on example is not finite, so such records would add nothing. Nothing was spent."
            )
        doubts.append("The gradient on an invented record is not finite. Give example, to see that a real one's is.")
    doubts += try_odd_values("loss", run, record)
    buffers.refuse_change()
    if versions != [item._version for item in model.parameters()]:
        raise TrainingError("loss changed the model's parameters, which would learn from records without noise.")
    return doubts


def try_odd_values(function: str, run: Callable[[Row], object], record: Row) -> list[str]:
    """Refuse the loss or the metric if it fails on a long value. Warn if it fails on null, empty or other text."""

    def failure_on(name: str, value: Any) -> Exception | None:
        try:
            with torch.no_grad(), warnings.catch_warnings(action="ignore"):
                run(record | {name: value})
        except Exception as error:
            return error
        return None

    failing: dict[str, list[str]] = {"null": [], "empty": [], OTHER_TEXT: []}
    for name, value in record.items():
        if failure_on(name, None):
            failing["null"].append(name)
        if not (isinstance(value, str | list) and value):
            continue
        # A value that cannot be a little longer is a label or a vector of one size, and not a text.
        if failure_on(name, _one_longer(value)):
            failing[OTHER_TEXT] += [name] if isinstance(value, str) else []
        else:
            length = value.count(" ") + 1 if isinstance(value, str) else len(value)
            if error := failure_on(name, _repeated(value, 1 + LONG // length)):
                raise TrainingError(
                    f"The {function} failed on a made-up record whose '{name}' is long ({type(error).__name__}: "
                    f"{error}), so such records would add nothing. Truncate that column. Nothing was spent."
                ) from error
            if failure_on(name, value[:0]):
                failing["empty"].append(name)
    return [
        f"The {function} fails where {' or '.join(map(repr, names))} is {kind}, so any such record adds nothing."
        for kind, names in failing.items()
        if names
    ]


def _has_finite_gradient(
    objective: Objective, run: Callable[[Row], torch.Tensor], record: Row, absent: list[str]
) -> bool:
    """Refuse a loss that has no gradient at all on this record."""
    try:
        gradients = torch.autograd.grad(run(record), objective.parameters, allow_unused=True)
    except Exception as error:
        advice = (
            "It must return one number. If it needs another record than the invented one, give example, with its "
            "values spelt as the source spells them."
        )
        if absent:
            advice = f"example has the column '{absent[0]}', but the columns that are read are: {', '.join(record)}."
        raise TrainingError(
            f"loss failed on a made-up record ({type(error).__name__}: {error}), so nothing was spent. {advice}"
        ) from error
    if all(gradient is None for gradient in gradients):
        raise TrainingError("loss does not depend on the optimiser's parameters, so nothing was spent.")
    return all(gradient is None or bool(gradient.to_dense().isfinite().all()) for gradient in gradients)


def try_optimizer(optimizer: torch.optim.Optimizer, scheduler: Any, steps: int) -> None:
    """Refuse an optimiser that cannot take our steps, or whose learning rate would stay at or near 0."""
    if isinstance(optimizer, torch.optim.LBFGS | torch.optim.SparseAdam):
        raise TrainingError(f"{type(optimizer).__name__} cannot step on one dense gradient. Use another optimiser.")
    groups = [group for group in optimizer.param_groups if "lr" in group and group["lr"] is not None]
    if scheduler is None:
        if groups and all(group["lr"] <= LEAST_SHARE_OF_RATE * group.get("initial_lr", 0) for group in groups):
            raise TrainingError(
                "The learning rate is 0, or at the start of a warm-up that nobody would step. If the optimiser has a "
                "scheduler, give it as scheduler. Nothing was spent."
            )
    elif getattr(scheduler, "optimizer", None) is not optimizer:
        raise TrainingError("scheduler must be a learning-rate scheduler of this optimiser.")
    elif not any(rate > 0 for rate in list(_rehearse(optimizer, scheduler, steps))):
        raise TrainingError(f"scheduler keeps the learning rate at 0 for all {steps:,} steps. Nothing was spent.")


def _rehearse(optimizer: torch.optim.Optimizer, scheduler: Any, steps: int) -> Iterator[float]:
    """Yield the highest learning rate of each step, from copies that share only the parameters."""
    shared = {id(item): item for group in optimizer.param_groups for item in group["params"]}
    copied = copy.deepcopy(scheduler, shared)
    for step in range(steps):
        yield max(float(group["lr"]) for group in copied.optimizer.param_groups)
        try:
            with warnings.catch_warnings(action="ignore"):  # that the optimiser has not stepped
                copied.step()
        except (TypeError, ValueError) as error:
            raise TrainingError(
                f"scheduler fails at step {step + 1:,} of {steps:,} ({error}). Nothing was spent."
            ) from None


def _one_longer(value: Any) -> Any:
    return f"{value} a" if isinstance(value, str) else value + value[-1:]


def _repeated(value: Any, times: int) -> Any:
    return " ".join([value] * times) if isinstance(value, str) else value * times


def _as_stored(value: Any, field: pa.Field) -> Any:
    """Return a value of `example` in its column's type, as every real record will have it."""
    with suppress(*NOT_CONVERTIBLE):
        return pa.scalar(value, field.type).as_py()
    with suppress(*NOT_CONVERTIBLE):
        return pa.scalar(value).cast(field.type).as_py()
    return _invent(field.type)


def _invent(kind: pa.DataType) -> Any:
    if pa.types.is_struct(kind):
        return {field.name: _invent(field.type) for field in kind}
    if pa.types.is_dictionary(kind):
        return _invent(kind.value_type)
    if pa.types.is_nested(kind):
        return [] if pa.types.is_map(kind) else [_invent(kind.value_type)] * getattr(kind, "list_size", 2)
    if pa.types.is_timestamp(kind):
        return datetime(2000, 1, 1, tzinfo=UTC if kind.tz else None)
    for value in ("A made-up record.", 0, False):
        try:
            return pa.scalar(value, kind).as_py()
        except (pa.ArrowException, TypeError):
            continue
    return None
