"""Append mode on Spark, by the rules in `selection/appending.py`."""

from __future__ import annotations

from dataclasses import replace

from msgspec import structs
from pyspark.sql import DataFrame
from pyspark.sql import functions as f
from pyspark.sql.pandas.types import from_arrow_type, to_arrow_type

from contribution_bounding.core.columns import fold
from contribution_bounding.errors import BoundingError
from contribution_bounding.options import Options
from contribution_bounding.results.summary import Summary
from contribution_bounding.selection.appending import OTHER_OWNERS
from contribution_bounding.spark import selection
from contribution_bounding.spark.contest import users_and_pairs
from contribution_bounding.spark.files import column
from contribution_bounding.spark.opening import SparkInputs
from contribution_bounding.spark.orders import run_order
from contribution_bounding.spark.reading import read_links, union, without_users
from contribution_bounding.spark.rounds import degrees
from contribution_bounding.spark.scratch import Scratch
from contribution_bounding.tables.conversion import common_type


def select_addition(
    scratch: Scratch, inputs: SparkInputs, options: Options, ledger: DataFrame
) -> tuple[DataFrame, DataFrame, Summary]:
    """Return the records that are added, the earlier records that stay, and the summary."""
    problem = selection.SparkProblem.read(scratch, inputs, options, as_text=True)
    problem = replace(problem, records=problem.records.withColumn("id", f.col("id").cast("string")))
    all_released = ledger.select("id", f.col("owners").alias("released_owners"))
    ledger = without_users(ledger, inputs.find_exempt_users(options))
    released = ledger.select("id", f.col("owners").alias("released_owners"))
    differs = f.array_sort("owners") != f.array_sort("released_owners")
    seen = scratch.store(problem.records.join(released, "id").select("id", differs.alias("differs")))
    active = ledger.where("active").select("id", "owners", "group")
    staying = _within_capacities(scratch, active, options, inputs)
    # The source may well have scrubbed the owner of a record that is withdrawn.
    if not seen.where("differs").join(staying, "id", "semi").isEmpty():
        raise BoundingError(f"{inputs.records.name}: a {OTHER_OWNERS}")
    if inputs.ownership is not None:  # it may add an owner to a record that this run does not bring
        linked = read_links(inputs.ownership, options.without_order(), as_text=True)
        linked = (
            linked.withColumn("id", f.col("id").cast("string")).join(staying, "id", "semi").join(all_released, "id")
        )
        if not linked.where(f.size(f.array_except("owners", "released_owners")) > 0).isEmpty():
            raise BoundingError(f"{inputs.ownership.name}: a {OTHER_OWNERS}")

    left_out = union([seen.select("id"), *([] if inputs.withdrawn_ids is None else [inputs.withdrawn_ids])])
    added, summary = selection.select(scratch, problem, options, inputs.capacities, ledger, left_out)
    carried_over = staying.count()
    busiest = degrees(added.unionByName(staying)).agg(f.max("degree")).collect()[0][0]
    summary = structs.replace(
        summary,
        max_contribution=busiest or 0,
        records_seen_before=seen.count(),
        records_carried_over=carried_over,
        records_withdrawn=active.count() - carried_over,
    )
    return added, staying, summary


def _within_capacities(scratch: Scratch, active: DataFrame, options: Options, inputs: SparkInputs) -> DataFrame:
    """Return the active records that stay: those that are not withdrawn now, and are within today's capacities."""
    if inputs.withdrawn_ids is not None:
        active = active.join(inputs.withdrawn_ids, "id", "anti")
    users = scratch.store(selection.with_room(degrees(active), options.capacity, inputs.capacities))
    owners = users_and_pairs(users, active, options.group_capacity, None) if options.group_capacity else users
    if owners.where("degree > room").isEmpty():
        return active.drop("group")
    keyed = selection.with_unique_keys(scratch, active.withColumn("key", selection.id_hash(options.seed)), "the ledger")
    by_contest = replace(options.without_order(), order="least_contested")
    return scratch.store(union(run_order(scratch, keyed, users, by_contest, are_all=True).outcome.kept))


def stack_rows(earlier: DataFrame, new: DataFrame) -> DataFrame:
    """Return the rows of both frames, in types that hold both. Spark's own choice would cast text to numbers."""
    known = {fold(name): name for name in earlier.columns}
    new = new.toDF(*(known.get(fold(name), name) for name in new.columns))
    for name in set(earlier.columns) & set(new.columns):
        kinds = [frame.schema[name].dataType for frame in (earlier, new)]
        if kinds[0].simpleString() != kinds[1].simpleString():
            kind = from_arrow_type(common_type(*map(to_arrow_type, kinds)), prefer_timestamp_ntz=True)
            earlier, new = (frame.withColumn(name, column(name).cast(kind)) for frame in (earlier, new))
    return earlier.unionByName(new, allowMissingColumns=True)
