"""What the accounting assumes of each step, and Opacus does not check."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import torch
from torch.nn.modules.batchnorm import _BatchNorm

from bounded_training.errors import TrainingError


class GuardedBatches(Iterator[Any]):
    """Hands out batches, and stops the optimiser before an update that was not accounted for."""

    def __init__(self, batches: Iterator[tuple[int, Any]], model: torch.nn.Module, optimizer: Any) -> None:
        self._batches, self._model, self._noise = batches, model, optimizer.noise_multiplier
        self._fresh_size: int | None = None
        saved = model.state_dict().keys()
        self._buffers = {name: buffer.clone() for name, buffer in model.named_buffers() if name in saved}
        optimizer.attach_step_hook(self._before_update)

    def __next__(self) -> Any:
        self._fresh_size, batch = next(self._batches)
        return batch

    def _before_update(self, optimizer: Any) -> None:
        size, self._fresh_size = self._fresh_size, None
        if size is None or optimizer.accumulated_iterations != 1:
            raise TrainingError("Each step needs exactly one fresh batch from `batches`: no other was accounted for.")
        if optimizer.noise_multiplier < self._noise:
            raise TrainingError("The noise was lowered below what was accounted for.")
        # Opacus clips along the first dimension of each layer's input, whatever that stands for.
        if any(len(gradients) != size for gradients in optimizer.grad_samples):
            raise TrainingError("Gradients were not clipped per record. Give every layer the batch as dimension 0.")
        refuse_batch_statistics(self._model)
        for name, before in self._buffers.items():
            now = self._model.get_buffer(name)
            if not torch.equal(now, before.to(now.device)):
                raise TrainingError(f"The buffer {name} changed without noise, so this model is not private.")


def refuse_batch_statistics(model: torch.nn.Module) -> None:
    """Opacus looks only at layers with trainable parameters, but a frozen BatchNorm mixes records all the same."""
    for name, layer in model.named_modules():
        if isinstance(layer, _BatchNorm) and (layer.training or not layer.track_running_stats):
            raise TrainingError(f"The BatchNorm '{name}' mixes records. Replace it, or freeze it and call its eval().")
