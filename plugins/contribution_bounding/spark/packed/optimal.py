"""The order `optimal`: the sweeps of `engine/optimal/reductions.py` on the cluster, until the driver can finish."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from functools import partial

import numpy as np

from contribution_bounding.engine import optimal
from contribution_bounding.engine.optimal.reductions import is_worth_another
from contribution_bounding.engine.optimal.weights import UNIT
from contribution_bounding.selection.problem import shuffle
from contribution_bounding.spark.packed import remainder
from contribution_bounding.spark.packed.arrays import add_by_index, as_sort_keys, narrow
from contribution_bounding.spark.packed.contest import Contest, Order, accept_offers, find_offers, send_offers
from contribution_bounding.spark.packed.graph import Graph, Limits
from contribution_bounding.spark.packed.jobs import PerRecord, saved
from contribution_bounding.spark.packed.lists import Lists
from contribution_bounding.spark.packed.parts import Arrays, Part, Question
from contribution_bounding.spark.packed.ranking import rank
from contribution_bounding.spark.packed.weights import total

log = logging.getLogger(__name__)

MOST_SOLVED_ON_DRIVER = 20_000_000  # owner entries


@dataclass(frozen=True)
class Choice:
    """The records that the order `optimal` has chosen, and how far the choice may be from the best."""

    records: PerRecord  # within every user's room
    count: int
    gap: float  # the most by which another selection can be larger, or heavier
    is_complete: bool = True  # otherwise records are undecided, and `gap` is all that they can add


def choose(
    graph: Graph, limits: Limits, records: PerRecord, order: Order, weights: PerRecord | None, seed: int
) -> Choice:
    """Choose a largest or heaviest selection of the flagged records. `order` must put heavier records first."""
    contest = Contest.start(graph, limits, records, order, drops_full=False)
    sweeps, number = True, 1
    while sweeps and contest.size > remainder.HANDOVER_ENTRIES:
        log.info(
            "Sweep %d: %s records are chosen, and %s are left.", number, f"{contest.kept:,}", f"{contest.eligible:,}"
        )
        before = contest.eligible
        contest = _sweep_by_weight(contest, weights) if weights else contest.play_round(sole_owners_only=True).settle()
        sweeps, number = is_worth_another(before, contest.eligible, weights is not None), number + 1
    if not contest.eligible:
        return Choice(contest.kept_flags, contest.kept, 0)
    if contest.size > MOST_SOLVED_ON_DRIVER:
        log.warning("%s undecided records do not fit the driver, so the rounds decide them.", f"{contest.eligible:,}")
        chosen = _save_kept(contest)
        return Choice(chosen, contest.kept, _bound_undecided(contest, weights), is_complete=False)
    left = remainder.Remainder.collect(contest, order, weights, with_keys=True)

    def sort_users(users: np.ndarray) -> np.ndarray:
        assert left.keys is not None
        return shuffle(left.keys.take(users), seed)

    flags, gap = optimal.choose(left.graph, left.room, left.order, sort_users, left.weights, sweeps)
    return Choice(left.kept_with(flags), contest.kept + int(flags.sum()), gap)


def _sweep_by_weight(contest: Contest, weights: PerRecord) -> Contest:
    """Keep the records without a contested owner, and drop those that a user has enough better ones for."""
    jobs, file = contest.jobs, contest.file
    first, fates = jobs.new_file("first"), jobs.new_file("fates")
    jobs.run(
        partial(send_offers, file, True),
        partial(accept_offers, file),
        partial(_report_first, file, weights, first),
        partial(_find_lightest, file),
        partial(_decide_by_weight, file, weights, first, fates),
        entries=contest.entries,
    )
    contest = contest.settle(saved(fates, "winners"), saved(fates, "losers"))
    jobs.discard(first, fates)
    return contest


def _report_first(file: str, weights: PerRecord, first: str, block: Part, answer: Arrays) -> Question:
    """Tell the shards of the records that are first in line for their only contested owner's room."""
    state = block.load(file)
    lists, is_first = Lists(state), np.zeros_like(state["eligible"])
    is_first[find_offers(state, sole_owners_only=True).records[answer["is_proposed"]]] = True
    block.save(first, flags=is_first)
    lightest = np.minimum.reduceat(np.where(is_first, weights(block), np.inf)[lists.records], lists.starts())
    return lists.ask_about_users(block, count=narrow(lists.count(is_first[lists.records])), lightest=lightest)


def _find_lightest(file: str, shard: Part, asked: Arrays) -> Arrays:
    """Answer with the lightest of the records that fill each user's room, or minus infinity if they do not fill it."""
    room, numbers = shard.load(file)["room"], asked["number"]
    lightest = np.where(add_by_index(numbers, asked["count"], len(room)) == room, np.inf, -np.inf)
    np.minimum.at(lightest, numbers, asked["lightest"])
    return {"lightest": lightest[numbers]}


def _decide_by_weight(file: str, weights: PerRecord, first: str, fates: str, block: Part, answer: Arrays) -> None:
    state = block.load(file)
    lists, is_beaten = Lists(state), np.zeros_like(state["eligible"])
    is_beaten[lists.records[lists.spread(answer["lightest"]) >= weights(block)[lists.records]]] = True
    winners = state["eligible"] & (lists.owners_per_record(len(is_beaten)) == 0)
    block.save(fates, winners=winners, losers=is_beaten & ~block.load(first)["flags"])


def _save_kept(contest: Contest) -> PerRecord:
    """Return the kept records in a file of their own, which outlasts the contest's."""
    file = contest.jobs.new_file("chosen")
    contest.jobs.run(partial(_save_flags, contest.kept_flags, file), entries=0)
    return saved(file, "flags")


def _save_flags(flags: PerRecord, file: str, block: Part, _: Arrays) -> None:
    block.save(file, flags=flags(block))


def _bound_undecided(contest: Contest, weights: PerRecord | None) -> float:
    """Return an upper bound on what the undecided records can add to a selection.

    Each record's value is shared among its contested owners. None of them can get more than their best shares.
    """
    jobs, best = contest.jobs, contest.jobs.new_file("best")
    by_share = rank(jobs, partial(_largest_share_first, contest.file, weights), contest.eligible)
    contest = contest.reordered(by_share)
    jobs.run(
        partial(send_offers, contest.file, False),
        partial(accept_offers, contest.file),
        partial(_save_best_shares, contest.file, weights, best),
    )
    bound = total(jobs, saved(best, "values")) * (1 + 4 / UNIT)  # rounded against ourselves
    return bound if weights else bound // 1


def _compute_shares(state: Arrays, weights: PerRecord | None, block: Part) -> tuple[np.ndarray, np.ndarray]:
    """Return each record's number of contested owners, and the share of its value that each of them gets."""
    owners = Lists(state).owners_per_record(len(state["eligible"]))
    return owners, np.where(state["eligible"], weights(block) if weights else 1.0, 0) / np.maximum(owners, 1)


def _largest_share_first(file: str, weights: PerRecord | None, block: Part) -> list[np.ndarray]:
    return [~column for column in as_sort_keys(_compute_shares(block.load(file), weights, block)[1])]


def _save_best_shares(file: str, weights: PerRecord | None, best: str, block: Part, answer: Arrays) -> None:
    state = block.load(file)
    owners, shares = _compute_shares(state, weights, block)
    proposed = find_offers(state, sole_owners_only=False).records[answer["is_proposed"]]
    block.save(best, values=np.concatenate([shares[proposed], shares[owners == 0]]))
