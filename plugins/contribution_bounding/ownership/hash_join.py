"""Match millions of ids by their hashes. Arrow's `index_in` takes several times as long, and as much memory."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pyarrow as pa

from contribution_bounding.engine.compiled import Array, kernel, prefetch
from contribution_bounding.engine.hashing import hash_texts
from contribution_bounding.tables.conversion import utf8_and_offsets

ROW_MASK = 2**32 - 1  # a slot has the upper half of a hash, and below it a row plus one; 0 is empty
AHEAD = 16


def index_by_hash(among: pa.Array) -> Callable[[pa.Array], Array]:
    """Return a function that gives for each id the first row of `among` that hashes alike, or -1.

    The caller must compare the two.
    """
    table = np.zeros(1 << (3 * len(among) // 2).bit_length(), np.int64)
    first_rows = _look_up(table, hash_texts(*utf8_and_offsets(among), 0), True)
    return lambda ids: first_rows if ids is among else _look_up(table, hash_texts(*utf8_and_offsets(ids), 0), False)


@kernel
def _look_up(table: Array, hashes: Array, adds_new: bool) -> Array:
    rows, last_slot = np.empty(len(hashes), np.int32), len(table) - 1
    for index in range(len(hashes)):
        if index + AHEAD < len(hashes):
            prefetch(table, hashes[index + AHEAD] & last_slot)
        slot, upper_half = hashes[index] & last_slot, hashes[index] & ~ROW_MASK
        while table[slot] != 0 and table[slot] & ~ROW_MASK != upper_half:
            slot = (slot + 1) & last_slot
        if table[slot] == 0 and adds_new:
            table[slot] = upper_half | (index + 1)
        rows[index] = (table[slot] & ROW_MASK) - 1
    return rows
