"""From tables to the kept ids and the summary that the local engine would give."""

from __future__ import annotations

from dataclasses import dataclass

import pyarrow as pa
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as f

from contribution_bounding.engine.optimal.weights import Weighed
from contribution_bounding.errors import BoundingError
from contribution_bounding.options import Options
from contribution_bounding.ownership.exemptions import find_exempt_users
from contribution_bounding.ownership.limits import MAX_OWNERS_PER_RECORD, MAX_WEIGHT
from contribution_bounding.ownership.patterns import find_cut_ids, refuse_cut_ids
from contribution_bounding.ownership.record_columns import BAD_WEIGHT
from contribution_bounding.ownership.suspects import report_suspects
from contribution_bounding.progress import progress
from contribution_bounding.results.summary import Summary, Suspects
from contribution_bounding.selection.problem import REPEATED_ID, log_matching, log_missing_owners
from contribution_bounding.selection.summary import Matching, build_summary, with_weights
from contribution_bounding.spark.kept import apply_types
from contribution_bounding.spark.opening import SparkInputs
from contribution_bounding.spark.optimal import decimals_and_most, total
from contribution_bounding.spark.orders import run_order
from contribution_bounding.spark.reading import ID, ID_RULE, is_bad_id, read_owned, union, with_ids, without_users
from contribution_bounding.spark.releases import to_arrow, try_cast
from contribution_bounding.spark.rounds import Outcome, broadcast_if_small, degrees
from contribution_bounding.spark.scratch import Scratch
from contribution_bounding.spark.suspects import find_suspects

MOST_TABLES_IN_A_PLAN = 8  # with more rounds, one copy is cheaper than planning their union each time


@dataclass(frozen=True)
class SparkProblem:
    """The records' ids and owners, with counts of the records by number of owners and of those missing an owner."""

    records: DataFrame  # as from `read_owned`, with `key`
    owners_in: dict[int, int]
    missing: int
    name: str
    exempt_owners: int | None  # they are in no other field

    @classmethod
    def read(cls, scratch: Scratch, inputs: SparkInputs, options: Options, *, as_text: bool = False) -> SparkProblem:
        """Read and store the ids, owners and weights, refuse invalid ones, and give each record a unique `key`."""
        owned, name = read_owned(inputs.records, inputs.ownership, options, as_text=as_text), inputs.records.name
        exempt_owners = None
        if options.exempt is not None:
            exempt, owned = inputs.find_exempt_users(options), scratch.store(owned)
            exempt_owners = degrees(owned).where(f.col("user").cast("string").isin(exempt)).count() if exempt else 0
            owned = without_users(owned, exempt)
        owned = owned.withColumn("weight", f.size("owners").cast("double")) if options.weight_by else owned
        records = scratch.store(owned.withColumn("key", id_hash(options.seed)))
        flaws = {"missing": f.col("missing"), "bad_ids": is_bad_id(f.col("id"), records.schema["id"].dataType)}
        flaws["no_weight"] = f.col("weight").isNull() if options.weight_column else f.lit(False)
        is_added_up = options.is_weighted and options.order == "optimal"
        flaws["bad_weight"] = ~f.col("weight").between(0, MAX_WEIGHT) if is_added_up else f.lit(False)
        counts = [f.count_if(flag).alias(flaw) for flaw, flag in flaws.items()]
        sizes = records.groupBy(f.size("owners").alias("size")).agg(f.count("key").alias("records"), *counts).collect()
        missing, bad_ids, no_weight, bad_weight = (sum(row[flaw] for row in sizes) for flaw in flaws)
        if bad_ids:
            raise BoundingError(
                f"{inputs.records.place(options.id_column)}: a record id is empty or too long. {ID_RULE}"
            )
        if no_weight:
            raise BoundingError(f"{inputs.records.place(str(options.weight_column))}: a value is missing. Fill it in.")
        if bad_weight:
            raise BoundingError(f"{inputs.records.place(str(options.weight_column))}: {BAD_WEIGHT}")
        if any(row["size"] > MAX_OWNERS_PER_RECORD for row in sizes):
            raise BoundingError(
                f"{name}: a record has more than {MAX_OWNERS_PER_RECORD:,} owners. Correct or remove it."
            )
        if missing:
            log_missing_owners(f"in {name}", missing, options)
        owners_in = {row["size"]: row["records"] for row in sizes}
        return cls(with_unique_keys(scratch, records, name), owners_in, missing, name, exempt_owners)


