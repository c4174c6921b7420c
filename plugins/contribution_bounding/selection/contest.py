"""Who competes for room. A cap per group is one more owner of each record: the pair of a user and its group."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.engine.hypergraph import Hypergraph, count_values
from contribution_bounding.ownership.numbering import Numbering
from contribution_bounding.ownership.released import Ledger

# Where there are pairs, every key starts with one of these. Spark builds the same keys.
USER_MARK, PAIR_MARK = "u", "g"


@dataclass(frozen=True)
class Contest:
    """The records with their owners, each owner's room, and a function from owners' numbers to their keys."""

    graph: Hypergraph
    room: np.ndarray
    keys_of: Callable[[np.ndarray], pa.Array]

    def with_group_caps(self, groups: pa.Array, capacity: int, ledger: Ledger | None = None) -> Contest:
        """Return a contest in which each pair of a user and a group is one more owner, with `capacity` as its room.

        What `ledger` has released, withdrawn or not, is spent.
        """
        graph, users, encoded = self.graph, self.graph.user_count, pc.dictionary_encode(groups)
        records, numbering = graph.entry_records(), Numbering()
        pair_of_entry = numbering.add(pa.array(_pack_pairs(graph.owners, encoded.indices.to_numpy()[records])))
        pairs = numbering.distinct().to_numpy()
        room = np.full(len(pairs), capacity, np.int64)
        if ledger is not None:
            user = pc.index_in(ledger.keys, self.keys_of(np.arange(users))).fill_null(-1).to_numpy()
            group = pc.index_in(ledger.groups, encoded.dictionary).fill_null(-1).to_numpy()
            earlier = numbering.add(pa.array(_pack_pairs(user[ledger.users], group[ledger.entry_records()])))
            room = np.maximum(0, room - count_values(earlier[earlier < len(pairs)], len(pairs)))

        def keys_of(owners: np.ndarray) -> pa.Array:
            is_pair = owners >= users
            codes = np.append(pairs, 0)[np.where(is_pair, owners - users, -1)]
            names = encoded.dictionary.take(codes & 0xFFFFFFFF).cast(pa.string())
            start = pc.binary_join_element_wise(PAIR_MARK, pc.binary_length(names).cast(pa.string()), ":", names, "")
            user_keys = self.keys_of(np.where(is_pair, codes >> 32, owners)).cast(pa.string())
            return pc.binary_join_element_wise(pc.if_else(is_pair, start, USER_MARK), user_keys, "")

        owners = np.column_stack([graph.owners, users + pair_of_entry]).ravel()
        ranks = None if graph.ranks is None else graph.ranks.repeat(2)
        paired = Hypergraph(2 * graph.offsets, owners, users + len(pairs), ranks)
        return Contest(paired, np.concatenate([self.room, room]), keys_of)


def _pack_pairs(users: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Pack each user's number and group's number into one integer, which is negative if either number is."""
    codes: np.ndarray = users.astype(np.int64) << 32 | groups
    return codes
