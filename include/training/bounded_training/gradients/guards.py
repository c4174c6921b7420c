"""What the accounting assumes of a model, and Opacus does not check."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch.nn.modules.batchnorm import _BatchNorm

from bounded_training.errors import TrainingError


def refuse_learning_without_noise(model: torch.nn.Module) -> None:
    """Refuse layers that learn from records even when they are frozen, which Opacus does not look at."""
    for name, layer in model.named_modules():
        if isinstance(layer, _BatchNorm) and (layer.training or not layer.track_running_stats):
            raise TrainingError(f"The BatchNorm '{name}' mixes records. Replace it, or freeze it and call its eval().")
        if isinstance(layer, torch.nn.Embedding | torch.nn.EmbeddingBag) and layer.max_norm is not None:
            raise TrainingError(f"The Embedding '{name}' has max_norm, which rewrites the rows it sees without noise.")


def refuse_foreign_parameters(model: torch.nn.Module, optimizer: torch.optim.Optimizer) -> None:
    """Refuse an optimiser that would update anything but the model."""
    known = set(map(id, model.parameters()))
    if any(id(parameter) not in known for group in optimizer.param_groups for parameter in group["params"]):
        raise TrainingError("The optimiser has parameters that are not the model's.")


@contextmanager
def modes_restored(model: torch.nn.Module) -> Iterator[None]:
    """Leave each layer training or evaluating, as it was."""
    modes = {layer: layer.training for layer in model.modules()}
    try:
        yield
    finally:
        for layer, is_training in modes.items():
            layer.training = is_training


class SavedBuffers:
    """A model's buffers as they were before training. Those that are not saved with it can still carry a record."""

    def __init__(self, model: torch.nn.Module) -> None:
        self._model = model
        self._before = {name: buffer.clone() for name, buffer in model.named_buffers()}

    def refuse_change(self) -> None:
        """Refuse a model in which a buffer has changed or appeared."""
        for name, now in self._model.named_buffers():
            if name not in self._before or not _are_equal(now, self._before[name].to(now.device, now.dtype)):
                raise TrainingError(f"The buffer {name} changed without noise, so this model is not private.")


def _are_equal(one: torch.Tensor, other: torch.Tensor) -> bool:
    return torch.equal(one, other) or (one.shape == other.shape and torch.allclose(one, other, 0, 0, equal_nan=True))
