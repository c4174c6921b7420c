"""Train on a contribution-bounded dataset with a user-level epsilon."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from bounded_training.core import __version__ as __version__
from bounded_training.errors import AlreadyTrainedError, BudgetError, TrainingError, require_torch

if TYPE_CHECKING:
    from bounded_training.job import Job
    from bounded_training.our_loop.per_record import train_private
    from bounded_training.privacy.accounting import epsilon_for, noise_for
    from bounded_training.privacy.mechanisms import reserve_run
    from bounded_training.records.versions import Version, open_version
    from bounded_training.scores.evaluation import evaluate_private
    from bounded_training.scores.metrics import AccuracyByClass, Auc
    from bounded_training.users_loop.private import PrivateTraining, make_private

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
    "privacy.accounting": ("epsilon_for", "noise_for"),
    "scores.evaluation": ("evaluate_private",),
    "job": ("Job",),
    "privacy.mechanisms": ("reserve_run",),
    "scores.metrics": ("AccuracyByClass", "Auc"),
    "our_loop.per_record": ("train_private",),
    "users_loop.private": ("PrivateTraining", "make_private"),
    "records.versions": ("Version", "open_version"),
}
_NEEDS_TORCH = {"train_private": "Training", "evaluate_private": "A private score"}


def __getattr__(name: str) -> Any:
    # PyTorch is an extra, and slow to import.
    for module, names in _MODULES.items():
        if name in names:
            if name in _NEEDS_TORCH:
                require_torch(_NEEDS_TORCH[name])
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
