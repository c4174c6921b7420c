"""The order `optimal`: the sweeps of `engine/optimal/reductions.py` on the cluster, until the driver can finish.

Records have `key`, `id`, `owners`, and with weights `weight`. Users have `degree` and `room`.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass

import pyarrow as pa
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as f

from contribution_bounding.engine.optimal.reductions import is_worth_another
from contribution_bounding.engine.optimal.weights import DIGITS_LOST, MOST_DECIMALS, UNIT, quantum
from contribution_bounding.spark.reading import union
from contribution_bounding.spark.releases import to_arrow
from contribution_bounding.spark.remainder import choose_locally
from contribution_bounding.spark.rounds import broadcast_if_small, degrees, drop_decided, measure_records
from contribution_bounding.spark.scratch import Scratch

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Choice:
    """The records that the order `optimal` has chosen, and how far the choice may be from the best."""

    records: DataFrame  # within every user's room
    gap: float  # the most by which another selection can be larger, or heavier
    is_complete: bool = True  # otherwise records are undecided, and `gap` is all that they can add


def choose(scratch: Scratch, left: DataFrame, users: DataFrame, seed: int) -> Choice:
    """Choose a largest or heaviest selection: sweep on the cluster, then solve what is left on the driver if it fits.

    Each user's `degree` must count the records in `left` alone.
    """
    kept = [left.limit(0)]
    sweeps = True
    is_weighted = "weight" in left.columns
    count, fits = measure_records(left)
    while sweeps and not fits:
        log.info("Sweep %d: %s records are undecided.", len(kept), f"{count:,}")
        decided, left, rooms = (_weighted_sweep if is_weighted else _sweep)(scratch, left, users)
        kept.append(decided.select(*left.columns))
        users = scratch.store(degrees(left).join(rooms, "user"))
        before = count
        count, fits = measure_records(left)
        sweeps = is_worth_another(before, count, is_weighted)
    if not fits:
        log.warning("%s undecided records do not fit the driver, so the rounds decide them.", f"{count:,}")
        return Choice(union(kept), _compute_upper_bound(left, users), is_complete=False)
    if not count:
        return Choice(union(kept), 0)
    contested = to_arrow(users.where("degree > room").select("user", "room"))
    keys, flags, gap = choose_locally(to_arrow(left.drop("id")), contested, seed, sweeps)
    chosen = scratch.upload(keys.filter(pa.array(flags)))
    return Choice(union([*kept, left.join(broadcast_if_small(scratch, chosen), "key", "semi")]), gap)


def _first_of_sole_owners(scratch: Scratch, left: DataFrame, users: DataFrame) -> DataFrame:
    """Return the records with no contested owner, and those with one that are first in line for that `user`'s room."""
    uncontested = scratch.store(users.where("degree <= room").select("user"))
    # Uncontested users have few entries, so it is theirs that are counted.
    shared = left.where(f.size("owners") > 1).withColumn("user", f.explode("owners"))
    loose = shared.join(broadcast_if_small(scratch, uncontested), "user", "semi").groupBy(*left.columns)
    rest = loose.agg(f.array_except("owners", f.collect_list("user")).alias("rest")).where(f.size("rest") <= 1)
    sole = rest.union(left.where(f.size("owners") <= 1).withColumn("rest", f.col("owners")))
    sole = sole.select(*left.columns, f.get("rest", 0).alias("user"))
    contested = users.where("degree > room").select("user", "room")
    # Those without an owner to wait for must not all land in one task.
    line = Window.partitionBy("user", f.when(f.col("user").isNull(), f.col("key")))
    place = f.row_number().over(line.orderBy(*([f.desc("weight")] if "weight" in left.columns else []), "key"))
    placed = sole.withColumn("place", place).join(contested.hint("shuffle_hash"), "user", "left")
    first = placed.where(f.col("room").isNull() | (f.col("place") <= f.col("room")))
    return scratch.store(first.select(*left.columns, f.when(f.col("room").isNotNull(), f.col("user")).alias("user")))


def _sweep(scratch: Scratch, left: DataFrame, users: DataFrame) -> tuple[DataFrame, DataFrame, DataFrame]:
    """Apply the reductions once. Return the records that are kept, those still undecided, and the users' room."""
    kept = _first_of_sole_owners(scratch, left, users)
    spent = kept.groupBy("user").count()
    room = f.col("room") - f.coalesce("count", f.lit(0))
    rooms = scratch.store(users.join(spent.hint("shuffle_hash"), "user", "left").select("user", room.alias("room")))
    full = scratch.store(rooms.where("room = 0").select("user"))
    return kept, scratch.store(drop_decided(scratch, left, full, kept)), rooms.where("room > 0")


def _weighted_sweep(scratch: Scratch, left: DataFrame, users: DataFrame) -> tuple[DataFrame, DataFrame, DataFrame]:
    """Apply the reductions for weights once. Return the kept records, the undecided ones, and the users' room."""
    first = _first_of_sole_owners(scratch, left, users)
    filling = first.groupBy("user").agg(f.count("*").alias("count"), f.min("weight").alias("lightest"))
    full = users.join(filling, "user", "left").where(f.coalesce("count", f.lit(0)) == f.col("room"))
    entries = left.select("key", "weight", f.explode("owners").alias("user"))
    entries = entries.join(full.select("user", "lightest"), "user")
    beaten = entries.where(f.col("lightest").isNull() | (f.col("weight") <= f.col("lightest"))).select("key")
    kept = first.where(f.col("user").isNull())
    gone = beaten.join(first, "key", "anti").union(kept.select("key"))
    return kept, scratch.store(left.join(gone, "key", "anti")), users.select("user", "room")


def _compute_upper_bound(left: DataFrame, users: DataFrame) -> float:
    """Return an upper bound on what the undecided records can add to a selection.

    Each record's value is shared among its contested owners. None of them can get more than their best shares.
    """
    value: Column = f.col("weight") if "weight" in left.columns else f.lit(1.0)
    entries = left.select("key", value.alias("value"), f.explode("owners").alias("user"))
    entries = entries.join(users.where("degree > room").select("user", "room"), "user")
    shares = entries.withColumn("weight", f.col("value") / f.count("*").over(Window.partitionBy("key")))
    place = f.row_number().over(Window.partitionBy("user").orderBy(f.desc("weight")))
    best = shares.withColumn("place", place).where("place <= room").select("weight")
    free = left.join(entries, "key", "anti").select(value.alias("weight"))
    bound = total(best.union(free)) * (1 + 4 / UNIT)  # rounded against ourselves
    return bound if "weight" in left.columns else bound // 1


def total(records: DataFrame) -> float:
    """Add up the records' weights, exactly as `engine.optimal.weights.total` does."""
    step = quantum(records.agg(f.max("weight")).collect()[0][0] or 0.0)
    whole = (f.col("weight") / f.lit(step)).cast("long").cast("decimal(38,0)")
    return int(records.agg(f.sum(whole)).collect()[0][0] or 0) * step


def decimals_and_most(records: DataFrame) -> tuple[int | None, float]:
    """Return the weights' decimals, as `engine.optimal.weights.decimals_of` finds them, and the largest weight."""
    scaled = [f.col("weight") * 10**decimals for decimals in range(MOST_DECIMALS + 1)]
    uneven = [f.count_if(f.abs(value - f.rint(value)) > DIGITS_LOST * f.rint(value)) for value in scaled]
    most, *counts = records.agg(f.max("weight"), *uneven).collect()[0]
    return counts.index(0) if 0 in counts else None, most or 0.0
