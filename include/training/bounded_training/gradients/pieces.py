"""Whether records can be taken in pieces, and how many at once. Only a made-up record is tried."""

from __future__ import annotations

import logging
import math
import weakref
from dataclasses import dataclass
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map, tree_unflatten

from bounded_training.gradients.batched import find_gradients
from bounded_training.gradients.clipping import Gradients, add_clipped, zero_sums
from bounded_training.gradients.guards import modes_restored
from bounded_training.gradients.one_by_one import Objective, seeing_records
from bounded_training.gradients.prepared import Layout, flatten

log = logging.getLogger(__name__)

BYTES_OF_A_PIECE, MOST_IN_A_PIECE = 1 << 30, 2048
MOST_DIFFERENCE = 1e-3  # between the two paths, as a share of the gradient's length


@dataclass(frozen=True)
class Pieces:
    """How many records are taken at once."""

    size: int | None  # None takes them one by one, without `vmap`
    for_bytes: int | None = None  # the size of the made-up record; pieces of other records have as many bytes

    def size_for(self, layout: Layout) -> int:
        """Return how many records of this layout go into a piece."""
        if self.size is None or self.for_bytes is None:
            return self.size or 1
        return max(1, min(MOST_IN_A_PIECE, self.size * self.for_bytes // max(1, sum(layout.sizes))))


def choose_pieces(objective: Objective, made_up: Any, piece_size: int | None) -> Pieces:
    """Try the batched path. Unless it gives what the reference gives, warn, and take records one by one."""
    if piece_size == 1:
        return Pieces(None)
    layout, tensors = flatten(made_up)
    record = tree_unflatten([tensor.to(objective.parameters[0].device) for tensor in tensors], layout.structure)
    try:
        with seeing_records(objective.gpus):
            _require_same_gradient(objective, record)
            bytes_of_record = _measure_pair(objective, record) // 2
    except Exception as error:  # about a made-up record, so it may be quoted
        log.warning(
            "Records are taken one by one, as the loss is not fit for vmap: %s",
            str(error).strip().partition("\n")[0][:200],
        )
        return Pieces(None)
    if piece_size is not None:
        return Pieces(piece_size)
    return Pieces(max(1, BYTES_OF_A_PIECE // max(1, bytes_of_record)), sum(layout.sizes))


def _gradients_of_pair(objective: Objective, record: Any) -> list[Gradients | None]:
    return find_gradients(objective, tree_map(lambda item: torch.stack([item, item]), record), 2, 0)


def _require_same_gradient(objective: Objective, record: Any) -> None:
    """Hooks and custom autograd functions can make the paths differ. A loss that stays random cannot be compared."""

    def alone(seed: int) -> list[torch.Tensor]:
        objective.add_record(totals := zero_sums(objective.parameters), record, seed)
        return totals

    def distance(one: list[torch.Tensor], other: list[torch.Tensor], times: float = 1) -> float:
        return math.hypot(*(float((left - times * right).norm()) for left, right in zip(one, other, strict=True)))

    if any(parameter._backward_hooks for parameter in objective.parameters):
        raise RuntimeError("a parameter has a hook on its gradient")
    with modes_restored(objective.model):
        objective.model.eval()
        expected, of_pair = alone(0), zero_sums(objective.parameters)
        add_clipped(of_pair, _gradients_of_pair(objective, record), objective.max_grad_norm)
        most = MOST_DIFFERENCE * distance(expected, expected, 0)
        is_random = distance(expected, alone(1)) > most
        if not is_random and distance(expected, of_pair, 0.5) > most:
            raise RuntimeError("it gives another gradient there, perhaps through a hook")


def _measure_pair(objective: Objective, record: Any) -> int:
    """Return the bytes that a piece of two records holds at its peak."""
    with _Allocations() as allocations:
        _gradients_of_pair(objective, record)
    if allocations.has_half_precision:
        # Its rounding depends on a piece's size, which one record can change, and would add up over all the others.
        raise RuntimeError("it computes in half precision")
    return int(allocations.peak)


class _Allocations(TorchDispatchMode):
    """Follows the memory that new tensors hold."""

    held: int = 0
    peak: int = 0
    has_half_precision: bool = False

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **(kwargs or {}))
        given = {item.untyped_storage().data_ptr() for item in _tensors_in([args, kwargs])}
        for item in _tensors_in(result):
            self.has_half_precision |= item.is_floating_point() and item.itemsize < 4
            if (storage := item.untyped_storage()).data_ptr() not in given:
                self._add(storage.nbytes())
                weakref.finalize(storage, self._add, -storage.nbytes())
        return result

    def _add(self, count: int) -> None:
        self.held += count
        self.peak = max(self.peak, self.held)


def _tensors_in(values: Any) -> list[torch.Tensor]:
    return [item for item in tree_leaves(values) if isinstance(item, torch.Tensor) and not item.is_sparse]
