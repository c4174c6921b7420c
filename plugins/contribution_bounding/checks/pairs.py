"""Who owns which row, for the recount: plain NumPy sets, unlike the engine's hypergraph."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from contribution_bounding.ownership.id_sets import find_rows


@dataclass(frozen=True)
class Pairs:
    """Distinct (row, user) pairs, each as the number `row * 2^32 + user`, in rising order."""

    codes: NDArray[np.int64]
    keys: pa.Array

    @classmethod
    def of(cls, rows: np.ndarray, users: np.ndarray, keys: pa.Array) -> Pairs:
        """Build the pairs from parallel arrays of rows and users, in any order and with any repeats."""
        codes = rows.astype(np.int64)
        codes <<= 32
        codes |= users
        codes.sort()
        is_first = np.ones(len(codes), np.bool_)
        np.not_equal(codes[1:], codes[:-1], out=is_first[1:])
        return cls(codes[is_first], keys)

    @classmethod
    def none(cls) -> Pairs:
        """Return an empty set of pairs."""
        return cls(np.zeros(0, np.int64), pa.array([], pa.large_string()))

    @property
    def rows(self) -> np.ndarray:
        """The row number of each pair."""
        return self.codes >> 32

    @property
    def users(self) -> np.ndarray:
        """The user of each pair, as an index into `keys`."""
        return self.codes & 0xFFFFFFFF

    def as_lists(self, start: int, stop: int) -> pa.LargeListArray:
        """Return a list of the owners' keys for each row from `start` up to, but not including, `stop`."""
        ends = np.searchsorted(self.codes, np.arange(start, stop + 1, dtype=np.int64) << 32)
        users = self.codes[ends[0] : ends[-1]] & 0xFFFFFFFF
        return pa.LargeListArray.from_arrays(ends - ends[0], self.keys.take(users))

    def under(self, keys: pa.Array) -> Pairs:
        """Return the pairs with users numbered as in `keys`.

        Users who are not in `keys` get the number after the last.
        """
        if self.keys.equals(keys):
            return self
        numbers = find_rows(self.keys, keys)
        return Pairs.of(self.rows, np.where(numbers < 0, len(keys), numbers)[self.users], keys)

    def plus(self, other: Pairs) -> Pairs:
        """Return the union of both sets of pairs, matching users by their keys."""
        if not len(other.codes):
            return self
        keys = pa.chunked_array([self.keys, other.keys]).unique()  # in order of appearance
        both = Pairs(np.concatenate([self.codes, other.under(keys).codes]), keys)
        return Pairs.of(both.rows, both.users, keys)

    def per_user(self, chosen: np.ndarray | None = None) -> np.ndarray:
        """Count each user's pairs, or only those of them that are flagged in `chosen`."""
        users = self.users if chosen is None else self.users[chosen]
        return np.bincount(users, minlength=len(self.keys))

    def agree_with(self, other: Pairs, row_count: int) -> np.ndarray:
        """Flag the rows that have the same owners here as in `other`."""
        same = np.ones(row_count, np.bool_)
        theirs = other.under(self.keys).codes
        if not np.array_equal(self.codes, theirs):
            same[np.setxor1d(self.codes, theirs, assume_unique=True) >> 32] = False
        return same
