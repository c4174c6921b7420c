"""Every round of a shared order, in one pass over the records.

A user's proposals are b slots. Under a shared order, the next record of a user takes whichever slot
comes free first, and what happens to it depends only on records before it. So each user keeps a
min-heap of the rounds from which their slots are free:

- If all owners have a slot, the record is kept in the first round in which all of them propose it:
  the latest of their earliest slots. That uses those slots up.
- Otherwise it stays eligible until the first of its owners becomes full, in round D. Until then it
  holds a slot of every other owner, which is therefore free from round D + 1 at the earliest.
"""

from __future__ import annotations

import numpy as np

from contribution_bounding.engine.compiled import Array, helper, kernel, prefetch
from contribution_bounding.engine.hypergraph import offsets_of

NEVER = 2**31 - 1
# One user's state is contiguous: slots left, last round that kept a record of theirs, then the heap.
LEFT, LAST_KEPT, HEAP = 0, 1, 2


def run_slots(offsets: Array, owners: Array, slots: Array) -> Array:
    """Return the round that keeps each record, or 0 if none does. The records must be given best first."""
    starts = offsets_of(slots + HEAP)
    state, kept_in = np.ones(starts[-1], np.int32), np.zeros(len(offsets) - 1, np.int32)
    state[starts[:-1] + LEFT], state[starts[:-1] + LAST_KEPT] = slots, 0
    _take_slots(offsets, owners, state, starts, kept_in)
    return kept_in


@kernel
def _take_slots(offsets: Array, owners: Array, state: Array, starts: Array, kept_in: Array) -> None:
    for record in range(len(kept_in)):
        all_propose, dies = 1, NEVER
        for entry in range(offsets[record], offsets[record + 1]):
            if entry + 48 < len(owners):
                prefetch(starts, owners[entry + 48])
                prefetch(state, starts[owners[entry + 24]])
            user = starts[owners[entry]]
            if state[user + LEFT] == 0:
                dies = min(dies, state[user + LAST_KEPT])
            else:
                all_propose = max(all_propose, state[user + HEAP])

        if dies == NEVER:
            kept_in[record] = all_propose
        for entry in range(offsets[record], offsets[record + 1]):
            user = starts[owners[entry]]
            if dies == NEVER:
                state[user + LEFT] -= 1
                state[user + LAST_KEPT] = max(state[user + LAST_KEPT], all_propose)
                _replace_earliest(state, user, state[user + HEAP + state[user + LEFT]])
            elif state[user + LEFT] > 0 and state[user + HEAP] <= dies:
                _replace_earliest(state, user, dies + 1)


@helper
def _replace_earliest(state: Array, user: int, free_from: int) -> None:
    """Replace the earliest round in a user's heap by `free_from`, and restore the heap's order."""
    heap, size, parent = user + HEAP, state[user + LEFT], 0
    while 2 * parent + 1 < size:
        child = 2 * parent + 1
        if child + 1 < size and state[heap + child + 1] < state[heap + child]:
            child += 1
        if state[heap + child] >= free_from:
            break
        state[heap + parent] = state[heap + child]
        parent = child
    state[heap + parent] = free_from
