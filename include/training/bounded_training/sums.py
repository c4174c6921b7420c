"""From the indices of a sample to its clipped sum, record by record or in pieces."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map, tree_unflatten

from bounded_training.batched import find_gradients
from bounded_training.clipping import Gradients, add_clipped, zero_sums
from bounded_training.one_by_one import Objective
from bounded_training.prepared import Layout, PreparedRecords, flatten
from bounded_training.randomness import Randomness, shared_generators_restored

log = logging.getLogger(__name__)

BYTES_OF_A_PIECE, MOST_IN_A_PIECE = 1 << 30, 2048


def sum_rows(objective: Objective, rows: Any, indices: Sequence[int], randomness: Randomness) -> list[torch.Tensor]:
    """Return the sum of these rows' clipped gradients, taken one by one."""
    totals = zero_sums(objective.parameters)
    with warnings.catch_warnings(action="ignore"), shared_generators_restored(objective.gpus):
        for index, seed in zip(indices, randomness.draw_seeds(len(indices)), strict=True):
            objective.add_record(totals, rows[index], seed)
    return totals


@dataclass(frozen=True)
class Pieces:
    """How many records are taken at once. It is worked out from a made-up record, and never from a real one."""

    size: int
    for_bytes: int | None = None  # the size of that record; pieces of other records have as many bytes

    def size_for(self, layout: Layout) -> int:
        """Return how many records of this layout go into a piece."""
        if self.for_bytes is None:
            return self.size
        return max(1, min(MOST_IN_A_PIECE, self.size * self.for_bytes // max(1, sum(layout.sizes))))


def sum_prepared(
    objective: Objective, records: PreparedRecords, pieces: Pieces, indices: Sequence[int], randomness: Randomness
) -> list[torch.Tensor]:
    """Return the sum of these records' clipped gradients, in pieces. A piece that raises is taken one by one."""
    totals, seeds, chosen = zero_sums(objective.parameters), randomness.draw_seeds(len(indices)), np.array(indices)
    with warnings.catch_warnings(action="ignore"), shared_generators_restored(objective.gpus):
        for layout, of_layout in records.by_layout(indices):
            size = pieces.size_for(layout)
            for places in np.array_split(of_layout, -(-len(of_layout) // size)):
                piece = records.stack(layout, chosen[places])
                if len(places) > 1 and (gradients := _try_piece(objective, piece, len(places), seeds[places[0]])):
                    # Not in the attempt: records that were added in part must not be added again.
                    add_clipped(totals, gradients, objective.max_grad_norm)
                    continue
                for row, place in enumerate(places):
                    objective.add_record(totals, tree_map(itemgetter(row), piece), seeds[place])
    return totals


def _try_piece(objective: Objective, piece: Any, count: int, seed: int) -> list[Gradients | None] | None:
    try:
        return find_gradients(objective, piece, count, seed)
    except Exception:
        return None


def choose_pieces(objective: Objective, made_up: Any, piece_size: int | None) -> Pieces:
    """Try the batched path on a made-up record. Unless it reaches the same parameters, take records one by one."""
    if piece_size == 1:
        return Pieces(1)
    layout, tensors = flatten(made_up)
    tensors = [tensor.to(objective.parameters[0].device) for tensor in tensors]
    pair = tree_unflatten([torch.stack([tensor, tensor]) for tensor in tensors], layout.structure)
    alone, together = zero_sums(objective.parameters), zero_sums(objective.parameters)
    with warnings.catch_warnings(action="ignore"), shared_generators_restored(objective.gpus):
        try:
            with _Allocations() as of_pair:
                add_clipped(together, find_gradients(objective, pair, 2, 0), objective.max_grad_norm)
            with _Allocations() as of_one:
                single = tree_map(itemgetter(slice(1)), pair)
                add_clipped(together, find_gradients(objective, single, 1, 0), objective.max_grad_norm)
            objective.add_record(alone, tree_unflatten(tensors, layout.structure), 0)
        except Exception as error:  # about a made-up record, so it may be quoted
            cause = str(error).strip().partition("\n")[0][:200]
            log.warning("Records are taken one by one, since the loss does not run under vmap: %s", cause)
            return Pieces(1)
    # A custom autograd function gets the parameter itself, and so would learn nothing in a piece.
    if any(bool(one.any()) and not bool(both.any()) for one, both in zip(alone, together, strict=True)):
        log.warning("Records are taken one by one, since some parameters get no gradient under vmap.")
        return Pieces(1)
    if piece_size is not None:
        return Pieces(piece_size)
    size = BYTES_OF_A_PIECE // max(1, of_pair.bytes - of_one.bytes)
    return Pieces(max(1, size), sum(layout.sizes))


class _Allocations(TorchDispatchMode):
    """Adds up the bytes of all new tensors, which is more than is held at any one time."""

    bytes = 0

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **(kwargs or {}))
        if not function.is_view and not function._schema.is_mutable:
            self.bytes += sum(item.nbytes for item in tree_leaves(result) if isinstance(item, torch.Tensor))
        return result
