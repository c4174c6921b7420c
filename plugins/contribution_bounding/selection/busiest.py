"""How much the busiest owners hold back. In company mail they are often lists, bots or shared mailboxes."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.engine.hypergraph import Hypergraph
from contribution_bounding.results.summary import TOPS, BusiestOwners


def find_busiest(degrees: np.ndarray, keys: pa.Array, room: np.ndarray, capacities: np.ndarray) -> np.ndarray:
    """Return the users with the most records, busiest first and then by id, among those whom an exemption would free.

    Those have more records than room, and have not opted out.
    """
    users = np.flatnonzero((degrees > room) & (capacities > 0))
    if len(users) > TOPS[-1]:
        users = users[degrees[users] >= np.partition(degrees[users], -TOPS[-1])[-TOPS[-1]]]
    by_id: np.ndarray = users[pc.sort_indices(keys.take(users)).to_numpy()]
    return by_id[np.argsort(-degrees[by_id], kind="stable")[: TOPS[-1]]]


def weigh_busiest(
    graph: Hypergraph, busiest: np.ndarray, kept: np.ndarray, count_kept: Callable[[Hypergraph], int]
) -> tuple[BusiestOwners, ...]:
    """Count the dropped records of the first 10 and 100 of the `busiest`, and select again without those owners."""
    found = []
    for count in sorted({min(top, len(busiest)) for top in TOPS} - {0}):
        is_top = np.zeros(graph.user_count, np.bool_)
        is_top[busiest[:count]] = True
        dropped = np.count_nonzero((graph.sum_over_owners(is_top) > 0) & ~kept)
        found.append(BusiestOwners(count, int(dropped), count_kept(graph.without_users(is_top))))
    return tuple(found)
