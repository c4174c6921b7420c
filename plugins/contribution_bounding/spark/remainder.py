"""The last rounds, on the local kernel. They depend only on what is eligible and on each user's room."""

from __future__ import annotations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.engine.hypergraph import Hypergraph
from contribution_bounding.engine.rounds import Rounds, under_own_preferences, under_shared_order


def finish_locally(eligible: pa.Table, rooms: pa.Table, default: int, highest_first: bool) -> tuple[pa.Table, Rounds]:
    """The records' keys, and beside them the round that keeps each."""
    owners = eligible["owners"].combine_chunks()
    users = pc.dictionary_encode(owners.flatten())
    ranks = None
    if "ranks" in eligible.column_names:
        ranks = np.array(pc.rank(eligible["ranks"].combine_chunks().flatten(), tiebreaker="dense"), np.int64)
    records = np.array(owners.value_parent_indices(), np.int32)
    graph = Hypergraph.from_links(records, np.array(users.indices), len(eligible), len(users.dictionary), ranks)
    listed = pc.index_in(users.dictionary, rooms["user"]).fill_null(-1).to_numpy()
    room = np.append(rooms["room"].to_numpy(), default)[listed].astype(np.int64)

    by_score = [("score", "descending" if highest_first else "ascending")] * ("score" in eligible.column_names)
    order = np.array(pc.sort_indices(eligible, [*by_score, ("key", "ascending")]), np.int32)
    run = under_shared_order if ranks is None else under_own_preferences
    return eligible.select(["key"]), run(graph, room, order)
