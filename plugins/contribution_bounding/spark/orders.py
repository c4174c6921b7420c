"""Each order as a score, and the rounds under it."""

from __future__ import annotations

from dataclasses import dataclass, replace

from pyspark.sql import DataFrame
from pyspark.sql import functions as f

from contribution_bounding.engine.orders import CONTEST_SCALE
from contribution_bounding.options import Options
from contribution_bounding.spark import contest, optimal
from contribution_bounding.spark.reading import union
from contribution_bounding.spark.rounds import Outcome, Plan, degrees, run_rounds
from contribution_bounding.spark.scratch import Scratch


@dataclass(frozen=True)
class OrderOutcome:
    """The outcome of the rounds under one order, with an upper bound if the order gives one."""

    outcome: Outcome
    bound: float | None = None  # for `optimal`: the most that any selection can count or weigh


def run_order(
    scratch: Scratch,
    candidates: DataFrame,
    users: DataFrame,
    options: Options,
    ledger: DataFrame | None = None,
    *,
    are_all: bool = False,
) -> OrderOutcome:
    """Run the rounds on the candidates, in the order and with any group caps that the options name.

    `users` has the `room` and `degree` of every owner. `are_all` says that the degrees count just these records.
    """
    owners_type = dict(candidates.dtypes)["owners"]
    if options.group_capacity:
        users = scratch.store(contest.users_and_pairs(users, candidates, options.group_capacity, ledger))
        candidates = scratch.store(contest.with_pairs(candidates))
    optional = [name for name in ("weight", "ranks") if name in candidates.columns]
    eligible = candidates.select("key", "id", "owners", *optional)
    if not are_all and options.order in ("least_contested", "optimal"):
        users = scratch.store(degrees(eligible).join(users.select("user", "room"), "user"))
    most_room, most_records = users.agg(f.max("room"), f.max("degree")).collect()[0]
    plan = Plan(options.capacity, most_room or 0, most_records or 0, options.max_rounds, options.is_weighted)
    records = _EligibleRecords(scratch, eligible, users, plan)
    if options.order == "optimal":
        ordered = records.optimal(options.seed)
    else:
        ordered = OrderOutcome(records.rounds(records.add_scores(options.order)))
    if options.group_capacity:
        ordered.outcome.kept = [contest.without_pairs(kept, owners_type) for kept in ordered.outcome.kept]
    return ordered


@dataclass(frozen=True)
class _EligibleRecords:
    """The eligible records and their users, on which the rounds can be run under several orders."""

    scratch: Scratch
    eligible: DataFrame
    users: DataFrame
    plan: Plan

    def rounds(self, records: DataFrame, *, to_the_end: bool = False) -> Outcome:
        """Run the rounds on these records. With `to_the_end`, ignore the limit on rounds."""
        rooms = self.users.where(f.col("room") != self.plan.default).select("user", "room")
        plan = replace(self.plan, max_rounds=None) if to_the_end else self.plan
        return run_rounds(self.scratch, records, rooms, plan)

    def add_scores(self, order: str) -> DataFrame:
        """Return the eligible records with the `score` that this order sorts by, if it has one."""
        if order == "weight":
            return self.eligible.withColumnRenamed("weight", "score")
        if order == "fewest_owners":
            return self.eligible.withColumn("score", f.size("owners"))
        if order != "least_contested":
            return self.eligible
        contest = f.expr(f"((degree - room) * {CONTEST_SCALE}) div degree").alias("contest")
        contested = self.users.where("degree > room").select("user", contest)
        entries = self.eligible.select("key", f.explode("owners").alias("user")).join(contested, "user")
        scores = entries.groupBy("key").agg(f.sum("contest").alias("score"))
        scored = self.eligible.join(scores, "key", "left").withColumn("score", f.coalesce("score", f.lit(0)))
        return self.scratch.store(scored)

    def optimal(self, seed: int) -> OrderOutcome:
        """Run the rounds with the best selection found first, as `engine.optimal` arranges it."""
        scratch, weighty, users = self.scratch, self.eligible, self.users
        is_weighted = "weight" in weighty.columns
        if is_weighted and not weighty.where("weight = 0").isEmpty():
            weighty = weighty.where("weight > 0")
            users = scratch.store(degrees(weighty).join(users.select("user", "room"), "user"))
        choice = optimal.choose(scratch, weighty, users, seed)
        chosen = scratch.store(choice.records)
        worth = optimal.total if is_weighted else lambda records: records.count()
        bound = worth(chosen) + (choice.gap if is_weighted else round(choice.gap))
        if not (choice.gap or is_weighted):
            return OrderOutcome(self.rounds(chosen), bound)
        plain = self.add_scores("weight" if is_weighted else "least_contested")
        if choice.gap:
            chosen = chosen if choice.is_complete else self._find_kept(self._put_first(chosen, plain))
            chosen = max(chosen, self._find_kept(plain), key=worth)
        return OrderOutcome(self.rounds(self._put_first(chosen, plain if is_weighted else self.eligible)), bound)

    def _find_kept(self, scored: DataFrame) -> DataFrame:
        """Return the eligible records that the rounds keep under these scores, with no limit on rounds."""
        ids = union(self.rounds(scored, to_the_end=True).kept).select("id")
        return self.scratch.store(self.eligible.join(ids, "id", "semi"))

    def _put_first(self, chosen: DataFrame, records: DataFrame) -> DataFrame:
        """Score the chosen records ahead of all others.

        They all fit, so their order among themselves does not matter.
        """
        first = float("inf") if self.plan.highest_first else -1
        others = f.col("score") if "score" in records.columns else f.lit(0)
        marked = records.join(chosen.select("key", f.lit(first).alias("first")), "key", "left")
        return self.scratch.store(marked.select("key", "id", "owners", f.coalesce("first", others).alias("score")))
