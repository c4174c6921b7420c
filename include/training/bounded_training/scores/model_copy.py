"""A copy of the model for each record, so that no record reaches the model itself, or the next record."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from bounded_training.errors import TrainingError

MOST_BYTES_COPIED = 2**16  # a larger tensor or array is copied once, and shared between the records
COPY_MARK = "_is_copy_for_a_metric"


class ModelCopies:
    """Hands out copies in evaluation mode. What they share cannot be written to, or is renewed once it has been."""

    def __init__(self, original: Any) -> None:
        self._original = original
        self._renew()

    def fresh(self) -> Any:
        """Return a copy that no record has touched."""
        if self._stamps != _stamp(self._tensors):
            self._renew()
        return copy.deepcopy(self._master, {id(item): item for item in [*self._tensors, *self._arrays]})

    def _renew(self) -> None:
        # The last copy goes first, so that two are never held at once.
        self._master: Any = None
        self._tensors: list[torch.Tensor] = []
        self._arrays: list[np.ndarray] = []
        copies: dict[int, Any] = {}
        try:
            self._master = copy.deepcopy(self._original, copies)
        except (TypeError, RuntimeError, copy.Error) as error:
            raise TrainingError(
                f"The model cannot be copied ({type(error).__name__}), and a metric only ever gets a copy, which "
                "keeps the records out of the model. Give one that copy.deepcopy takes."
            ) from None
        for part in copies.values():
            if isinstance(part, torch.nn.Module):
                part.training, vars(part)[COPY_MARK] = False, True
            elif isinstance(part, torch.Tensor) and not part.is_sparse and part.nbytes > MOST_BYTES_COPIED:
                self._tensors.append(part)
            elif isinstance(part, np.ndarray) and part.dtype != object and part.nbytes > MOST_BYTES_COPIED:
                part.flags.writeable = False
                self._arrays.append(part)
        self._stamps = _stamp(self._tensors)


@contextmanager
def refusing_changes_to_other_layers() -> Iterator[None]:
    """Refuse a metric that changes a layer which it did not get as a copy, as when the model is only a function."""
    before: dict[torch.nn.Module, list[tuple[int, int]]] = {}

    def stamp_of(layer: torch.nn.Module) -> list[tuple[int, int]]:
        return _stamp([*layer.parameters(recurse=False), *layer.buffers(recurse=False)])

    def note(layer: torch.nn.Module, inputs: Any) -> None:
        if COPY_MARK not in vars(layer):
            before.setdefault(layer, stamp_of(layer))

    with torch.nn.modules.module.register_module_forward_pre_hook(note):
        yield
    if changed := [type(layer).__name__ for layer, stamps in before.items() if stamps != stamp_of(layer)]:
        raise TrainingError(
            f"The metric changed a layer ({changed[0]}) outside the model that it was given, which would learn "
            "from records without noise. Give the network itself as the model, and use that argument."
        )


def _stamp(tensors: list[torch.Tensor]) -> list[tuple[int, int]]:
    """Return numbers that change when one of the tensors is written to or replaced."""
    return [(0 if item.is_inference() else item._version, 0 if item.is_sparse else item.data_ptr()) for item in tensors]
