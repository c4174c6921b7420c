"""Append mode on Spark, by the rules in `selection/appending.py`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as f
from pyspark.sql.pandas.types import from_arrow_type, to_arrow_type

from contribution_bounding.data.source import fold
from contribution_bounding.data.values import common_type
from contribution_bounding.errors import BoundingError
from contribution_bounding.options import Options
from contribution_bounding.selection.appending import OTHER_OWNERS
from contribution_bounding.spark import selection
from contribution_bounding.spark.files import column
from contribution_bounding.spark.history import SparkLedger
from contribution_bounding.spark.inputs import SparkInputs
from contribution_bounding.spark.reading import union
from contribution_bounding.spark.scratch import Scratch


def select_addition(
    scratch: Scratch, inputs: SparkInputs, options: Options, ledger: SparkLedger
) -> tuple[DataFrame, DataFrame, dict[str, Any]]:
    """The ids that are added, the earlier ids that stay, and the summary."""
    problem = selection.SparkProblem.read(scratch, inputs, options, as_text=True)
    problem = replace(problem, records=problem.records.withColumn("id", f.col("id").cast("string")))
    released = ledger.records.select("id", f.col("owners").alias("released_owners"))
    differs = f.array_sort("owners") != f.array_sort("released_owners")
    seen = scratch.store(problem.records.join(released, "id").select("id", differs.alias("differs")))
    if not seen.where("differs").isEmpty():
        raise BoundingError(f"{inputs.records.name}: a {OTHER_OWNERS}")

    spent = selection.degrees(ledger.records, "count")
    added, summary = selection.select(scratch, problem, options, inputs.capacities, spent, seen.select("id"))
    active = ledger.records.where("active").select("id", "owners")
    staying = _within_capacities(scratch, active, options, inputs.capacities)
    carried_over = staying.count()
    busiest = selection.degrees(added.unionByName(staying)).agg(f.max("degree")).collect()[0][0]
    summary |= {
        "max_contribution": busiest or 0,
        "records_seen_before": seen.count(),
        "records_carried_over": carried_over,
        "records_withdrawn": active.count() - carried_over,
    }
    return added, staying, summary


def _within_capacities(scratch: Scratch, active: DataFrame, options: Options, per_user: DataFrame | None) -> DataFrame:
    users = scratch.store(selection.with_room(selection.degrees(active), options.capacity, per_user))
    if users.where("degree > room").isEmpty():
        return active
    keyed = selection.with_unique_keys(scratch, active.withColumn("key", selection.id_hash(options.seed)), "the ledger")
    by_contest = replace(options, order="least_contested", weight_column=None, max_rounds=None)
    return scratch.store(union(selection.run_order(scratch, keyed, users, by_contest).kept))


def stack(earlier: DataFrame, new: DataFrame) -> DataFrame:
    """Rows of both, in types that hold both. Spark's own choice would cast text to numbers."""
    known = {fold(name): name for name in earlier.columns}
    new = new.toDF(*(known.get(fold(name), name) for name in new.columns))
    for name in set(earlier.columns) & set(new.columns):
        kinds = [frame.schema[name].dataType for frame in (earlier, new)]
        if kinds[0].simpleString() != kinds[1].simpleString():
            kind = from_arrow_type(common_type(*map(to_arrow_type, kinds)), prefer_timestamp_ntz=True)
            earlier, new = (frame.withColumn(name, column(name).cast(kind)) for frame in (earlier, new))
    return earlier.unionByName(new, allowMissingColumns=True)
