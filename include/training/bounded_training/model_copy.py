"""A copy of a model for a metric to work on, so that no record reaches the model itself, or the next record."""

from __future__ import annotations

import copy
import operator
from collections.abc import Callable
from typing import Any

import torch

from bounded_training.errors import TrainingError

MOST_ITEMS_COMPARED = 1000  # of a larger container, such as a vocabulary, only the size is


class ModelCopy:
    """Hands out a copy in evaluation mode, and a fresh one whenever the last use has changed it.

    :param warm_up: uses each copy on a made-up record, so that a cache which fills on first use is no change
    """

    def __init__(self, original: Any, warm_up: Callable[[Any], object]) -> None:
        self._original, self._warm_up = original, warm_up
        self._renew()

    def get(self) -> Any:
        """Return the copy, as it was before any record."""
        sizes, members = self._take_snapshot()
        if sizes != self._sizes or not all(map(operator.is_, members, self._members)):
            self._renew()
        return self._model

    def _renew(self) -> None:
        copies: dict[int, Any] = {}
        # The last copy goes first, so that two are never held at once.
        self._model: Any = None
        self._parts: list[Any] = []
        self._members: list[Any] = []
        try:
            self._model = copy.deepcopy(self._original, copies)
        except (TypeError, RuntimeError, copy.Error) as error:
            raise TrainingError(
                f"The model cannot be copied ({type(error).__name__}), and a metric only ever gets a copy, which "
                "keeps the records out of the model. Give one that copy.deepcopy takes."
            ) from None
        copies.pop(id(copies), None)  # under which deepcopy keeps the originals alive
        self._parts = list(copies.values())
        for part in self._parts:
            if isinstance(part, torch.nn.Module):
                part.training = False
        self._warm_up(self._model)
        self._sizes, self._members = self._take_snapshot()

    def _take_snapshot(self) -> tuple[list[int], list[Any]]:
        """Return each tensor's count of writes and each container's size, and then all that the containers hold."""
        sizes: list[int] = []
        members: list[Any] = []
        for part in self._parts:
            if isinstance(part, torch.Tensor):
                sizes.append(part._version)
                continue
            held = part if isinstance(part, dict | list | set) else getattr(part, "__dict__", ())
            sizes.append(len(held))
            if 0 < len(held) <= MOST_ITEMS_COMPARED:
                members.extend(held.values() if isinstance(held, dict) else held)
        return sizes, members
