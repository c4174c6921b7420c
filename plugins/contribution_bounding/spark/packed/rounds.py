"""Algorithm 1 on the cluster, one job for each round, until little enough is left for the driver."""

from __future__ import annotations

import logging
from dataclasses import dataclass

from contribution_bounding.engine.rounds import under_own_preferences, under_shared_order
from contribution_bounding.spark.packed import remainder
from contribution_bounding.spark.packed.contest import Contest, Order
from contribution_bounding.spark.packed.graph import Graph, Limits
from contribution_bounding.spark.packed.jobs import PerRecord

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Outcome:
    """The records that the rounds have kept, and how the rounds went."""

    kept: PerRecord
    kept_per_round: list[int]
    hit_limit: bool
    deadlock_round: int | None


def run_rounds(graph: Graph, limits: Limits, records: PerRecord, order: Order, max_rounds: int | None) -> Outcome:
    """Run rounds on the flagged records, until none is eligible or the limit is reached."""
    contest = Contest.start(graph, limits, records, order)
    kept_per_round: list[int] = []
    deadlock_round = None
    while contest.eligible and len(kept_per_round) != max_rounds:
        number = len(kept_per_round) + 1
        log.info(
            "Round %d: %s records are kept, and %s are left.", number, f"{contest.kept:,}", f"{contest.eligible:,}"
        )
        if contest.size <= remainder.HANDOVER_ENTRIES:
            return _finish_on_driver(contest, order, max_rounds, kept_per_round, deadlock_round)
        before, contest = contest, contest.play_round()
        if contest.kept > before.kept:
            kept_per_round.append(contest.kept - before.kept)
        else:
            assert order.own_priorities, "under a shared order the best record always wins"
            deadlock_round, order = number, Order(order.positions)
            contest = contest.reordered(order.positions)
    return Outcome(contest.kept_flags, kept_per_round, contest.eligible > 0, deadlock_round)


def _finish_on_driver(
    contest: Contest, order: Order, max_rounds: int | None, so_far: list[int], deadlock_round: int | None
) -> Outcome:
    left = remainder.Remainder.collect(contest, order)
    run = under_own_preferences if order.own_priorities else under_shared_order
    rounds = run(left.graph, left.room, left.order).limited_to(max_rounds and max_rounds - len(so_far))
    if rounds.deadlock_round is not None:
        deadlock_round = len(so_far) + rounds.deadlock_round
    return Outcome(
        left.kept_with(rounds.kept_in > 0), so_far + rounds.kept_per_round(), rounds.hit_limit, deadlock_round
    )
