"""Local search that never gives a record up without taking another.

A record that one full owner blocks may replace one of that owner's records. That moves spare room around the
graph until enough of it meets for one more record. Swaps towards dearer records are allowed less and less.
"""

from __future__ import annotations

import numpy as np
from numpy import uint64 as u64

from contribution_bounding.engine.compiled import Array, kernel
from contribution_bounding.engine.optimal.packing import Packing
from contribution_bounding.engine.optimal.prices import UNIT

FIRST_TOLERANCE = UNIT // 4
# Records that cost this much more than they bring are hardly ever part of a good selection.
WORTH_TRYING = UNIT + UNIT // 2


def improve(packing: Packing, taken: Array, costs: Array, work: int, enough: int) -> Array:
    """Search for about `work` owner visits, or until `enough` records are taken."""
    kinds = np.flatnonzero((costs <= WORTH_TRYING) | (taken > 0))
    graph = packing.graph.take(kinds)
    improved, amounts = taken.copy(), taken[kinds]
    _search(graph.offsets, graph.owners, packing.copies[kinds], packing.room, costs[kinds], amounts, work, enough)
    improved[kinds] = amounts
    return packing.fill(np.arange(len(taken)), improved)


@kernel
def _search(
    offsets: Array,
    owners: Array,
    copies: Array,
    room: Array,
    costs: Array,
    taken: Array,
    work: int,
    enough: int,
) -> None:
    # User u's taken records are the kinds held[starts[u] + free[u] : starts[u + 1]].
    starts = np.zeros(len(room) + 1, np.int64)
    starts[1:] = np.cumsum(room)
    held, free, total = np.empty(starts[-1], np.int32), room.copy(), 0
    for kind in range(len(taken)):
        total += taken[kind]
        for _ in range(taken[kind]):
            for entry in range(offsets[kind], offsets[kind + 1]):
                free[owners[entry]] -= 1
                held[starts[owners[entry]] + free[owners[entry]]] = kind

    random, work_left = u64(1), work
    while work_left > 0 and total < enough:
        tolerance = int(FIRST_TOLERANCE * (work_left / work))
        work_left -= len(owners) + 1
        for kind in range(len(taken)):
            blockers, blocker = 0, 0
            for entry in range(offsets[kind], offsets[kind + 1]):
                blockers += free[owners[entry]] == 0
                blocker += owners[entry] * (free[owners[entry]] == 0)
            if blockers > 1 or taken[kind] == copies[kind]:
                continue
            if blockers == 1:
                random = random * u64(6364136223846793005) + u64(1442695040888963407)
                victim = held[starts[blocker] + np.int64(random >> u64(33)) % room[blocker]]
                if costs[kind] - costs[victim] > (tolerance * np.int64((random >> u64(20)) & u64(1023))) >> 10:
                    continue
                taken[victim] -= 1
                total -= 1
                for entry in range(offsets[victim], offsets[victim + 1]):
                    first = slot = starts[owners[entry]] + free[owners[entry]]
                    while held[slot] != victim:
                        slot += 1
                    held[slot] = held[first]
                    free[owners[entry]] += 1
                    work_left -= 4 + (slot - first) // 4
            taken[kind] += 1
            total += 1
            for entry in range(offsets[kind], offsets[kind + 1]):
                free[owners[entry]] -= 1
                held[starts[owners[entry]] + free[owners[entry]]] = kind
