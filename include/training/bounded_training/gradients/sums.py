"""From the indices of a sample to its clipped sum, record by record or in pieces."""

from __future__ import annotations

import math
from collections.abc import Sequence
from operator import itemgetter
from typing import Any

import numpy as np
import torch
from torch.utils._pytree import tree_map

from bounded_training.gradients.batched import find_gradients
from bounded_training.gradients.clipping import Gradients, add_clipped, zero_sums
from bounded_training.gradients.one_by_one import Objective, seeing_records
from bounded_training.gradients.pieces import Pieces
from bounded_training.gradients.prepared import Layout, PreparedRecords
from bounded_training.gradients.randomness import Randomness


def sum_rows(objective: Objective, rows: Any, indices: Sequence[int], randomness: Randomness) -> list[torch.Tensor]:
    """Return the sum of these rows' clipped gradients, taken one by one."""
    totals = zero_sums(objective.parameters)
    with seeing_records(objective.gpus):
        for index, seed in zip(indices, randomness.draw_seeds(len(indices)), strict=True):
            objective.add_record(totals, rows[index], seed)
    return totals


def sum_prepared(
    objective: Objective, records: PreparedRecords, pieces: Pieces, indices: Sequence[int], randomness: Randomness
) -> list[torch.Tensor]:
    """Return the sum of these records' clipped gradients, in pieces.

    A piece that raises is halved, and not taken one by one. The two paths can differ a little, so one record's failure
    must not decide by which of them the others are computed.
    """
    totals, seeds, chosen = zero_sums(objective.parameters), randomness.draw_seeds(len(indices)), np.array(indices)

    def add(layout: Layout, places: np.ndarray) -> None:
        piece, seed = records.stack(layout, chosen[places]), seeds[places[0]]
        if pieces.size is not None and (gradients := _try_piece(objective, piece, len(places), seed)):
            # Not in the attempt: records that were added in part must not be added again.
            add_clipped(totals, gradients, objective.max_grad_norm)
        elif len(places) == 1:
            objective.add_record(totals, tree_map(itemgetter(0), piece), seed)
        else:
            for half in np.array_split(places, 2):
                add(layout, half)

    with seeing_records(objective.gpus):
        for layout, of_layout in records.by_layout(indices):
            for places in np.array_split(of_layout, math.ceil(len(of_layout) / pieces.size_for(layout))):
                add(layout, places)
    return totals


def _try_piece(objective: Objective, piece: Any, count: int, seed: int) -> list[Gradients | None] | None:
    try:
        return find_gradients(objective, piece, count, seed)
    except Exception:
        return None
