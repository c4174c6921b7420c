"""Who owns the records that earlier versions have released."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc


@dataclass(frozen=True)
class Ledger:
    """One item for each record ever released. Record r belongs to `keys[users[offsets[r]:offsets[r + 1]]]`."""

    ids: pa.ChunkedArray
    offsets: np.ndarray
    users: np.ndarray
    keys: pa.Array
    owner_missing: np.ndarray
    released_in: np.ndarray  # the first version that held the record
    active: np.ndarray  # not withdrawn
    groups: pa.Array  # null without a group column

    def replace_keys(self, keys: pa.Array) -> Ledger:
        """Return the ledger with these keys in place of its own.

        Users who now share a key are merged, and a user whose key is null is left out.
        """
        if keys.equals(self.keys):
            return self
        encoded = pc.dictionary_encode(keys)
        users = encoded.indices.fill_null(-1).to_numpy()[self.users]
        pairs = np.unique((self.entry_records().astype(np.int64) << 32 | users)[users >= 0])
        offsets = np.searchsorted(pairs >> 32, np.arange(len(self.ids) + 1))
        return replace(self, offsets=offsets, users=pairs.astype(np.int32), keys=encoded.dictionary)

    def without(self, users: pa.Array) -> Ledger:
        """Return the ledger without these users. Their records stay."""
        return self.replace_keys(pc.if_else(pc.is_in(self.keys, users), None, self.keys)) if len(users) else self

    def ids_leaving(self, staying: np.ndarray) -> pa.ChunkedArray:
        """Return the ids of the active records that are not flagged in `staying`."""
        return self.ids.filter(pa.array(self.active & ~staying))

    def entry_records(self) -> np.ndarray:
        """Return the number of the record that each item of `users` belongs to."""
        return np.repeat(np.arange(len(self.ids), dtype=np.int32), np.diff(self.offsets))
