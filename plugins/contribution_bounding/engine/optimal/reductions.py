"""Decide the records that need no search.

Call a user contested while they have more undecided records than room. A record with at most one contested
owner belongs to some largest selection: take one without it; its other owners have room to spare, so either
it can be added, or it can replace any undecided record of the contested owner.
"""

from __future__ import annotations

import numpy as np

from contribution_bounding.engine.compiled import Array, kernel
from contribution_bounding.engine.hypergraph import Hypergraph

UNDECIDED, KEPT, DROPPED = 0, 1, 2
SWEEP_LEAVES_AT_MOST = 0.8


def reduce(graph: Hypergraph, capacities: Array) -> tuple[Array, Array, Array]:
    """Each record's fate, each user's room, and who is still contested. Earlier records are preferred."""
    room = np.minimum(capacities, graph.degrees).astype(np.int32)
    fates, left = np.empty(graph.record_count, np.int8), np.arange(graph.record_count, dtype=np.int32)
    # Sweeps read memory in order, so they go first, while they pay. Waves finish a chain in linear time.
    while True:
        fates[left] = swept = _sweep(graph.offsets, graph.owners, room)
        still_open = swept == UNDECIDED
        left = left[still_open]
        graph = graph.take(np.flatnonzero(still_open), graph.contributions(still_open) > room)
        if len(left) >= SWEEP_LEAVES_AT_MOST * len(swept):
            break
    undecided = graph.degrees.copy()
    fates[left] = _waves(graph.offsets, graph.owners, *graph.by_user(), room, undecided)
    return fates, room, undecided > room


@kernel
def _sweep(offsets: Array, owners: Array, room: Array) -> Array:
    """One pass over a graph that lists contested owners only."""
    fates = np.zeros(len(offsets) - 1, np.int8)
    for record in range(len(fates)):
        size = offsets[record + 1] - offsets[record]
        if size == 0:
            fates[record] = KEPT
        elif size == 1 and room[owners[offsets[record]]] > 0:
            room[owners[offsets[record]]] -= 1
            fates[record] = KEPT
    for record in range(len(fates)):
        if fates[record] == UNDECIDED:
            for entry in range(offsets[record], offsets[record + 1]):
                if room[owners[entry]] == 0:
                    fates[record] = DROPPED
                    break
    return fates


@kernel
def _waves(offsets: Array, owners: Array, list_offsets: Array, lists: Array, room: Array, undecided: Array) -> Array:
    """Each wave is taken in record order, so the numbering of users cannot change the outcome."""
    fates = np.zeros(len(offsets) - 1, np.int8)
    contested_owners = np.zeros(len(fates), np.int32)
    for record in range(len(fates)):
        for entry in range(offsets[record], offsets[record + 1]):
            contested_owners[record] += undecided[owners[entry]] > room[owners[entry]]
    wave: Array = np.flatnonzero(contested_owners <= 1).astype(np.int32)
    upcoming = np.empty(len(fates), np.int32)
    while len(wave):
        upcoming_count = 0
        for record in wave:
            if fates[record] != UNDECIDED:
                continue
            fates[record] = KEPT
            for entry in range(offsets[record], offsets[record + 1]):
                room[owners[entry]] -= 1
                undecided[owners[entry]] -= 1
            for entry in range(offsets[record], offsets[record + 1]):
                user = owners[entry]
                for item in range(list_offsets[user], list_offsets[user + 1] if room[user] == 0 else 0):
                    lost = lists[item]
                    if fates[lost] != UNDECIDED:
                        continue
                    fates[lost] = DROPPED
                    for other in owners[offsets[lost] : offsets[lost + 1]]:
                        undecided[other] -= 1
                        if undecided[other] == room[other]:
                            for freed in lists[list_offsets[other] : list_offsets[other + 1]]:
                                contested_owners[freed] -= 1
                                if contested_owners[freed] == 1 and fates[freed] == UNDECIDED:
                                    upcoming[upcoming_count] = freed
                                    upcoming_count += 1
        wave = upcoming[:upcoming_count].copy()
        wave.sort()
    return fates
