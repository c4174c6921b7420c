"""Choose an order, and let the rounds select."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow.compute as pc

from contribution_bounding.engine import orders, rounds
from contribution_bounding.engine.hypergraph import Hypergraph, count_values
from contribution_bounding.engine.optimal import heaviest_first, largest_first
from contribution_bounding.engine.optimal.weights import Weighed, decimals_of, total
from contribution_bounding.options import Options
from contribution_bounding.ownership.capacities import Capacities
from contribution_bounding.ownership.released import Ledger
from contribution_bounding.progress import progress
from contribution_bounding.results.summary import Summary
from contribution_bounding.selection.contest import Contest
from contribution_bounding.selection.problem import Problem, shuffle
from contribution_bounding.selection.summary import summarise, with_weights


@dataclass(frozen=True)
class Selection:
    """The rows that are kept, and the summary of the run."""

    kept: np.ndarray  # a flag for each row
    summary: Summary


def select(problem: Problem, options: Options, per_user: Capacities | None, ledger: Ledger | None = None) -> Selection:
    """Select records within every user's capacity. What `ledger` has released counts against each capacity."""
    earlier = None if ledger is None else (ledger.keys, count_values(ledger.users, len(ledger.keys)))
    capacities, matching = problem.match_capacities(options, per_user, earlier)
    room = capacities
    if earlier is not None:
        spent = np.append(earlier[1], 0)[pc.index_in(problem.keys, earlier[0]).fill_null(-1).to_numpy()]
        room = np.maximum(capacities - spent, 0)
    with progress("Selecting records"):
        contest = Contest(_build_candidate_graph(problem), room, problem.keys.take)
        if problem.groups is not None and options.group_capacity:
            contest = contest.with_group_caps(problem.groups, options.group_capacity, ledger)
        outcome, bound = _run_rounds(problem, contest, options)
    outcome = outcome.limited_to(options.max_rounds)
    kept = outcome.kept_in > 0
    if bound is None or problem.weights is None:
        best = None if bound is None else int(bound)
        return Selection(kept, summarise(problem.graph, room, capacities == 0, outcome, best, matching))
    weights = problem.weights
    weighed = Weighed.of(total(weights[kept]), bound, len(kept), decimals_of(weights), float(weights.max(initial=0)))
    summary = summarise(problem.graph, room, capacities == 0, outcome, None, matching)
    return Selection(kept, with_weights(summary, weighed))


def _run_rounds(problem: Problem, contest: Contest, options: Options) -> tuple[rounds.Rounds, float | None]:
    """Run the rounds in the chosen order. For `optimal`, also return the most that any selection can count or weigh."""
    graph, room, order, weights = contest.graph, contest.room, problem.shuffled, problem.weights
    bound: float | None = None
    if not len(order):
        return rounds.Rounds(np.zeros(graph.record_count, np.int32)), 0 if options.order == "optimal" else None

    def sort_users(users: np.ndarray) -> np.ndarray:
        return shuffle(contest.keys_of(users), options.seed)

    match options.order:
        case "preference":
            return rounds.under_own_preferences(graph, room, order), None
        case "weight":
            assert weights is not None
            order = orders.by_score(order, weights)
        case "fewest_owners":
            order = orders.by_score(order, graph.sizes)
        case "least_contested":
            order = orders.by_score(order, orders.contest_scores(graph, room))
        case "optimal" if weights is not None:
            order, bound = heaviest_first(graph, room, order, sort_users, weights)
        case "optimal":
            order, bound = largest_first(graph, room, order, sort_users)
    return rounds.under_shared_order(graph, room, order), bound


def _build_candidate_graph(problem: Problem) -> Hypergraph:
    """Return the graph without owners on records that cannot be kept, so that those make nobody look contested."""
    graph = problem.graph
    if len(problem.shuffled) == graph.record_count:
        return graph
    candidate = np.zeros(graph.record_count, np.bool_)
    candidate[problem.shuffled] = True
    return graph.emptied(~candidate)
