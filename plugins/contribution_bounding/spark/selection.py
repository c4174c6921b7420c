"""From tables to the kept ids and the summary that the local engine would give."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as f

from contribution_bounding.data.limits import MAX_OWNERS_PER_RECORD
from contribution_bounding.engine.orders import CONTEST_SCALE
from contribution_bounding.errors import BoundingError
from contribution_bounding.options import Options
from contribution_bounding.progress import progress
from contribution_bounding.selection.problem import REPEATED_ID, log_matching, log_missing_owners
from contribution_bounding.selection.summary import assemble
from contribution_bounding.spark.inputs import SparkInputs
from contribution_bounding.spark.reading import ID, is_bad_id, read_owned, union, with_ids
from contribution_bounding.spark.rounds import Outcome, Plan, run_rounds, small
from contribution_bounding.spark.scratch import Scratch

MOST_TABLES_IN_A_PLAN = 8  # with more rounds, one copy is cheaper than planning their union each time


@dataclass(frozen=True)
class SparkProblem:
    records: DataFrame  # as from `read_owned`, with `key`
    owners_in: dict[int, int]
    missing: int

    @classmethod
    def read(cls, scratch: Scratch, inputs: SparkInputs, options: Options, *, as_text: bool = False) -> SparkProblem:
        owned, name = read_owned(inputs.records, inputs.ownership, options, as_text=as_text), inputs.records.name
        records = scratch.store(owned.withColumn("key", id_hash(options.seed)))
        flaws = {"missing": f.col("missing"), "bad_ids": is_bad_id(f.col("id"), records.schema["id"].dataType)}
        flaws["no_weight"] = f.col("weight").isNull() if options.weight_column else f.lit(False)
        counts = [f.count_if(flag).alias(flaw) for flaw, flag in flaws.items()]
        sizes = records.groupBy(f.size("owners").alias("size")).agg(f.count("key").alias("records"), *counts).collect()
        missing, bad_ids, no_weight = (sum(row[flaw] for row in sizes) for flaw in flaws)
        if bad_ids:
            raise BoundingError(f"{inputs.records.place(options.id_column)}: a record id is empty or too long.")
        if no_weight:
            raise BoundingError(f"{inputs.records.place(str(options.weight_column))}: a value is missing.")
        if any(row["size"] > MAX_OWNERS_PER_RECORD for row in sizes):
            raise BoundingError(f"{name}: a record has more than {MAX_OWNERS_PER_RECORD:,} owners.")
        if missing:
            log_missing_owners(f"in {name}", missing, options.on_missing_owner)
        return cls(with_unique_keys(scratch, records, name), {row["size"]: row["records"] for row in sizes}, missing)


def id_hash(seed: int) -> Column:
    return f.xxhash64(f.lit(seed).cast("long"), f.col("id").cast("string"))


def with_unique_keys(scratch: Scratch, records: DataFrame, name: str) -> DataFrame:
    """Billions of ids share a few hashes. Such records take the next keys, by id, which keeps the order."""

    def clashes(frame: DataFrame) -> DataFrame:
        return scratch.store(frame.groupBy("key").count().where("count > 1").select("key"))

    if (shared := clashes(records)).isEmpty():
        return records
    tied = records.join(shared, "key", "semi").select("key", "id")
    if not tied.groupBy("id").count().where("count > 1").isEmpty():
        raise BoundingError(f"{name}: two rows have the same record id. {REPEATED_ID}")
    step = f.row_number().over(Window.partitionBy("key").orderBy(f.col("id").cast("string"))) - 1
    steps = scratch.store(tied.select("id", step.alias("step")))
    moved = records.join(small(scratch, steps), "id", "left").withColumn(
        "key", f.col("key") + f.coalesce("step", f.lit(0))
    )
    records = scratch.store(moved.drop("step"))
    if not clashes(records).isEmpty():
        raise BoundingError(f"{name}: too many record ids have neighbouring hashes. Choose another seed.")
    return records


def select(
    scratch: Scratch,
    problem: SparkProblem,
    options: Options,
    per_user: DataFrame | None,
    spent: DataFrame | None = None,
    seen: DataFrame | None = None,
) -> tuple[DataFrame, dict[str, Any]]:
    """The kept records' ids and owners, and the summary. `spent` (user, count) and `seen` (id) are for append mode."""
    candidates = (
        problem.records.where("NOT missing")
        if problem.missing and options.on_missing_owner == "drop"
        else problem.records
    )
    if seen is not None:
        candidates = candidates.join(seen, "id", "anti")
    with progress("Selecting records"):
        users = scratch.store(with_room(degrees(problem.records), options.capacity, per_user, spent))
        outcome = run_order(scratch, candidates, users, options)
    kept = union(outcome.kept)
    if len(outcome.kept) > MOST_TABLES_IN_A_PLAN:
        kept = scratch.store(kept)
    summary = _summarise(problem, users, kept, outcome)
    return kept, summary | {"records_missing_owner": problem.missing, **_matching(problem, users, per_user, spent)}


def degrees(records: DataFrame, name: str = "degree") -> DataFrame:
    return records.select(f.explode("owners").alias("user")).groupBy("user").agg(f.count("user").alias(name))