def id_hash(seed: int) -> Column:
    """Return the seeded hash of the column `id`, which is the same as on the local engine."""
    return f.xxhash64(f.lit(seed).cast("long"), f.col("id").cast("string"))


def with_unique_keys(scratch: Scratch, records: DataFrame, name: str) -> DataFrame:
    """Return the records with a distinct `key` each, and refuse a repeated record id.

    Billions of ids share a few hashes. Such records take the next keys, by id, which keeps the order.
    """

    def clashes(frame: DataFrame) -> DataFrame:
        return scratch.store(frame.groupBy("key").count().where("count > 1").select("key"))

    if (shared := clashes(records)).isEmpty():
        return records
    tied = records.join(shared, "key", "semi").select("key", "id")
    if not tied.groupBy("id").count().where("count > 1").isEmpty():
        raise BoundingError(f"{name}: two rows have the same record id. {REPEATED_ID}")
    step = f.row_number().over(Window.partitionBy("key").orderBy(f.col("id").cast("string"))) - 1
    steps = scratch.store(tied.select("id", step.alias("step")))
    moved = records.join(broadcast_if_small(scratch, steps), "id", "left")
    moved = moved.withColumn("key", f.col("key") + f.coalesce("step", f.lit(0)))
    records = scratch.store(moved.drop("step"))
    if not clashes(records).isEmpty():
        raise BoundingError(f"{name}: too many record ids have neighbouring hashes. Choose another seed.")
    return records


def select(
    scratch: Scratch,
    problem: SparkProblem,
    options: Options,
    per_user: DataFrame | None,
    ledger: DataFrame | None = None,
    left_out: DataFrame | None = None,
) -> tuple[DataFrame, Summary]:
    """Select records within every user's capacity. Return the kept records' ids and owners, and the summary.

    What `ledger` has released is spent. `left_out` has the ids, as text, of records that must not be kept.
    """
    spent = None if ledger is None else degrees(ledger, "count")
    candidates = problem.records
    if problem.missing and options.on_missing_owner == "drop":
        candidates = candidates.where("NOT missing")
    if left_out is not None:
        candidates = candidates.join(left_out.toDF("text"), f.col("id").cast("string") == f.col("text"), "anti")
    with progress("Selecting records"):
        users = scratch.store(with_room(degrees(problem.records), options.capacity, per_user, spent))
        if options.owner_pattern:
            _refuse_pattern_that_cuts(scratch, users, options, per_user)
        matching = _examine_matching(problem, users, options, per_user, spent)
        ordered = run_order(scratch, candidates, users, options, ledger, are_all=candidates is problem.records)
    outcome = ordered.outcome
    kept = union(outcome.kept)
    if len(outcome.kept) > MOST_TABLES_IN_A_PLAN:
        kept = scratch.store(kept)
    if ordered.bound is None or not options.is_weighted:
        bound = None if ordered.bound is None else int(ordered.bound)
        return kept, _summarise(problem, users, kept, outcome, matching, bound)
    summary = _summarise(problem, users, kept, outcome, matching, None)
    weight = total(scratch.store(problem.records.join(kept, "id", "semi").select("weight")))
    weighed = Weighed.of(weight, ordered.bound, summary.records_in, *decimals_and_most(problem.records))
    return kept, with_weights(summary, weighed)


def with_room(users: DataFrame, default: int, per_user: DataFrame | None, spent: DataFrame | None = None) -> DataFrame:
    """Add each user's `capacity`, whether it is their own (`listed`), and the `room` that is left after `spent`."""
    if per_user is None:
        users = users.withColumn("capacity", f.lit(None).cast("long"))
    else:
        listed = per_user.withColumnRenamed("user", "text")
        users = users.join(listed, f.col("user").cast("string") == f.col("text"), "left").drop("text")
    users = users.withColumn("count", f.lit(0)) if spent is None else users.join(spent, "user", "left")
    capacity = f.coalesce("capacity", f.lit(default))
    room = f.greatest(capacity - f.coalesce("count", f.lit(0)), f.lit(0))
    columns = {"listed": f.col("capacity").isNotNull(), "capacity": capacity, "room": room}
    return users.withColumns(columns).drop("count")


