"""Algorithm 1 as DataFrame operations.

`eligible` has one row for each record: `key` (unique, and in the shared random order), `id`, `owners`, and for
some orders `score` or `ranks`. `rooms` lists only the users whose room is not the default. Both are written
out after every round.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass, field

import pyarrow as pa
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as f

from contribution_bounding.spark.releases import to_arrow
from contribution_bounding.spark.remainder import finish_locally
from contribution_bounding.spark.scratch import Scratch

log = logging.getLogger(__name__)

# The driver holds at most this many owner entries, when the local kernel runs the last rounds.
REMAINDER_ENTRIES, TEXT_WEIGHT = 20_000_000, 4  # a user id in text counts as four
# ... and this many bytes of a table of users or keys, which is sent to every executor to save a shuffle.
BROADCAST_BYTES = 32 * 2**20
# Up to this limit Spark cuts each user's list short before the shuffle, however many records they have.
LIMIT_BEFORE_SHUFFLE = 1000
SALTS, FIRST_OWNERS = 64, 4
# That costs a second sort, so it is done only if some user has more records than one task sorts in a moment.
BUSY_USER = 1_000_000


@dataclass
class Outcome:
    """The records that the rounds have kept, in several frames, and how the rounds went."""

    kept: list[DataFrame] = field(default_factory=list)  # id, owners
    kept_per_round: list[int] = field(default_factory=list)
    hit_limit: bool = False
    deadlock_round: int | None = None


@dataclass(frozen=True)
class Plan:
    """The settings of the rounds, and the figures that decide how Spark ranks each user's records."""

    default: int  # the room of users who are not in `rooms`
    most_room: int
    most_records: int  # of one user
    max_rounds: int | None
    highest_first: bool


def run_rounds(scratch: Scratch, eligible: DataFrame, rooms: DataFrame, plan: Plan) -> Outcome:
    """Run rounds until no record is eligible or the limit is reached. The driver takes over once the rest fits it."""
    outcome = Outcome([eligible.select("id", "owners").limit(0)])
    default, max_rounds = plan.default, plan.max_rounds
    eligible = _without_opt_outs(scratch, eligible, rooms, default)
    while True:
        records, fits = measure_records(eligible)
        number = len(outcome.kept_per_round) + 1
        if not records or (max_rounds is not None and number > max_rounds):
            outcome.hit_limit = records > 0
            return outcome
        log.info("Round %d: %s records are eligible.", number, f"{records:,}")
        if fits:
            return _finish_on_driver(scratch, outcome, eligible, rooms, plan)

        unanimous = scratch.store(_unanimous(eligible, rooms, plan, number))
        if not (count := unanimous.count()):
            # Under a shared order the best record always wins, so this is a deadlock of own preferences.
            assert "ranks" in eligible.columns
            outcome.deadlock_round = number
            eligible = eligible.drop("ranks")
            continue
        winners = eligible.join(broadcast_if_small(scratch, unanimous), "key", "semi")
        kept = scratch.store(winners.select("id", "owners"))
        outcome.kept.append(kept)
        outcome.kept_per_round.append(count)

        before = (eligible, rooms)
        rooms = scratch.store(_spend(rooms, kept, default))
        full = scratch.store(rooms.where("room = 0 AND spent_now").select("user"))
        eligible = scratch.store(drop_decided(scratch, eligible, full, unanimous))
        scratch.discard(*(before if number > 1 else ()), unanimous, full)


def measure_records(records: DataFrame) -> tuple[int, bool]:
    """Return the number of records, and whether the driver can hold them."""
    most = REMAINDER_ENTRIES // (1 if dict(records.dtypes)["owners"] == "array<bigint>" else TEXT_WEIGHT)
    count, entries = records.agg(f.count("key"), f.sum(f.size("owners"))).collect()[0]
    return count, max(count, entries or 0) <= most


def degrees(records: DataFrame, name: str = "degree") -> DataFrame:
    """Count each user's records, into the columns `user` and `name`."""
    return records.select(f.explode("owners").alias("user")).groupBy("user").agg(f.count("user").alias(name))


def broadcast_if_small(scratch: Scratch, stored: DataFrame) -> DataFrame:
    """Mark a stored frame for a broadcast join if it is small enough, or else return the very same frame."""
    return stored.hint("broadcast") if scratch.size_of(stored) <= BROADCAST_BYTES else stored


def _without_opt_outs(scratch: Scratch, eligible: DataFrame, rooms: DataFrame, default: int) -> DataFrame:
    """Drop the records that have an owner with no room."""
    if default == 0:
        entries = eligible.select("key", f.explode("owners").alias("user"))
        return scratch.store(eligible.join(entries.join(rooms.where("room > 0"), "user", "anti"), "key", "anti"))
    full = rooms.where("room = 0").select("user")
    return eligible if full.isEmpty() else scratch.store(drop_decided(scratch, eligible, scratch.store(full)))


