"""Each user's list of records within one block."""

from __future__ import annotations

import numpy as np

from contribution_bounding.spark.packed.arrays import narrow
from contribution_bounding.spark.packed.parts import Arrays, Part, Question

# Sorting plain integers is several times as fast as sorting by two keys, so pairs share the 63 bits of one.
# A user is (shard, number); a list item is (user, record); an offer is (number, priority).
SHARD_BITS, NUMBER_BITS, RECORD_BITS, PRIORITY_BITS = 14, 26, 23, 37


class Lists:
    """The distinct `users`, in rising order. Each owns the next `counts[i]` of the block's `records`.

    `priorities` stands beside `records`, once the lists are in order: a user proposes the lowest first.
    """

    def __init__(self, arrays: Arrays) -> None:
        self.users, self.counts, self.records = arrays["users"], arrays["counts"], arrays["records"]
        self.priorities = arrays.get("priorities")

    def as_arrays(self) -> Arrays:
        """Return the arrays from which these lists can be made again."""
        arrays = {"users": self.users, "counts": self.counts, "records": self.records}
        return arrays if self.priorities is None else arrays | {"priorities": self.priorities}

    def starts(self) -> np.ndarray:
        """Return where each user's list starts."""
        starts: np.ndarray = np.cumsum(self.counts) - self.counts
        return starts

    def spread(self, per_user: np.ndarray) -> np.ndarray:
        """Repeat each user's value for each of their entries."""
        return np.repeat(per_user, self.counts)

    def count(self, flags: np.ndarray) -> np.ndarray:
        """Count for each user the entries that are flagged."""
        before_end = np.cumsum(flags, dtype=np.int32)[np.cumsum(self.counts) - 1]
        counts: np.ndarray = np.diff(before_end, prepend=np.int32(0))
        return counts

    def where(self, flags: np.ndarray) -> tuple[Lists, np.ndarray]:
        """Return the lists of the flagged entries, and which users still have a list."""
        counts, entries = self.count(flags), np.flatnonzero(flags)
        return self._take(entries, counts), counts > 0

    def first(self, lengths: np.ndarray) -> Lists:
        """Return the start of each user's list, up to these lengths."""
        counts = np.minimum(self.counts, lengths)
        skipped_before = self.starts() - (np.cumsum(counts) - counts)
        return self._take(np.arange(counts.sum()) + np.repeat(skipped_before, counts), counts)

    def in_order(self) -> Lists:
        """Return the lists with each user's entries sorted by priority."""
        order = np.argsort(self.spread(np.arange(len(self.users)) << PRIORITY_BITS) | self.priorities)
        return self._take(order, self.counts)

    def owners_per_record(self, record_count: int) -> np.ndarray:
        """Count the lists that each of the block's records is in."""
        return np.bincount(self.records, minlength=record_count)

    def numbers(self) -> np.ndarray:
        """Return each user's number within their shard."""
        numbers: np.ndarray = (self.users & (1 << NUMBER_BITS) - 1).astype(np.int32)
        return numbers

    def ask_about_users(self, block: Part, **columns: np.ndarray) -> Question:
        """Send each user's `number` and these values to their shard."""
        return Question({"number": self.numbers(), **columns}, self._first_user_of_shards(block))

    def offer(self, block: Part) -> Question:
        """Send each entry, as an `offer`, to its user's shard."""
        offers = self.spread(self.numbers().astype(np.int64) << PRIORITY_BITS) | self.priorities
        entries_before = np.concatenate([[0], np.cumsum(self.counts)])
        return Question({"offer": offers}, entries_before[self._first_user_of_shards(block)])

    def _first_user_of_shards(self, block: Part) -> np.ndarray:
        return np.searchsorted(self.users, np.arange(block.shards + 1) << NUMBER_BITS)

    def _take(self, entries: np.ndarray, counts: np.ndarray) -> Lists:
        stays = np.flatnonzero(counts)
        priorities = None if self.priorities is None else self.priorities[entries]
        counts = narrow(counts[stays])
        return Lists(
            {"users": self.users[stays], "counts": counts, "records": self.records[entries], "priorities": priorities}
        )
