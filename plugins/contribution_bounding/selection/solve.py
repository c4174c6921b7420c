"""Choose an order, and let the rounds select."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from contribution_bounding.data.capacities import Capacities
from contribution_bounding.engine import orders, rounds
from contribution_bounding.engine.hypergraph import Hypergraph
from contribution_bounding.engine.optimal import largest_first
from contribution_bounding.options import Options
from contribution_bounding.progress import progress
from contribution_bounding.selection.problem import Problem, shuffle
from contribution_bounding.selection.summary import summarise


@dataclass(frozen=True)
class Selection:
    kept: np.ndarray  # a flag for each row
    summary: dict[str, Any]


def select(
    problem: Problem,
    options: Options,
    per_user: Capacities | None,
    spent: np.ndarray | None = None,
    known_keys: pa.Array | None = None,
) -> Selection:
    """`spent` is how much of each user's capacity earlier versions have used, which know `known_keys`."""
    capacities, matching = problem.match_capacities(options.capacity, per_user, known_keys)
    room = capacities if spent is None else np.maximum(capacities - spent, 0)
    with progress("Selecting records"):
        outcome, upper_bound = _run_rounds(problem, options, room)
    outcome = outcome.limited_to(options.max_rounds)
    summary = summarise(problem.graph, room, capacities == 0, outcome, upper_bound)
    summary |= {"records_missing_owner": int(problem.owner_missing.sum()), **matching}
    return Selection(outcome.kept_in > 0, summary)


def _run_rounds(problem: Problem, options: Options, capacities: np.ndarray) -> tuple[rounds.Rounds, int | None]:
    graph, order, upper_bound = _candidates_only(problem), problem.shuffled, None
    if not len(order):
        return rounds.Rounds(np.zeros(graph.record_count, np.int32)), 0 if options.order == "optimal" else None
    match options.order:
        case "preference":
            return rounds.under_own_preferences(graph, capacities, order), None
        case "weight":
            assert problem.weight_ranks is not None
            order = orders.by_score(order, problem.weight_ranks)
        case "fewest_owners":
            order = orders.by_score(order, graph.sizes)
        case "least_contested":
            order = orders.by_score(order, orders.contest_scores(graph, capacities))
        case "optimal":
            order, upper_bound = largest_first(
                graph, capacities, order, lambda users: shuffle(problem.keys.take(users), options.seed)
            )
    return rounds.under_shared_order(graph, capacities, order), upper_bound


def _candidates_only(problem: Problem) -> Hypergraph:
    """Records that cannot be kept must not make their owners look contested."""
    graph = problem.graph
    if len(problem.shuffled) == graph.record_count:
        return graph
    candidate = np.zeros(graph.record_count, np.bool_)
    candidate[problem.shuffled] = True
    return graph.emptied(~candidate)
