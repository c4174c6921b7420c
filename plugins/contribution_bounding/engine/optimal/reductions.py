"""Decide the records that need no search.

Call a user contested while they have more undecided records than room. A record with at most one contested
owner belongs to some largest selection: take one without it; its other owners have room to spare, so either
it can be added, or it can replace any undecided record of the contested owner.

With weights it can replace only a record that is no heavier. So a record without a contested owner is kept, and
once a user has enough such records to fill their room, their others that are no heavier are dropped.

Spark makes the same sweeps, and stops them by the same rule.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from contribution_bounding.engine.compiled import Array, kernel, prefetch
from contribution_bounding.engine.hypergraph import Hypergraph, as_bits
from contribution_bounding.runtime.threads import in_slices

UNDECIDED, KEPT, DROPPED = 0, 1, 2
NOBODY, SEVERAL = -1, -2
SWEEP_LEAVES_AT_MOST, WEIGHTED_SWEEP_LEAVES_AT_MOST = 0.8, 0.97


@dataclass(frozen=True)
class Remainder:
    """The records that the reductions leave undecided, and the room that each user still has."""

    records: Array  # the undecided ones, in order
    graph: Hypergraph  # of those, with their contested owners only
    room: Array


def is_worth_another(before: int, after: int, is_weighted: bool) -> bool:
    """Tell whether a sweep that left `after` of `before` records undecided did enough to try another."""
    return 0 < after < before * (WEIGHTED_SWEEP_LEAVES_AT_MOST if is_weighted else SWEEP_LEAVES_AT_MOST)


def reduce(
    graph: Hypergraph, capacities: Array, order: Array, weights: Array | None, sweeps: bool
) -> tuple[Array, Remainder]:
    """Return a flag for each record that is kept without a search, and what is left undecided.

    Records that come earlier in `order` are preferred, and must be no lighter than later ones.
    """
    room, contested = np.minimum(capacities, graph.degrees).astype(np.int32), graph.degrees > capacities
    kept, numbers = np.zeros(graph.record_count, np.bool_), None
    # Sweeps read memory in order, so they go first, while they pay. Waves finish a chain in linear time.
    while True:
        left = order
        if sweeps:
            own_weights = weights if weights is None or numbers is None else weights[numbers]
            fates = _sweep(graph, order, contested, room, own_weights)
            kept[slice(None) if numbers is None else numbers] = fates == KEPT
            left = order[(fates == UNDECIDED)[order]]
        sweeps = is_worth_another(len(order), len(left), weights is not None)
        graph, numbers = graph.take(left, contested), left if numbers is None else numbers[left]
        order, contested = np.arange(len(left), dtype=np.int32), graph.degrees > room
        if not sweeps:
            break
    graph = graph.take(order, contested)
    if weights is None:
        fates, contested = _run_waves(graph, room)
    else:
        fates = np.where(graph.sizes == 0, KEPT, UNDECIDED)
    kept[numbers] = fates == KEPT
    left = np.flatnonzero(fates == UNDECIDED)
    return kept, Remainder(numbers[left], graph.take(left, contested), room)


def _sweep(graph: Hypergraph, order: Array, contested: Array, room: Array, weights: Array | None) -> Array:
    """Apply the reductions once to all records, and return each record's fate. Without weights, spend `room`."""
    offsets, owners, count = graph.offsets, graph.owners, graph.record_count
    sole, bits = np.empty(count, np.int32), as_bits(contested)
    in_slices(count, lambda start, stop: _find_sole(offsets[start:], owners, bits, sole[start:stop]))
    # Those that would fill their one contested owner's room.
    first, unfilled = np.zeros(count, np.bool_), room if weights is None else room.copy()
    _mark_first(order, sole, unfilled, first)
    is_full = contested & (unfilled == 0)
    if weights is None:
        decided, bits = first.view(np.int8), as_bits(is_full)
        in_slices(count, lambda start, stop: _drop_owned(offsets[start:], owners, bits, decided[start:stop]))
        return decided
    lightest, filling = np.where(is_full, np.inf, -np.inf), first & (sole >= 0)
    np.minimum.at(lightest, sole[filling], weights[filling])
    fates: Array = (first & (sole == NOBODY)).view(np.int8)
    beaten = graph.entry_records()[lightest[owners] >= np.repeat(weights, graph.sizes)]
    fates[beaten[~first[beaten]]] = DROPPED
    return fates


@kernel
def _find_sole(offsets: Array, owners: Array, contested: Array, sole: Array) -> None:
    for record in range(len(sole)):
        count = total = 0
        for entry in range(offsets[record], offsets[record + 1]):
            is_contested = contested[owners[entry] >> 3] >> (owners[entry] & 7) & 1
            count += is_contested
            total += is_contested * owners[entry]
        sole[record] = NOBODY if count == 0 else total if count == 1 else SEVERAL


@kernel
def _mark_first(order: Array, sole: Array, room: Array, first: Array) -> None:
    for index in range(len(order)):
        if index + 48 < len(order):
            prefetch(sole, order[index + 48])
            prefetch(room, sole[order[index + 16]])
        user = sole[order[index]]
        if user == NOBODY:
            first[order[index]] = True
        elif user != SEVERAL and room[user] > 0:
            room[user] -= 1
            first[order[index]] = True


@kernel
def _drop_owned(offsets: Array, owners: Array, is_full: Array, fates: Array) -> None:
    for record in range(len(fates)):
        has_full_owner = 0
        for entry in range(offsets[record], offsets[record + 1]):
            has_full_owner |= is_full[owners[entry] >> 3] >> (owners[entry] & 7) & 1
        if has_full_owner and fates[record] == UNDECIDED:
            fates[record] = DROPPED


def _run_waves(graph: Hypergraph, room: Array) -> tuple[Array, Array]:
    """Apply the reductions until none is left. Return the records' fates, and which users are still contested.

    A wave is taken in record order, so users' numbers cannot matter.
    """
    fates, undecided, contested_owners = np.zeros(graph.record_count, np.int8), graph.degrees.copy(), graph.sizes
    wave, upcoming = np.flatnonzero(contested_owners <= 1), np.empty(graph.record_count, np.int64)
    lists = graph.by_user()
    while len(wave):
        count = _wave(graph.offsets, graph.owners, *lists, room, undecided, contested_owners, fates, wave, upcoming)
        wave = np.sort(upcoming[:count])
    return fates, undecided > room


@kernel
def _wave(
    offsets: Array,
    owners: Array,
    list_offsets: Array,
    lists: Array,
    room: Array,
    undecided: Array,
    contested_owners: Array,
    fates: Array,
    wave: Array,
    upcoming: Array,
) -> int:
    upcoming_count = 0
    for index in range(len(wave)):
        record = wave[index]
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
                for theirs in range(offsets[lost], offsets[lost + 1]):
                    other = owners[theirs]
                    undecided[other] -= 1
                    if undecided[other] == room[other]:
                        for place in range(list_offsets[other], list_offsets[other + 1]):
                            freed = lists[place]
                            contested_owners[freed] -= 1
                            if contested_owners[freed] == 1 and fates[freed] == UNDECIDED:
                                upcoming[upcoming_count] = freed
                                upcoming_count += 1
    return upcoming_count
