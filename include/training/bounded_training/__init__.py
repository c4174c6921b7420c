"""Train on a contribution-bounded dataset with a user-level epsilon."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from bounded_training.core import __version__ as __version__
from bounded_training.errors import AlreadyTrainedError, BudgetError, TrainingError, require_torch

if TYPE_CHECKING:
    from bounded_training.accounting import epsilon_for, noise_for
    from bounded_training.evaluation import evaluate_private
    from bounded_training.job import Job
    from bounded_training.mechanisms import reserve_run
    from bounded_training.metrics import AccuracyByClass, Auc
    from bounded_training.per_record import train_private
    from bounded_training.private import PrivateTraining, make_private
    from bounded_training.versions import Version, open_version

__all__ = [
    "AccuracyByClass",
    "AlreadyTrainedError",
    "Auc",
    "BudgetError",
    "Job",
    "PrivateTraining",
    "TrainingError",
    "Version",
    "epsilon_for",
    "evaluate_private",
    "make_private",
    "noise_for",
    "open_version",
    "reserve_run",
    "train_private",
]
_MODULES = {
    "accounting": ("epsilon_for", "noise_for"),
    "evaluation": ("evaluate_private",),
    "job": ("Job",),
    "mechanisms": ("reserve_run",),
    "metrics": ("AccuracyByClass", "Auc"),
    "per_record": ("train_private",),
    "private": ("PrivateTraining", "make_private"),
    "versions": ("Version", "open_version"),
}


def __getattr__(name: str) -> Any:
    # PyTorch is an extra, and slow to import.
    for module, names in _MODULES.items():
        if name in names:
            if module in ("per_record", "evaluation"):
                require_torch("Training" if module == "per_record" else "A private score")
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
