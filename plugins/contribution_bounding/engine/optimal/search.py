"""Local search that never gives a record up without taking another.

A record that one full owner blocks may replace one of that owner's records. That moves spare room around the
graph until enough of it meets for one more record. Swaps towards dearer records are allowed less and less.
With weights a swap can lose some, so the best state is remembered.
"""

from __future__ import annotations

import numpy as np
from numpy import uint64 as u64

from contribution_bounding.engine.compiled import Array, kernel
from contribution_bounding.engine.hypergraph import offsets_of
from contribution_bounding.engine.optimal.packing import Packing

# As shares of a typical value. Records that lose more are hardly ever part of a good selection.
FIRST_TOLERANCE, WORTH_TRYING = 1 / 4, 1 / 2
# Swaps often pay only near the end. So the search gives up early only if it is this near to enough, as a share.
LITTLE_TO_GAIN, PATIENCE_WORK = 1e-3, 100_000_000
LEAST_GAIN = 0.1  # that counts as one, as a share of what is left to gain
RANDOM, WORK_LEFT, VALUE = 0, 1, 2  # the state between passes


def improve(packing: Packing, taken: Array, losses: Array, work: int, enough: int) -> Array:
    """Search for about `work` owner visits, until what is taken is worth `enough`, or until it gains nothing."""
    if packing.value_of(taken) >= enough:
        return taken
    typical = packing.value_of(taken) // max(1, int(taken.sum()))
    kinds = np.flatnonzero((losses <= int(WORTH_TRYING * typical)) | (taken > 0))
    graph, amounts, room = packing.graph.take(kinds), taken[kinds], packing.room
    copies, values, losses = packing.copies[kinds], packing.values[kinds], losses[kinds]
    # User u's taken records are the kinds held[starts[u] + free[u] : starts[u + 1]].
    starts, free = offsets_of(room), room.copy()
    held = np.empty(starts[-1], np.int32)
    _hold(graph.offsets, graph.owners, amounts, starts, free, held)

    best, state = amounts.copy(), np.array([1, work, packing.value_of(taken)])
    best_value = state[VALUE]
    gap_at_last_gain, work_at_last_gain = enough - best_value, work
    while state[WORK_LEFT] > 0 and best_value < enough:
        tolerance = int(int(FIRST_TOLERANCE * typical) * (state[WORK_LEFT] / work))
        _swap(graph.offsets, graph.owners, copies, values, losses, amounts, starts, free, held, tolerance, state)
        if state[VALUE] >= best_value:
            best[:], best_value = amounts, state[VALUE]
        gap = enough - best_value
        if gap < (1 - LEAST_GAIN) * gap_at_last_gain:
            gap_at_last_gain, work_at_last_gain = gap, state[WORK_LEFT]
        elif work_at_last_gain - state[WORK_LEFT] > PATIENCE_WORK and gap < LITTLE_TO_GAIN * enough:
            break
    improved = taken.copy()
    improved[kinds] = best
    return packing.fill(np.arange(len(taken)), improved)


@kernel
def _hold(offsets: Array, owners: Array, taken: Array, starts: Array, free: Array, held: Array) -> None:
    for kind in range(len(taken)):
        for _ in range(taken[kind]):
            for entry in range(offsets[kind], offsets[kind + 1]):
                free[owners[entry]] -= 1
                held[starts[owners[entry]] + free[owners[entry]]] = kind


@kernel
def _swap(
    offsets: Array,
    owners: Array,
    copies: Array,
    values: Array,
    losses: Array,
    taken: Array,
    starts: Array,
    free: Array,
    held: Array,
    tolerance: int,
    state: Array,
) -> None:
    """Make one pass over all kinds, taking a copy of each that fits or that may replace a taken record."""
    random, work = u64(state[RANDOM]), len(owners) + 1
    for kind in range(len(taken)):
        blockers, blocker = 0, 0
        for entry in range(offsets[kind], offsets[kind + 1]):
            blockers += free[owners[entry]] == 0
            blocker += owners[entry] * (free[owners[entry]] == 0)
        if blockers > 1 or taken[kind] == copies[kind]:
            continue
        if blockers == 1:
            random = random * u64(6364136223846793005) + u64(1442695040888963407)
            victim = held[starts[blocker] + np.int64(random >> u64(33)) % (starts[blocker + 1] - starts[blocker])]
            allowed = (tolerance * np.int64((random >> u64(20)) & u64(1023))) >> 10
            gain = values[kind] - values[victim]
            if (gain <= 0 and losses[kind] - losses[victim] > allowed) or -gain > allowed:
                continue
            taken[victim] -= 1
            state[VALUE] -= values[victim]
            for entry in range(offsets[victim], offsets[victim + 1]):
                first = slot = starts[owners[entry]] + free[owners[entry]]
                while held[slot] != victim:
                    slot += 1
                held[slot] = held[first]
                free[owners[entry]] += 1
                work += 4 + (slot - first) // 4
        taken[kind] += 1
        state[VALUE] += values[kind]
        for entry in range(offsets[kind], offsets[kind + 1]):
            free[owners[entry]] -= 1
            held[starts[owners[entry]] + free[owners[entry]]] = kind
    state[RANDOM] = np.int64(random)
    state[WORK_LEFT] -= work
