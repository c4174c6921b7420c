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
from contextlib import suppress
from dataclasses import dataclass

import torch

from bounded_training.errors import TrainingError
from bounded_training.storage import Place

STRETCHES = 25


def claim_stretches(root: Place, run: int, steps: int) -> Iterator[range]:
    """The steps that nobody has claimed yet, each stretch as it is claimed."""
    folder, length = root / "privacy" / "steps" / f"{run:08d}", math.ceil(steps / STRETCHES)
    claimed = set(folder.names())
    for start in range(0, steps, length):
        file, claim = folder / f"{start:08d}.json", {"format_version": 1, "token": secrets.token_hex(16)}
        if file.path.rpartition("/")[2] in claimed:
            continue
        try:
            file.create_json(claim)
        except FileExistsError:
            if not file.exists() or json.loads(file.read()) != claim:  # a write that was sent twice meets itself
                continue
        yield range(start, min(steps, start + length))


@dataclass(frozen=True)
class Checkpoint:
    folder: Place

    def token(self) -> str:
        """Written before the run is reserved, so that no reservation is left without a way back to it."""
        with suppress(FileExistsError):
            (self.folder / "run.json").create_json({"format_version": 1, "token": secrets.token_hex(16)})
        return str(json.loads((self.folder / "run.json").read())["token"])

    def save(self, model: torch.nn.Module, optimizer: torch.optim.Optimizer, step: int, taken: int) -> None:
        trained = {name: item.detach() for name, item in model.named_parameters() if item.requires_grad}
        torch.save({"model": trained, "optimizer": optimizer.state_dict(), "taken": taken}, data := io.BytesIO())
        older = self._saved()
        (self.folder / f"step-{step:08d}.pt").create(data.getvalue())
        for name in older:
            (self.folder / name).remove()

    def restore(self, model: torch.nn.Module, optimizer: torch.optim.Optimizer) -> int:
        """The number of steps that the model has had."""
        if not (saved := self._saved()):
            return 0
        try:
            state = torch.load(io.BytesIO((self.folder / saved[-1]).read()), "cpu", weights_only=True)
            if model.load_state_dict(state["model"], strict=False).unexpected_keys:
                raise ValueError
            optimizer.load_state_dict(state["optimizer"])
        except (RuntimeError, ValueError, KeyError):
            raise TrainingError(f"{self.folder / saved[-1]} is damaged, or is of another model or optimiser.") from None
        return int(state["taken"])

    def _saved(self) -> list[str]:
        return [name for name in self.folder.names() if name.startswith("step-")]
