"""Going on after a crash, within the steps that were reserved.

A run claims each stretch of its steps beside the dataset before it takes them. A stretch that was claimed and not
saved is forfeit, since its model may have been seen. So however often a checkpoint is resumed or copied, no more steps
are taken than were accounted for, and every step draws fresh noise. A checkpoint holds only what noise has covered.
"""

from __future__ import annotations

import io
import json
import math
import pickle
import secrets
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch.utils._pytree import tree_map_only

from bounded_training.core.dataset import Dataset, create_json
from bounded_training.core.registry import runs_of
from bounded_training.core.storage import Location
from bounded_training.errors import TrainingError
from bounded_training.privacy.watch import STRETCHES


def claim_stretches(dataset: Dataset, run: int, steps: int) -> Iterator[range]:
    """Claim the stretches of steps that nobody has claimed yet, one at a time, and yield each."""
    folder = dataset.root / "privacy" / "steps" / f"{run:08d}"
    length = math.ceil(steps / STRETCHES)
    claimed = {file.name for file in folder.children()}
    for start in range(0, steps, length):
        file = folder / f"{start:08d}.json"
        if file.name not in claimed and create_json(file, {"format_version": 1, "token": secrets.token_hex(16)}):
            yield range(start, min(steps, start + length))


def _state_of(optimizer: torch.optim.Optimizer, scheduler: Any) -> dict[str, Any]:
    """Return their state with NumPy's numbers as plain ones, since only those load safely."""
    state = {"optimizer": optimizer.state_dict()} | ({} if scheduler is None else {"scheduler": scheduler.state_dict()})
    return dict(tree_map_only(np.generic, lambda number: number.item(), state))


def require_saveable(optimizer: torch.optim.Optimizer, scheduler: Any) -> None:
    """Refuse an optimiser or a scheduler from whose checkpoint the run could not be resumed."""
    try:
        torch.save(_state_of(optimizer, scheduler), data := io.BytesIO())
        torch.load(io.BytesIO(data.getvalue()), weights_only=True)
    except (pickle.PickleError, AttributeError, TypeError):
        raise TrainingError(
            "The state of the optimiser or the scheduler holds more than numbers and tensors, so a checkpoint could "
            "not be loaded. Nothing was spent."
        ) from None


@dataclass(frozen=True)
class Checkpoint:
    """The folder from which one run can be resumed."""

    folder: Location

    def claim_for(self, dataset: Dataset) -> str:
        """Return the run's token. It is written before the run is reserved, so no reservation is ever orphaned."""
        own = {"format_version": 1, "token": secrets.token_hex(16), "dataset": dataset.root.uri}
        create_json(self.folder / "run.json", own)
        stored = json.loads((self.folder / "run.json").read())
        is_reserved_here = any(run.token == stored["token"] for run in runs_of(dataset))
        if not is_reserved_here and (self._saved() or stored.get("dataset", own["dataset"]) != own["dataset"]):
            raise TrainingError(
                f"The checkpoint {self.folder} is of a run on another dataset, whose epsilon this run would not state. "
                "Give another folder. Nothing was spent."
            )
        return str(stored["token"])

    def save(
        self, model: torch.nn.Module, optimizer: torch.optim.Optimizer, scheduler: Any, step: int, taken: int
    ) -> None:
        """Save the trained weights, the optimiser and any scheduler, and then remove the save before."""
        trained = {name: item.detach() for name, item in model.named_parameters() if item.requires_grad}
        torch.save({"model": trained, "taken": taken, **_state_of(optimizer, scheduler)}, data := io.BytesIO())
        older = self._saved()
        (self.folder / f"step-{step:08d}.pt").write(data.getvalue(), exclusive=True)
        for file in older:
            file.remove()

    def load(self) -> dict[str, Any] | None:
        """Return the last save, if there is one."""
        if not (saved := self._saved()):
            return None
        try:
            return dict(torch.load(io.BytesIO(saved[-1].read()), "cpu", weights_only=True))
        except (RuntimeError, ValueError, KeyError, EOFError, pickle.UnpicklingError):
            raise TrainingError(f"{saved[-1]} is damaged.") from None

    def restore(
        self, state: dict[str, Any], model: torch.nn.Module, optimizer: torch.optim.Optimizer, scheduler: Any
    ) -> None:
        """Put a save into the model, the optimiser and any scheduler."""
        try:
            if model.load_state_dict(state["model"], strict=False).unexpected_keys:
                raise ValueError
            optimizer.load_state_dict(state["optimizer"])
            if scheduler is not None:
                scheduler.load_state_dict(state["scheduler"])
        except (RuntimeError, ValueError, KeyError):
            raise TrainingError(f"The checkpoint {self.folder} is of another model, optimiser or scheduler.") from None

    def _saved(self) -> list[Location]:
        return [file for file in self.folder.children() if file.name.startswith("step-")]
