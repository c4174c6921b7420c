"""Train on a contribution-bounded dataset with a user-level epsilon."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from bounded_training.core import __version__ as __version__
from bounded_training.errors import AlreadyTrainedError, BudgetError, TrainingError, require_torch

if TYPE_CHECKING:
    from bounded_training.accounting import epsilon_for, noise_for
    from bounded_training.job import Job
    from bounded_training.per_record import train_private
    from bounded_training.private import PrivateTraining, make_private
    from bounded_training.versions import Version, open_version

__all__ = [
    "AlreadyTrainedError",
    "BudgetError",
    "Job",
    "PrivateTraining",
    "TrainingError",
    "Version",
    "epsilon_for",
    "make_private",
    "noise_for",
    "open_version",
    "train_private",
]
_MODULES = {
    "accounting": ("epsilon_for", "noise_for"),
    "job": ("Job",),
    "per_record": ("train_private",),
    "private": ("PrivateTraining", "make_private"),
    "versions": ("Version", "open_version"),
}


def __getattr__(name: str) -> Any:
    # PyTorch is an extra, and slow to import.
    for module, names in _MODULES.items():
        if name in names:
            if module == "per_record":
                require_torch()
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