def with_room(users: DataFrame, default: int, per_user: DataFrame | None, spent: DataFrame | None = None) -> DataFrame:
    """Adds `listed`, `capacity` and `room`."""
    if per_user is None:
        users = users.withColumn("capacity", f.lit(None).cast("long"))
    else:
        listed = per_user.withColumnRenamed("user", "text")
        users = users.join(listed, f.col("user").cast("string") == f.col("text"), "left").drop("text")
    users = users.withColumn("count", f.lit(0)) if spent is None else users.join(spent, "user", "left")
    capacity = f.coalesce("capacity", f.lit(default))
    room = f.greatest(capacity - f.coalesce("count", f.lit(0)), f.lit(0))
    return users.withColumns({"listed": f.col("capacity").isNotNull(), "capacity": capacity, "room": room}).drop(
        "count"
    )


def run_order(scratch: Scratch, candidates: DataFrame, users: DataFrame, options: Options) -> Outcome:
    """`users` has the `room` and `degree` of every owner."""
    eligible = candidates.select(
        "key", "id", "owners", *(name for name in ("weight", "ranks") if name in candidates.columns)
    )
    if options.order == "weight":
        eligible = eligible.withColumnRenamed("weight", "score")
    elif options.order == "fewest_owners":
        eligible = eligible.withColumn("score", f.size("owners"))
    elif options.order == "least_contested":
        eligible = scratch.store(_with_contest_scores(eligible, users))
    rooms = users.where(f.col("room") != options.capacity).select("user", "room")
    most_room, most_records = users.agg(f.max("room"), f.max("degree")).collect()[0]
    plan = Plan(options.capacity, most_room or 0, most_records or 0, options.max_rounds, options.order == "weight")
    return run_rounds(scratch, eligible, rooms, plan)


def _with_contest_scores(eligible: DataFrame, users: DataFrame) -> DataFrame:
    contested = degrees(eligible).join(users.select("user", "room"), "user").where("degree > room")
    contest = contested.select("user", f.expr(f"((degree - room) * {CONTEST_SCALE}) div degree").alias("contest"))
    entries = eligible.select("key", f.explode("owners").alias("user")).join(contest, "user")
    scores = entries.groupBy("key").agg(f.sum("contest").alias("score"))
    return eligible.join(scores, "key", "left").withColumn("score", f.coalesce("score", f.lit(0)))


def kept_rows(scratch: Scratch, inputs: SparkInputs, options: Options, kept: DataFrame) -> DataFrame:
    """The one join that contents take part in. Where the ids can be broadcast, contents are never shuffled."""
    rows = with_ids(inputs.records, options.id_column)
    ids = scratch.store(kept.select(f.col("id").try_cast(rows.schema[ID].dataType).alias(ID)))
    return rows.join(small(scratch, ids), ID, "semi").drop(ID)


def _summarise(problem: SparkProblem, users: DataFrame, kept: DataFrame, outcome: Outcome) -> dict[str, Any]:
    def frequencies(frame: DataFrame, value: Column) -> dict[int, int]:
        return {row[0]: row[1] for row in frame.groupBy(value).count().collect()}

    after = users.join(degrees(kept, "kept"), "user", "left").withColumn("kept", f.coalesce("kept", f.lit(0)))
    is_full = (f.col("capacity") > 0) & (f.col("kept") == f.col("room"))
    rows = after.groupBy("kept").agg(f.count("user"), f.count_if(is_full), f.count_if(f.col("capacity") == 0)).collect()
    return assemble(
        kept_per_round=outcome.kept_per_round,
        hit_limit=outcome.hit_limit,
        deadlock_round=outcome.deadlock_round,
        upper_bound=None,
        owners_in=problem.owners_in,
        owners_kept=frequencies(kept, f.size("owners")),
        per_user_in=frequencies(users, f.col("degree")),
        per_user_kept={row[0]: row[1] for row in rows},
        users_full=sum(row[2] for row in rows),
        users_opted_out=sum(row[3] for row in rows),
    )


def _matching(
    problem: SparkProblem, users: DataFrame, per_user: DataFrame | None, spent: DataFrame | None
) -> dict[str, int]:
    keys = users.select(f.col("user").cast("string").alias("user"), "listed")
    unmatched = merged = merged_listed = 0
    if per_user is not None:
        strangers = per_user.join(keys, "user", "anti")
        unmatched = (strangers if spent is None else strangers.join(spent, "user", "anti")).count()
    if not problem.records.where(f.col("spellings").isNotNull()).isEmpty():
        as_keys = problem.records.where(f.col("spellings").isNull()).select(f.explode("owners").alias("user"))
        written = problem.records.select(f.inline("spellings")).union(as_keys.select("user", "user")).distinct()
        several = written.groupBy("user").count().where("count > 1").join(keys, "user")
        merged, merged_listed = several.agg(f.sum(f.col("count") - 1), f.count_if("listed")).collect()[0]
    log_matching(unmatched, merged_listed)
    return {"unmatched_capacities": unmatched, "merged_spellings": merged or 0}
