"""Going on after a crash, within the steps that were reserved.

A run claims each stretch of its steps beside the dataset before it takes them. A stretch that was claimed and not
saved is forfeit, since its model may have been seen. So however often a checkpoint is resumed or copied, no more steps
are taken than were accounted for, and every step draws fresh noise. A checkpoint holds only what noise has covered.
"""

from __future__ import annotations

import io
import json
import math
import secrets
from collections.abc import Iterator
from dataclasses import dataclass

import torch

from bounded_training.core.dataset import Dataset, create_json
from bounded_training.core.storage import Location
from bounded_training.errors import TrainingError

STRETCHES = 25


def claim_stretches(dataset: Dataset, run: int, steps: int) -> Iterator[range]:
    """Claim the stretches of steps that nobody has claimed yet, one at a time, and yield each."""
    folder = dataset.root / "privacy" / "steps" / f"{run:08d}"
    length = math.ceil(steps / STRETCHES)
    claimed = {file.name for file in folder.children()}
    for start in range(0, steps, length):
        file = folder / f"{start:08d}.json"
        if file.name not in claimed and _create_token(file):
            yield range(start, min(steps, start + length))


def _create_token(file: Location) -> bool:
    return create_json(file, {"format_version": 1, "token": secrets.token_hex(16)})


@dataclass(frozen=True)
class Checkpoint:
    """The folder from which one run can be resumed."""

    folder: Location

    def token(self) -> str:
        """Return the run's token. It is written before the run is reserved, so no reservation is ever orphaned."""
        _create_token(self.folder / "run.json")
        return str(json.loads((self.folder / "run.json").read())["token"])

    def save(self, model: torch.nn.Module, optimizer: torch.optim.Optimizer, step: int, taken: int) -> None:
        """Save the trained weights and the optimiser, and then remove the save before."""
        trained = {name: item.detach() for name, item in model.named_parameters() if item.requires_grad}
        torch.save({"model": trained, "optimizer": optimizer.state_dict(), "taken": taken}, data := io.BytesIO())
        older = self._saved()
        (self.folder / f"step-{step:08d}.pt").write(data.getvalue(), exclusive=True)
        for file in older:
            file.remove()

    def restore(self, model: torch.nn.Module, optimizer: torch.optim.Optimizer) -> int:
        """Load the last save, if there is one, and return the number of steps that the model has had."""
        if not (saved := self._saved()):
            return 0
        try:
            state = torch.load(io.BytesIO(saved[-1].read()), "cpu", weights_only=True)
            if model.load_state_dict(state["model"], strict=False).unexpected_keys:
                raise ValueError
            optimizer.load_state_dict(state["optimizer"])
        except (RuntimeError, ValueError, KeyError):
            raise TrainingError(f"{saved[-1]} is damaged, or is of another model or optimiser.") from None
        return int(state["taken"])

    def _saved(self) -> list[Location]:
        return [file for file in self.folder.children() if file.name.startswith("step-")]
