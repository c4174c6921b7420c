"""The recount of `checks/recount.py`, on Spark. It shares readers with the rounds, and no counting code."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as f

from contribution_bounding.options import Options
from contribution_bounding.spark.files import Table
from contribution_bounding.spark.history import SparkLedger
from contribution_bounding.spark.inputs import SparkInputs
from contribution_bounding.spark.reading import read_owned
from contribution_bounding.spark.scratch import Scratch


@dataclass(frozen=True)
class SparkRecount:
    users: DataFrame
    records: DataFrame
    figures: dict[str, Any]
    ledger_rows: DataFrame | None


def recount(
    scratch: Scratch, inputs: SparkInputs, options: Options, extract: Table | None, ledger: SparkLedger | None
) -> SparkRecount:
    def owned(table: Table) -> DataFrame:
        rows = read_owned(table, inputs.ownership, options, as_text=True)
        return rows.select(f.col("id").cast("string").alias("id"), f.array_sort("owners").alias("owners"), "missing")

    rows = _beside_ledger(owned(inputs.records), ledger)
    flags: dict[str, Column] = {}
    if options.on_missing_owner != "keep":
        flags["owners_known"] = ~(f.col("is_new") & f.col("missing"))
    if extract is not None:
        rows = rows.join(owned(extract).select("id", f.col("owners").alias("extracted")), "id", "left")
        expected = f.coalesce("released", "extracted")
        flags |= {"in_extract": expected.isNotNull(), "same_owners": expected.isNull() | (expected == f.col("owners"))}
    if ledger is not None:
        flags["not_withdrawn"] = f.coalesce("active", f.lit(True))
    rows = scratch.store(rows)

    users = scratch.store(_count_by_user(rows, options.capacity, inputs.capacities, ledger))
    records = rows.select(
        f.sha2("id", 256).alias("id_number"), *(flag.cast("int").alias(name) for name, flag in flags.items())
    )
    counts = rows.agg(f.count("*"), f.count_if("is_new"), f.count_if("missing")).collect()[0]
    user_count, busiest = users.agg(f.count("*"), f.max("records")).collect()[0]
    figures = dict(zip(("records", "records_added", "records_missing_owner"), counts, strict=True))
    figures |= {
        "users": user_count,
        "max_contribution": busiest or 0,
        "records_withdrawn": 0,
        "withdrawn_since_version": None,
    }
    changes = None
    if ledger is not None:
        leaving = scratch.store(ledger.records.where("active").join(rows, "id", "anti"))
        figures["records_withdrawn"], figures["withdrawn_since_version"] = leaving.agg(
            f.count("*"), f.min("released_in")
        ).collect()[0]
        added, withdrawn = (
            frame.select("id", "owners", "missing", f.lit(flag))
            for frame, flag in ((rows.where("is_new"), False), (leaving, True))
        )
        changes = added.union(withdrawn).toDF("record_id", "owners", "owner_missing", "withdrawn")
    return SparkRecount(users, scratch.store(records), figures, changes)


def _beside_ledger(rows: DataFrame, ledger: SparkLedger | None) -> DataFrame:
    if ledger is None:
        return rows.withColumns({"is_new": f.lit(True), "released": f.lit(None).cast("array<string>")})
    known = ledger.records.select(
        "id", f.array_sort("owners").alias("released"), f.col("missing").alias("was_missing"), "active"
    )
    rows = rows.join(known, "id", "left")
    rows = rows.withColumns({"is_new": f.col("active").isNull(), "missing": f.coalesce("was_missing", "missing")})
    if not (ledger.head and ledger.head["link_table"]):
        return rows
    # A link table need not list the records of earlier runs any more, but an owner that it adds to one counts.
    return rows.withColumn("owners", f.array_sort(f.array_union("owners", f.coalesce("released", "owners"))))


def _count_by_user(
    rows: DataFrame, default: int, capacities: DataFrame | None, ledger: SparkLedger | None
) -> DataFrame:
    entries = rows.select(f.explode("owners").alias("user"), "is_new")
    users = entries.groupBy("user").agg(f.count("*").alias("records"), f.count_if("is_new").alias("added"))
    limit = f.lit(default).cast("long")
    if capacities is not None:
        users, limit = users.join(capacities, "user", "left"), f.coalesce("capacity", limit)
    columns = [limit.alias("capacity"), f.col("records")]
    if ledger is not None:
        users = users.join(
            ledger.records.select(f.explode("owners").alias("user")).groupBy("user").count(), "user", "left"
        )
        lifetime = f.when(f.col("added") > 0, f.col("added") + f.coalesce("count", f.lit(0))).otherwise(0)
        columns.append(lifetime.alias("lifetime_records"))
    return users.select(*columns)