def kept_rows(scratch: Scratch, inputs: SparkInputs, options: Options, kept: DataFrame) -> DataFrame:
    """Return the kept records with their contents, in their final types.

    This is the one join that contents take part in. Where the ids can be broadcast, contents are never shuffled.
    """
    rows = with_ids(inputs.records, options.id_column)
    ids = scratch.store(kept.select(try_cast(f.col("id"), rows.schema[ID].dataType.simpleString()).alias(ID)))
    rows = rows.join(broadcast_if_small(scratch, ids), ID, "semi").drop(ID)
    return apply_types(scratch, rows, inputs.records.name, options.schema, options.columns)


def _summarise(
    problem: SparkProblem, users: DataFrame, kept: DataFrame, outcome: Outcome, matching: Matching, bound: int | None
) -> Summary:
    def frequencies(frame: DataFrame, value: Column) -> dict[int, int]:
        return {row[0]: row[1] for row in frame.groupBy(value).count().collect()}

    after = users.join(degrees(kept, "kept"), "user", "left").withColumn("kept", f.coalesce("kept", f.lit(0)))
    is_full = (f.col("capacity") > 0) & (f.col("kept") == f.col("room"))
    rows = after.groupBy("kept").agg(f.count("user"), f.count_if(is_full), f.count_if(f.col("capacity") == 0)).collect()
    return build_summary(
        kept_per_round=outcome.kept_per_round,
        hit_limit=outcome.hit_limit,
        deadlock_round=outcome.deadlock_round,
        upper_bound=bound,
        owners_in=problem.owners_in,
        owners_kept=frequencies(kept, f.size("owners")),
        per_user_in=frequencies(users, f.col("degree")),
        per_user_kept={row[0]: row[1] for row in rows},
        users_full=sum(row[2] for row in rows),
        users_opted_out=sum(row[3] for row in rows),
        matching=matching,
    )


def _refuse_pattern_that_cuts(scratch: Scratch, users: DataFrame, options: Options, per_user: DataFrame | None) -> None:
    listed = pa.array([]) if per_user is None else to_arrow(per_user.select("user"))["user"]
    if len(cut_ids := find_cut_ids(listed, options)):
        refuse_cut_ids(users.join(scratch.from_texts("user", cut_ids), "user", "semi").count())


def _examine_matching(
    problem: SparkProblem, users: DataFrame, options: Options, per_user: DataFrame | None, spent: DataFrame | None
) -> Matching:
    """Count unmatched capacities and merged spellings, and report them and any suspect ids."""
    keys = users.select(f.col("user").cast("string").alias("user"), "listed")
    unmatched = merged = merged_listed = 0
    if per_user is not None:
        strangers = per_user.join(keys, "user", "anti")
        if exempt := find_exempt_users(options, None).to_pylist():
            strangers = strangers.where((f.col("capacity") == 0) | ~f.col("user").isin(exempt))
        unmatched = (strangers if spent is None else strangers.join(spent, "user", "anti")).count()
    if not problem.records.where(f.col("spellings").isNotNull()).isEmpty():
        as_keys = problem.records.where(f.col("spellings").isNull()).select(f.explode("owners").alias("user"))
        written = problem.records.select(f.inline("spellings")).union(as_keys.select("user", "user")).distinct()
        several = written.groupBy("user").count().where("count > 1").join(keys, "user")
        merged, merged_listed = several.agg(f.sum(f.col("count") - 1), f.count_if("listed")).collect()[0]
    suspects: tuple[Suspects, ...] = ()
    if dict(users.dtypes)["user"] == "string" or unmatched:
        suspects = find_suspects(users.select("user", "degree"), problem.name, options, per_user, spent)
    report_suspects(suspects, options.on_suspect_ids)
    log_matching(unmatched, merged_listed)
    return Matching(problem.missing, unmatched, merged or 0, suspects, problem.exempt_owners)
