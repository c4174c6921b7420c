"""The records that are still eligible, and the steps by which users propose them and pay for them.

A user is *contested* while they have more eligible records than room. Any other user would propose all their records
in every round, so their list is dropped. A record that is in no list is therefore kept in the next round.

A block's file holds its `Lists` with each user's `room`, and the flags `eligible` and `kept`. A shard's file of the
same name holds its users' `room`.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from contribution_bounding.spark.packed.arrays import add_by_index, find_runs, narrow
from contribution_bounding.spark.packed.graph import Graph, Limits
from contribution_bounding.spark.packed.jobs import Jobs, Notes, PerRecord, saved
from contribution_bounding.spark.packed.lists import PRIORITY_BITS, Lists
from contribution_bounding.spark.packed.parts import Arrays, Part, Question

UNCONTESTED = -1


class Order(NamedTuple):
    """The position of each record in the shared order, and for own preferences the priority of each list entry."""

    positions: PerRecord
    own_priorities: PerRecord | None = None


@dataclass(frozen=True)
class Contest:
    """The state between two rounds: its file, and how many records are eligible and kept."""

    jobs: Jobs
    file: str
    eligible: int = 0
    entries: int = 0  # in the lists
    kept: int = 0

    @classmethod
    def start(
        cls, graph: Graph, limits: Limits, records: PerRecord, order: Order, *, drops_full: bool = True
    ) -> Contest:
        """Start with the flagged records. Unless `drops_full` is off, those of users without room are left out."""
        file = graph.jobs.new_file("contest")
        notes = graph.jobs.run(
            partial(report_degrees, records),
            partial(_open_rooms, limits, file),
            partial(_open_lists, records, order, drops_full, file),
        )
        return cls(graph.jobs, file, notes.total("eligible"), notes.total("entries"))

    @property
    def size(self) -> int:
        """The number of records or of entries, whichever is larger."""
        return max(self.eligible, self.entries)

    @property
    def kept_flags(self) -> PerRecord:
        """The records that are kept so far."""
        return saved(self.file, "kept")

    def play_round(self, *, sole_owners_only: bool = False) -> Contest:
        """Keep the records that all their owners propose, and drop those of users who are then full.

        With `sole_owners_only`, users propose only records that have no other contested owner.
        """
        file, winners = self.jobs.new_file("contest"), self.jobs.new_file("winners")
        notes = self.jobs.run(
            partial(send_offers, self.file, sole_owners_only),
            partial(accept_offers, self.file),
            partial(_find_winners, self.file, sole_owners_only, winners),
            partial(_charge, self.file, file),
            partial(_drop_decided, self.file, saved(winners, "flags"), file),
            entries=self.entries,
        )
        self.jobs.discard(winners)
        return self._followed_by(file, notes)

    def settle(self, winners: PerRecord | None = None, losers: PerRecord | None = None) -> Contest:
        """Keep the `winners`, which must be in no list, and drop the `losers`. Then see who is still contested."""
        file = self.jobs.new_file("contest")
        notes = self.jobs.run(
            partial(_report_without, self.file, losers),
            partial(_charge, self.file, file),
            partial(_drop_decided, self.file, winners, file, losers=losers),
            entries=self.entries,
        )
        return self._followed_by(file, notes)

    def reordered(self, positions: PerRecord) -> Contest:
        """Return the contest with every user following these positions."""
        file = self.jobs.new_file("contest")
        steps = partial(_reorder, self.file, positions, file), partial(_copy_rooms, self.file, file)
        return self._followed_by(file, self.jobs.run(*steps, entries=self.entries))

    def _followed_by(self, file: str, notes: Notes) -> Contest:
        self.jobs.discard(self.file)
        return Contest(self.jobs, file, notes.total("eligible"), notes.total("entries"), notes.total("kept"))


def report_degrees(records: PerRecord, block: Part, _: Arrays) -> Question:
    """Tell the shards how many of the flagged records each of the block's users has."""
    lists = Lists(block.load("lists"))
    return lists.ask_about_users(block, count=narrow(lists.count(records(block)[lists.records])))


def _open_rooms(limits: Limits, file: str, shard: Part, asked: Arrays) -> Arrays:
    shard.save(file, room=narrow(room := limits.load(shard)))
    return _tell_contested(room, add_by_index(asked["number"], asked["count"], len(room)), asked)


def _open_lists(records: PerRecord, order: Order, drops_full: bool, file: str, block: Part, answer: Arrays) -> None:
    lists, eligible = Lists(block.load("lists")), records(block)
    if order.own_priorities:
        lists.priorities = order.own_priorities(block)
    lists, room, eligible = _keep_contested(lists, answer["room"], eligible, drops_full)
    if not order.own_priorities:
        lists.priorities = order.positions(block)[lists.records]
    _save(block, file, lists.in_order(), room, eligible, np.zeros_like(eligible))


