"""Choose an order, and let the rounds select."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pyarrow.compute as pc

from contribution_bounding.engine import orders, rounds
from contribution_bounding.engine.hypergraph import Hypergraph, count_values
from contribution_bounding.engine.optimal import heaviest_first, largest_first
from contribution_bounding.engine.optimal.weights import Weighed, decimals_of, total
from contribution_bounding.options import Options
from contribution_bounding.ownership.capacities import Capacities, LowerRoom
from contribution_bounding.ownership.released import Ledger
from contribution_bounding.results.summary import BusiestOwners, Summary
from contribution_bounding.runtime.progress import progress
from contribution_bounding.selection.busiest import find_busiest, weigh_busiest
from contribution_bounding.selection.contest import Contest
from contribution_bounding.selection.problem import Problem, shuffle
from contribution_bounding.selection.summary import summarise, with_weights


@dataclass(frozen=True)
class Selection:
    """The rows that are kept, and the summary of the run."""

    kept: np.ndarray  # a flag for each row
    summary: Summary
    busiest_owners: tuple[BusiestOwners, ...] = ()


def select(
    problem: Problem,
    options: Options,
    per_user: Capacities | None,
    ledger: Ledger | None = None,
    lower: LowerRoom | None = None,
) -> Selection:
    """Select records within every user's capacity. What `ledger` has released counts against each capacity."""
    earlier = None if ledger is None else (ledger.keys, count_values(ledger.users, len(ledger.keys)))
    capacities, matching = problem.match_capacities(options, per_user, earlier)
    room = capacities if lower is None else lower(problem.keys, capacities)
    if earlier is not None:
        spent = np.append(earlier[1], 0)[pc.index_in(problem.keys, earlier[0]).fill_null(-1).to_numpy()]
        room = np.maximum(capacities - spent, 0)

    def run_on(graph: Hypergraph, options: Options) -> tuple[rounds.Rounds, float | None]:
        contest = Contest(graph, room, problem.keys.take)
        if problem.groups is not None and options.group_capacity:
            contest = contest.with_group_caps(problem.groups, options.group_capacity, ledger)
        outcome, bound = _run_rounds(problem, contest, options)
        return outcome.limited_to(options.max_rounds), bound

    with progress("Selecting records"):
        outcome, bound = run_on(graph := _build_candidate_graph(problem), options)
    kept, weights = outcome.kept_in > 0, problem.weights
    best = None if bound is None or weights is not None else int(bound)
    summary = summarise(problem.graph, room, capacities == 0, outcome, best, matching)
    if bound is not None and weights is not None:
        heaviest = float(weights.max(initial=0))
        summary = with_weights(
            summary, Weighed.of(total(weights[kept]), bound, len(kept), decimals_of(weights), heaviest)
        )
    if not options.weighs_busiest:
        return Selection(kept, summary)
    # The search for the optimum can take long, and this order comes within a few percent of it.
    quick = replace(options, order="least_contested") if options.order == "optimal" else options
    with progress("Weighing the busiest owners"):
        busiest = find_busiest(graph.degrees, problem.keys, room, capacities)
        held_back = weigh_busiest(graph, busiest, kept, lambda freed: sum(run_on(freed, quick)[0].kept_per_round()))
    return Selection(kept, summary, held_back)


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
