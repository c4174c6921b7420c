"""Who owns the records that earlier versions have released, and what a run may do to those records."""

from __future__ import annotations

from dataclasses import dataclass, replace
from datetime import datetime
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.options.times import Window
from contribution_bounding.tables.time_column import as_microseconds, flag_within


@dataclass(frozen=True)
class Ledger:
    """One item for each record that counts against its owners: all that were ever released, and have not expired.

    Record r belongs to `keys[users[offsets[r]:offsets[r + 1]]]`, which are all the owners that it ever had.
    """

    ids: pa.ChunkedArray
    offsets: np.ndarray
    users: np.ndarray
    keys: pa.Array
    owner_missing: np.ndarray
    released_in: np.ndarray  # the first version that held the record
    active: np.ndarray  # in the last version
    vanished: np.ndarray  # gone from the source, so it may return. A record that is neither is withdrawn for good
    groups: pa.Array  # null without a group column
    times: np.ndarray
    as_written: Ledger | None = None  # with the owners as they are stored, before aliases

    @property
    def withdrawn(self) -> np.ndarray:
        """Flags for the records that never return, and never expire."""
        flags: np.ndarray = ~(self.active | self.vanished)
        return flags

    @property
    def facts(self) -> RecordFacts:
        """The columns that need no owner."""
        return RecordFacts(self.active, self.vanished, self.times, self.released_in)

    def replace_keys(self, keys: pa.Array) -> Ledger:
        """Return the ledger with these keys in place of its own.

        Users who now share a key are merged, and a user whose key is null is left out.
        """
        if keys.equals(self.keys):
            return self
        encoded = pc.dictionary_encode(keys)
        users = encoded.indices.fill_null(-1).to_numpy()[self.users]
        pairs = np.unique((self.entry_records().astype(np.int64) << 32 | users)[users >= 0])
        return replace(self.with_pairs(pairs), keys=encoded.dictionary, as_written=self.as_written or self)

    def pairs(self) -> np.ndarray:
        """Return each pair of a record and an owner as one number: `record * 2^32 + user`."""
        codes: np.ndarray = self.entry_records().astype(np.int64) << 32 | self.users
        return codes

    def with_pairs(self, pairs: np.ndarray) -> Ledger:
        """Return the ledger with these pairs, which are in the order of the records, in place of its own."""
        offsets = np.searchsorted(pairs >> 32, np.arange(len(self.ids) + 1))
        return replace(self, offsets=offsets, users=pairs.astype(np.int32))

    def charging_only(self, records: np.ndarray) -> Ledger:
        """Return the ledger in which only the flagged records have owners."""
        return self if records.all() else self.with_pairs(self.pairs()[records[self.entry_records()]])

    def without(self, users: pa.Array) -> Ledger:
        """Return the ledger without these users. Their records stay."""
        return self.replace_keys(pc.if_else(pc.is_in(self.keys, users), None, self.keys)) if len(users) else self

    def ids_leaving(self, staying: np.ndarray) -> pa.ChunkedArray:
        """Return the ids of the active records that are not flagged in `staying`."""
        return self.ids.filter(pa.array(self.active & ~staying))

    def entry_records(self) -> np.ndarray:
        """Return the number of the record that each item of `users` belongs to."""
        return np.repeat(np.arange(len(self.ids), dtype=np.int32), np.diff(self.offsets))


class RecordFacts(NamedTuple):
    """What decides the fate of a published record, apart from its owners. Each array has an item for each record."""

    active: np.ndarray
    vanished: np.ndarray
    times: np.ndarray
    released_in: np.ndarray


@dataclass(frozen=True)
class Upkeep:
    """What a run does to the records that are published already. By default it leaves them alone."""

    updates: bool = False  # its extract is the truth for its window
    expired_before: datetime | None = None
    reread: Window | None = None  # its window, if that has a start and the run has to know which records lie in it
    versions_reread: tuple[int, ...] = ()  # stands in for times, where a query has none: those whose window it covers

    @property
    def needs_times(self) -> bool:
        """Whether records may leave because of their time, which the ledger must then hold."""
        return self.updates or self.expired_before is not None

    def flag_expired(self, times: np.ndarray) -> np.ndarray:
        """Flag the times that are too old."""
        if self.expired_before is None:
            return np.zeros(len(times), np.bool_)
        return times < as_microseconds(self.expired_before)

    def flag_reread(self, records: RecordFacts) -> np.ndarray:
        """Flag the published records that the extract should have again."""
        by_version = np.isin(records.released_in, self.versions_reread)
        return by_version if self.reread is None else by_version | flag_within(self.reread, records.times)
