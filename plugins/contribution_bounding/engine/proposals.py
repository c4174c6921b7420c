"""The rounds for users with preferences of their own.

A proposal stands until its record is kept or becomes ineligible, because nothing better can turn up.
So each user needs only a cursor into their list and each record a count of votes, and a round visits
only the users who lost a proposal in the round before. Each owner entry is touched a few times in all.
"""

from __future__ import annotations

import numpy as np

from contribution_bounding.engine.compiled import Array, kernel


@kernel
def run_proposals(
    offsets: Array, owners: Array, list_offsets: Array, lists: Array, room: Array, eligible: Array
) -> Array:
    """Run until a round keeps nothing, updating `room` and `eligible`. Return each record's round, or 0."""
    kept_in = np.zeros(len(eligible), np.int32)
    cursors = list_offsets[:-1].copy()
    votes_needed = offsets[1:] - offsets[:-1]
    unanimous = [record for record in range(len(eligible)) if eligible[record] and votes_needed[record] == 0]
    # One item for each proposal that a user is free to make.
    free_slots = [np.int32(user) for user in range(len(room)) for _ in range(room[user])]
    proposed = np.zeros(len(owners), np.bool_)
    entries = _entries_of_lists(offsets, owners, list_offsets, lists)

    this_round = 0
    while True:
        this_round += 1
        for user in free_slots:
            while cursors[user] < list_offsets[user + 1] and not eligible[lists[cursors[user]]]:
                cursors[user] += 1
            if cursors[user] < list_offsets[user + 1]:
                record = lists[cursors[user]]
                proposed[entries[cursors[user]]] = True
                cursors[user] += 1
                votes_needed[record] -= 1
                if votes_needed[record] == 0:
                    unanimous.append(record)
        free_slots.clear()
        if not unanimous:
            return kept_in

        for record in unanimous:
            kept_in[record], eligible[record] = this_round, False
        for record in unanimous:
            for user in owners[offsets[record] : offsets[record + 1]]:
                room[user] -= 1
                if room[user] == 0:
                    theirs = lists[cursors[user] : list_offsets[user + 1]]
                    _make_ineligible(theirs, offsets, owners, eligible, proposed, free_slots)
        unanimous.clear()


@kernel
def _make_ineligible(
    records: Array,
    offsets: Array,
    owners: Array,
    eligible: Array,
    proposed: Array,
    free_slots: list[np.int32],
) -> None:
    """Rule these records out, and free the slot of each owner who had proposed one of them."""
    for record in records:
        if eligible[record]:
            eligible[record] = False
            for entry in range(offsets[record], offsets[record + 1]):
                if proposed[entry]:
                    free_slots.append(owners[entry])


@kernel
def _entries_of_lists(offsets: Array, owners: Array, list_offsets: Array, lists: Array) -> Array:
    """Return for each item of `lists` the position in `owners` at which that record names that user.

    Sorts each record's owners, in place, so that walking the users in order meets them in order.
    """
    next_entry = offsets[:-1].copy()
    entries = np.empty(len(lists), np.int64)
    for user in range(len(list_offsets) - 1):
        for item in range(list_offsets[user], list_offsets[user + 1]):
            entries[item] = next_entry[lists[item]]
            owners[entries[item]] = user
            next_entry[lists[item]] += 1
    return entries