def find_offers(state: Arrays, sole_owners_only: bool) -> Lists:
    """Return each user's best records in this block, as many as they have room for."""
    lists, room = Lists(state), state["room"]
    if sole_owners_only:
        lists, stays = lists.where((lists.owners_per_record(len(state["eligible"])) == 1)[lists.records])
        room = room[stays]
    return lists.first(room)


def send_offers(file: str, sole_owners_only: bool, block: Part, _: Arrays) -> Question:
    """Offer each user's best records to their shard. A busy user sends no more than any other."""
    return find_offers(block.load(file), sole_owners_only).offer(block)


def accept_offers(file: str, shard: Part, asked: Arrays) -> Arrays:
    """Flag the offers that their user proposes: the best from all blocks, as many as the user has room for."""
    room, ordered = shard.load(file)["room"], np.sort(asked["offer"])
    starts, counts = find_runs(ordered >> PRIORITY_BITS)
    users = ordered[starts] >> PRIORITY_BITS
    last_proposed = np.zeros(len(room), np.int64)
    last_proposed[users] = ordered[starts + np.minimum(counts, room[users]) - 1]
    return {"is_proposed": asked["offer"] <= last_proposed[asked["offer"] >> PRIORITY_BITS]}


def _find_winners(file: str, sole_owners_only: bool, winners: str, block: Part, answer: Arrays) -> Question:
    state = block.load(file)
    lists, count = Lists(state), len(state["eligible"])
    votes = np.bincount(find_offers(state, sole_owners_only).records[answer["is_proposed"]], minlength=count)
    flags = state["eligible"] & (votes == lists.owners_per_record(count))
    block.save(winners, flags=flags)
    spent = lists.count(flags[lists.records])
    return lists.ask_about_users(block, count=narrow(lists.counts - spent), spent=narrow(spent))


def _report_without(file: str, losers: PerRecord | None, block: Part, _: Arrays) -> Question:
    lists = Lists(block.load(file))
    counts = lists.count(~losers(block)[lists.records]) if losers else lists.counts
    return lists.ask_about_users(block, count=narrow(counts), spent=np.zeros(len(counts), np.int8))


def _charge(before: str, after: str, shard: Part, asked: Arrays) -> Arrays:
    room = shard.load(before)["room"]
    room = room - add_by_index(asked["number"], asked["spent"], len(room))
    shard.save(after, room=narrow(room))
    return _tell_contested(room, add_by_index(asked["number"], asked["count"], len(room)), asked)


def _tell_contested(room: np.ndarray, degrees: np.ndarray, asked: Arrays) -> Arrays:
    return {"room": narrow(np.where(degrees > room, room, UNCONTESTED))[asked["number"]]}


def _drop_decided(
    before: str, winners: PerRecord | None, after: str, block: Part, answer: Arrays, losers: PerRecord | None = None
) -> None:
    state = block.load(before)
    kept = state["kept"] | winners(block) if winners else state["kept"]
    eligible = state["eligible"] & ~(kept | losers(block) if losers else kept)
    _save(block, after, *_keep_contested(Lists(state), answer["room"], eligible, drops_full=True), kept)


def _keep_contested(
    lists: Lists, room: np.ndarray, eligible: np.ndarray, drops_full: bool
) -> tuple[Lists, np.ndarray, np.ndarray]:
    """Return the lists and the room of the contested users, and the records that are still eligible."""
    if drops_full:
        eligible = eligible.copy()
        eligible[lists.records[lists.spread(room == 0)]] = False
    lists, stays = lists.where(eligible[lists.records] & lists.spread(room != UNCONTESTED))
    return lists, room[stays], eligible


def _reorder(before: str, positions: PerRecord, after: str, block: Part, _: Arrays) -> Question:
    state = block.load(before)
    lists = Lists(state)
    lists.priorities = positions(block)[lists.records]
    _save(block, after, lists.in_order(), state["room"], state["eligible"], state["kept"])
    return Question({}, np.zeros(block.shards + 1, np.int64))


def _copy_rooms(before: str, after: str, shard: Part, _: Arrays) -> None:
    shard.save(after, **shard.load(before))


def _save(block: Part, file: str, lists: Lists, room: np.ndarray, eligible: np.ndarray, kept: np.ndarray) -> None:
    block.save(file, **lists.as_arrays(), room=room, eligible=eligible, kept=kept)
    block.note(eligible=np.count_nonzero(eligible), entries=len(lists.records), kept=np.count_nonzero(kept))
