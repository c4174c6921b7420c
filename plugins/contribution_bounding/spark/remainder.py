"""The last rounds or sweeps, on the local engine. They depend only on the records that are left, and on room."""

from __future__ import annotations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.engine.hypergraph import Hypergraph
from contribution_bounding.engine.optimal import choose
from contribution_bounding.engine.rounds import Rounds, under_own_preferences, under_shared_order
from contribution_bounding.options.parsing import INT64_MAX
from contribution_bounding.ownership.numbering import Numbering
from contribution_bounding.selection.contest import Contest
from contribution_bounding.selection.problem import shuffle


def finish_locally(eligible: pa.Table, rooms: pa.Table, default: int, highest_first: bool) -> tuple[pa.Table, Rounds]:
    """Run the remaining rounds on the driver. Return the records' keys, and the round that keeps each."""
    contest = _build_contest(eligible, rooms, default)
    run = under_shared_order if contest.graph.ranks is None else under_own_preferences
    return eligible.select(["key"]), run(contest.graph, contest.room, _sort_records(eligible, "score", highest_first))


def choose_locally(left: pa.Table, contested: pa.Table, seed: int, sweeps: bool) -> tuple[pa.Table, np.ndarray, float]:
    """Choose the best records on the driver.

    Return all keys, a flag for each, and by how much the choice may fall short.
    """
    contest = _build_contest(left, contested, INT64_MAX)
    weights = np.array(left["weight"]) if "weight" in left.column_names else None

    def sort_users(users: np.ndarray) -> np.ndarray:
        return shuffle(contest.keys_of(users), seed)

    order = _sort_records(left, "weight", highest_first=True)
    return left.select(["key"]), *choose(contest.graph, contest.room, order, sort_users, weights, sweeps)


def _build_contest(records: pa.Table, rooms: pa.Table, default: int) -> Contest:
    """Build the local engine's graph from collected records. Users who are not in `rooms` get the `default` room."""
    owners, numbering = records["owners"].combine_chunks(), Numbering()
    users, rows = numbering.add(owners.flatten()), np.array(owners.value_parent_indices(), np.int32)
    keys, ranks = numbering.distinct().cast(rooms["user"].type), None
    if "ranks" in records.column_names:
        ranks = np.array(pc.rank(records["ranks"].combine_chunks().flatten(), tiebreaker="dense"), np.int64)
    listed = pc.index_in(keys, rooms["user"]).fill_null(-1).to_numpy()
    room = np.append(rooms["room"].to_numpy(), default)[listed].astype(np.int64)
    return Contest(Hypergraph.from_links(rows, users, len(records), len(keys), ranks), room, keys.take)


def _sort_records(records: pa.Table, score: str, highest_first: bool) -> np.ndarray:
    """Return the records' positions, sorted by the column `score` if they have it, and then by key."""
    direction = "descending" if highest_first else "ascending"
    by_score = [(score, direction)] if score in records.column_names else []
    return np.array(pc.sort_indices(records, [*by_score, ("key", "ascending")]), np.int32)