def drop_decided(
    scratch: Scratch, records: DataFrame, full_users: DataFrame, keys: DataFrame | None = None
) -> DataFrame:
    """Drop the records that any of the `full_users` owns, and those with these `keys`. `full_users` must be stored."""
    full = broadcast_if_small(scratch, full_users)
    if full is not full_users:
        # Looking the first owners up where each record lies leaves little to shuffle.
        for place in range(FIRST_OWNERS):
            records = records.join(full, f.get("owners", place) == f.col("user"), "anti")
        records = scratch.store(records)
    others = f.col("owners") if full is full_users else f.slice("owners", f.lit(FIRST_OWNERS + 1), f.size("owners"))
    gone = records.select("key", f.explode(others).alias("user")).join(full, "user", "semi").select("key")
    return records.join((gone if keys is None else gone.union(keys.select("key"))).hint("shuffle_hash"), "key", "anti")


def _unanimous(eligible: DataFrame, rooms: DataFrame, plan: Plan, number: int) -> DataFrame:
    """Return the keys of the records that all their owners propose."""
    preference: list[Column] = []
    carried = [f.col("key"), f.size("owners").alias("needed")]
    if "ranks" in eligible.columns:
        entries = eligible.select(*carried, f.inline(f.arrays_zip("owners", "ranks")))
        entries = entries.withColumnRenamed("owners", "user")
        preference = [f.asc_nulls_last("ranks")]
    elif "score" in eligible.columns:
        entries = eligible.select(*carried, "score", f.explode("owners").alias("user"))
        preference = [f.desc("score") if plan.highest_first else f.asc("score")]
    else:
        entries = eligible.select(*carried, f.explode("owners").alias("user"))

    def placed(frame: DataFrame, *groups: Column | str) -> DataFrame:
        return frame.withColumn("place", f.row_number().over(Window.partitionBy(*groups).orderBy(*preference, "key")))

    rooms = rooms.select("user", "room")
    fits = f.col("place") <= f.coalesce("room", f.lit(plan.default))
    if plan.most_room <= LIMIT_BEFORE_SHUFFLE:
        entries = entries if plan.most_records > BUSY_USER else entries.repartition("user")
        best = placed(entries, "user").where(f.col("place") <= plan.most_room)
        proposals = best.join(rooms, "user", "left").where(fits)
    else:
        # A busy user's records are first spread over several tasks, each of which passes on only its best.
        best_of_each = placed(entries.join(rooms, "user", "left"), "user", f.pmod("key", f.lit(SALTS))).where(fits)
        proposals = placed(best_of_each, "user").where(fits)
    all_agree = f.count("key") == f.max("needed")
    votes = proposals.groupBy("key").agg(all_agree.alias("agreed")).where("agreed").select("key")
    return votes.union(eligible.where(f.size("owners") == 0).select("key")) if number == 1 else votes


def _spend(rooms: DataFrame, kept: DataFrame, default: int) -> DataFrame:
    """Take the kept records off their owners' room. `spent_now` flags the users whose room has changed."""
    spent = kept.select(
        f.explode("owners").alias("user"), f.lit(None).cast("long").alias("room"), f.lit(1).alias("spent")
    )
    return (
        spent.union(rooms.select("user", "room", f.lit(0)))
        .groupBy("user")
        .agg(
            (f.coalesce(f.max("room"), f.lit(default)) - f.sum("spent")).alias("room"),
            (f.sum("spent") > 0).alias("spent_now"),
        )
    )


def _finish_on_driver(scratch: Scratch, outcome: Outcome, eligible: DataFrame, rooms: DataFrame, plan: Plan) -> Outcome:
    """Run the remaining rounds on the driver, and add what they keep to `outcome`."""
    done = len(outcome.kept_per_round)
    present = rooms.where("room > 0").select("user", "room")
    if present.count() > REMAINDER_ENTRIES // TEXT_WEIGHT:
        present = present.join(eligible.select(f.explode("owners").alias("user")), "user", "semi")
    keys, rounds = finish_locally(to_arrow(eligible.drop("id")), to_arrow(present), plan.default, plan.highest_first)
    rounds = rounds.limited_to(plan.max_rounds and plan.max_rounds - done)
    kept = eligible.select("id", "owners")
    if not rounds.kept_in.all():
        chosen = scratch.upload(keys.filter(pa.array(rounds.kept_in > 0)))
        kept = scratch.store(eligible.join(broadcast_if_small(scratch, chosen), "key", "semi").select("id", "owners"))
    outcome.kept.append(kept)
    outcome.kept_per_round += rounds.kept_per_round()
    outcome.hit_limit = rounds.hit_limit
    if rounds.deadlock_round is not None:
        outcome.deadlock_round = done + rounds.deadlock_round
    return outcome
