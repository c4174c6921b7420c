"""Each order as positions of the records, and the rounds under it, as in `selection/solve.py`."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from contribution_bounding.engine.orders import score_users
from contribution_bounding.options import Options
from contribution_bounding.spark.packed import optimal
from contribution_bounding.spark.packed.arrays import add_by_index, as_sort_keys, narrow
from contribution_bounding.spark.packed.contest import Order, report_degrees
from contribution_bounding.spark.packed.graph import Graph, Limits
from contribution_bounding.spark.packed.jobs import PerRecord, saved
from contribution_bounding.spark.packed.lists import Lists
from contribution_bounding.spark.packed.parts import Arrays, Part
from contribution_bounding.spark.packed.ranking import rank
from contribution_bounding.spark.packed.rounds import Outcome, run_rounds
from contribution_bounding.spark.packed.weights import total

CANDIDATES, SIZES = saved("candidates", "flags"), saved("sizes", "values")


def find_weights(options: Options) -> PerRecord | None:
    """Return the records' weights, if the order has any. For `optimal` they are floats."""
    if not options.is_weighted:
        return None
    return saved("weight", "values") if options.weight_column else _sizes_as_weights


def run_order(graph: Graph, limits: Limits, shuffled: PerRecord, options: Options) -> tuple[Outcome, float | None]:
    """Run the rounds in the order that the options name.

    For `optimal`, also return the most that any selection can count or weigh.
    """
    orders = _Orders(graph, limits, Order(shuffled), find_weights(options))
    records, bound = CANDIDATES, None
    match options.order:
        case "preference":
            order = Order(shuffled, rank(graph.jobs, partial(_by_own_rank, shuffled), graph.entries))
        case "weight":
            order = orders.heaviest_first()
        case "fewest_owners":
            order = orders.by_score(SIZES, orders.shuffled)
        case "least_contested":
            order = orders.least_contested_first()
        case "optimal":
            records, order, bound = orders.best_first(options.seed)
        case _:
            order = orders.shuffled
    return run_rounds(graph, limits, records, order, options.max_rounds), bound


@dataclass(frozen=True)
class _Orders:
    """The shared orders of one graph."""

    graph: Graph
    limits: Limits
    shuffled: Order
    weights: PerRecord | None

    def by_score(self, scores: PerRecord, ties: Order, *, highest_first: bool = False) -> Order:
        """Return the order by these scores, and then by the order `ties`."""
        sort_keys = partial(_by_score, scores, highest_first, ties.positions)
        return Order(rank(self.graph.jobs, sort_keys, self.graph.records))

    def heaviest_first(self) -> Order:
        """Return the order by weight."""
        assert self.weights is not None
        return self.by_score(self.weights, self.shuffled, highest_first=True)

    def least_contested_first(self) -> Order:
        """Return the order by the sum of the owners' scores."""
        file = self.graph.jobs.new_file("scores")
        steps = partial(report_degrees, CANDIDATES), partial(_score_users, self.limits), partial(_add_scores, file)
        self.graph.jobs.run(*steps)
        return self.by_score(saved(file, "values"), self.shuffled)

    def best_first(self, seed: int) -> tuple[PerRecord, Order, float]:
        """Return the records to try, an order with the best selection found first, and a bound on any selection."""
        weights = self.weights
        order = self.heaviest_first() if weights else self.shuffled
        weighty = partial(_weighty_candidates, weights) if weights else CANDIDATES
        choice = optimal.choose(self.graph, self.limits, weighty, order, weights, seed)
        best = choice.records, self._weigh(choice.records, choice.count)
        bound = best[1] + (choice.gap if weights else round(choice.gap))
        if not (choice.gap or weights):
            return choice.records, order, bound  # no other record can fit, so the rounds need not try them
        if choice.gap:
            rival = order if weights else self.least_contested_first()
            if not choice.is_complete:
                best = self._try(self.by_score(choice.records, rival, highest_first=True))
            best = max(best, self._try(rival), key=lambda selection: selection[1])
        return CANDIDATES, self.by_score(best[0], order, highest_first=True), bound

    def _try(self, order: Order) -> tuple[PerRecord, float]:
        """Return what the rounds keep under this order with no limit on rounds, and its count or weight."""
        outcome = run_rounds(self.graph, self.limits, CANDIDATES, order, None)
        return outcome.kept, self._weigh(outcome.kept, sum(outcome.kept_per_round))

    def _weigh(self, records: PerRecord, count: int) -> float:
        return total(self.graph.jobs, self.weights, records) if self.weights else count


def _sizes_as_weights(block: Part) -> np.ndarray:
    sizes: np.ndarray = SIZES(block)
    return sizes.astype(np.float64)


def _weighty_candidates(weights: PerRecord, block: Part) -> np.ndarray:
    flags: np.ndarray = CANDIDATES(block) & (weights(block) > 0)
    return flags


def _by_score(scores: PerRecord, highest_first: bool, ties: PerRecord, block: Part) -> list[np.ndarray]:
    return [*(~column if highest_first else column for column in as_sort_keys(scores(block))), ties(block)]


def _by_own_rank(shuffled: PerRecord, block: Part) -> list[np.ndarray]:
    return [*as_sort_keys(block.load("ranks")["values"]), shuffled(block)[block.load("lists")["records"]]]


def _score_users(limits: Limits, shard: Part, asked: Arrays) -> Arrays:
    room = limits.load(shard)
    scores = score_users(add_by_index(asked["number"], asked["count"], len(room)), room)
    return {"score": narrow(scores)[asked["number"]]}


def _add_scores(file: str, block: Part, answer: Arrays) -> None:
    lists = Lists(block.load("lists"))
    block.save(file, values=add_by_index(lists.records, lists.spread(answer["score"]), len(SIZES(block))))
