"""Errors whose text is safe to log: they name places and causes, never values."""

from __future__ import annotations

import importlib.util
import numbers
from typing import Any


class TrainingError(ValueError):
    """Bad settings, or a version that must not be trained on."""


InputError = TrainingError  # the name under which `core` raises it


class NoVersionError(TrainingError):
    """Nothing was published yet, or the version has no records."""


class BudgetError(TrainingError):
    """The run would take the dataset past its total epsilon."""


class AlreadyTrainedError(TrainingError):
    """A run on this version was reserved before."""


RESERVED: list[str] = []  # a sentence for each run that this process has paid for


def with_cost(message: str, reserved_before: int = 0) -> str:
    """Add to the message of a failure what the process has spent, since it had paid for `reserved_before` runs."""
    return " ".join([message, *(cost for cost in RESERVED[reserved_before:] if cost not in message)])


def require_torch(work: str = "Training") -> None:
    """Refuse to train without the libraries for it, and name the extra that brings them."""
    if not all(map(importlib.util.find_spec, ("torch", "opacus", "randomgen", "safetensors"))):
        raise TrainingError(f"{work} needs PyTorch and Opacus: install bounded-training with its extra 'torch'.")


def require_number(name: str, value: Any, low: float, high: float, *, whole: bool = False) -> None:
    """Refuse a setting that is not a number from `low` to `high`."""
    kind, number = numbers.Integral if whole else numbers.Real, value  # NaN fails every comparison
    if isinstance(value, bool) or not isinstance(value, kind) or not low <= number <= high:
        raise TrainingError(f"{name} must be a {'whole ' if whole else ''}number from {low:,} to {high:,}.")
