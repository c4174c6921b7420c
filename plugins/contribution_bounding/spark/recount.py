"""The recount of `checks/recount.py`, on Spark. It shares readers with the rounds, and no counting code."""

from __future__ import annotations

import dataclasses
from functools import partial

from msgspec.structs import replace
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as f

from contribution_bounding.options import Options
from contribution_bounding.ownership.groups import MOST_COMPARED, find_group_form_warnings
from contribution_bounding.ownership.matching import current_keys
from contribution_bounding.pipeline.backend import Recounted
from contribution_bounding.publishing.ledger import LEDGER_SCHEMA, AppendHistory
from contribution_bounding.publishing.private_files import make_salt
from contribution_bounding.results.steps import Figures
from contribution_bounding.results.summary import Suspects
from contribution_bounding.spark.files import Table, write_table
from contribution_bounding.spark.history import read_ledger
from contribution_bounding.spark.opening import SparkInputs
from contribution_bounding.spark.reading import read_owned
from contribution_bounding.spark.scratch import Scratch
from contribution_bounding.spark.suspects import find_suspects


def recount(
    scratch: Scratch,
    inputs: SparkInputs,
    options: Options,
    extract: Table | None,
    history: AppendHistory | None,
    lists_rows: bool,
) -> Recounted:
    """Count each user's records in the bounded output, and compare it with the extract and the history, if given.

    `lists_rows` asks for the ledger rows of the version even if it has no history.
    """

    def owned(table: Table, options: Options = options) -> DataFrame:
        rows = read_owned(table, inputs.ownership, options, as_text=True)
        group = f.col("group") if options.group_column else f.lit(None).cast("string").alias("group")
        owners = f.array_sort("owners").alias("owners")
        return rows.select(f.col("id").cast("string").alias("id"), owners, "missing", group)

    ledger = None if history is None else read_ledger(scratch, history, options)
    rows = _beside_ledger(owned(inputs.records), ledger, history is not None and history.has_link_table)
    flags: dict[str, Column] = {}
    if options.on_missing_owner != "keep":
        flags["owners_known"] = ~(f.col("is_new") & f.col("missing"))
    if extract is not None:
        rows = rows.join(
            owned(extract, dataclasses.replace(options, group_column=None)).select(
                "id", f.col("owners").alias("extracted")
            ),
            "id",
            "left",
        )
        expected = f.coalesce("released", "extracted")
        flags |= {"in_extract": expected.isNotNull(), "same_owners": expected.isNull() | (expected == f.col("owners"))}
    if ledger is not None:
        flags["not_withdrawn"] = f.coalesce("active", f.lit(True))
    rows = scratch.store(rows)

    users = _count_by_user(rows, options.capacity, inputs.capacities, ledger)
    if options.group_capacity:
        limit = f.lit(options.group_capacity).cast("long")
        users = users.join(_most_in_one_group(rows, ledger), "user", "left").withColumn("group_capacity", limit)
    users = scratch.store(users)
    records = rows.select(
        f.sha2("id", 256).alias("id_number"), *(flag.cast("int").alias(name) for name, flag in flags.items())
    )
    count, new, missing = rows.agg(f.count("*"), f.count_if("is_new"), f.count_if("missing")).collect()[0]
    protected, exempt_owners, unprotected = users, 0, 0
    if options.exempt is not None:
        exempt = scratch.from_texts("user", current_keys(options.exempt.keys, options))
        if inputs.capacities is not None:  # an opt-out beats an exemption
            exempt = exempt.join(inputs.capacities.where("capacity = 0"), "user", "anti")
        protected = scratch.store(users.join(exempt, "user", "anti"))
        exempt_owners = users.count() - protected.count()
    if exempt_owners or missing:
        entries = rows.select("id", f.explode("owners").alias("user")).join(protected, "user", "semi")
        unprotected = rows.join(entries, "id", "anti").count()
    user_count, busiest = protected.agg(f.count("*"), f.max("records")).collect()[0]
    suspects: tuple[Suspects, ...] = ()
    if not users.where(~f.col("user").rlike(r"^(0|-?[1-9]\d*)$")).isEmpty():
        suspects = find_suspects(users.select("user", "records"), inputs.records.name, options, inputs.capacities)
    figures = Figures(
        suspect_ids=sum(item.count for item in suspects),
        suspects=suspects,
        records=count,
        users=user_count,
        exempt_owners=exempt_owners,
        records_without_protected_owner=unprotected,
        max_contribution=busiest or 0,
        records_added=new,
        records_missing_owner=missing,
    )
    new_rows = rows.where("is_new")
    if ledger is not None and options.group_column:
        sides = (side.select("group").dropna().distinct().sort("group") for side in (ledger, new_rows))
        figures = replace(
            figures, doubts=find_group_form_warnings(*([row[0] for row in side.take(MOST_COMPARED)] for side in sides))
        )
    if options.aliases is not None:  # the ledger is stored without them
        new_rows = owned(inputs.records, dataclasses.replace(options, aliases=None)).join(new_rows, "id", "semi")
    changes = new_rows.select("id", "owners", "missing", f.lit(False), "group")
    if ledger is not None:
        leaving = scratch.store(ledger.where("active").join(rows, "id", "anti"))
        left, since = leaving.agg(f.count("*"), f.min("released_in")).collect()[0]
        figures = replace(figures, records_withdrawn=left, withdrawn_since_version=since)
        changes = changes.union(leaving.select("id", "owners", "missing", f.lit(True), "group"))
    changes = changes.toDF(*LEDGER_SCHEMA.names).withMetadata("record_id", {"salt": make_salt()})
    write_ledger = partial(write_table, changes) if ledger is not None or lists_rows else None
    return Recounted(
        protected.drop("user"),
        scratch.store(records),
        figures,
        extract.frame.count() if extract else None,
        write_ledger,
    )


def _beside_ledger(rows: DataFrame, ledger: DataFrame | None, has_link_table: bool) -> DataFrame:
    """Add to each row whether it is new, and what the ledger says of it if it is not."""
    if ledger is None:
        return rows.withColumns({"is_new": f.lit(True), "released": f.lit(None).cast("array<string>")})
    known = ledger.select(
        "id",
        f.array_sort("owners").alias("released"),
        f.col("missing").alias("was_missing"),
        "active",
        f.col("group").alias("released_group"),
    )
    rows = rows.join(known, "id", "left")
    rows = rows.withColumns({"is_new": f.col("active").isNull(), "missing": f.coalesce("was_missing", "missing")})
    rows = rows.withColumn("group", f.coalesce("released_group", "group"))
    if not has_link_table:
        return rows
    # A link table need not list the records of earlier runs any more, but an owner that it adds to one counts.
    return rows.withColumn("owners", f.array_sort(f.array_union("owners", f.coalesce("released", "owners"))))


def _count_by_user(rows: DataFrame, default: int, capacities: DataFrame | None, ledger: DataFrame | None) -> DataFrame:
    """Return each user's `capacity` and `records`, and with a ledger also their `lifetime_records`."""
    entries = rows.select(f.explode("owners").alias("user"), "is_new")
    users = entries.groupBy("user").agg(f.count("*").alias("records"), f.count_if("is_new").alias("added"))
    limit = f.lit(default).cast("long")
    if capacities is not None:
        users, limit = users.join(capacities, "user", "left"), f.coalesce("capacity", limit)
    columns = [f.col("user"), limit.alias("capacity"), f.col("records")]
    if ledger is not None:
        users = users.join(ledger.select(f.explode("owners").alias("user")).groupBy("user").count(), "user", "left")
        lifetime = f.when(f.col("added") > 0, f.col("added") + f.coalesce("count", f.lit(0))).otherwise(0)
        columns.append(lifetime.alias("lifetime_records"))
    return users.select(*columns)


def _most_in_one_group(rows: DataFrame, ledger: DataFrame | None) -> DataFrame:
    """Return each user's largest number of records in one group.

    Where the version adds to a user's group, all that was ever released in that group counts.
    """
    entries = rows.select(f.explode("owners").alias("user"), "group", "is_new")
    pairs = entries.groupBy("user", "group").agg(f.count("*").alias("held"), f.count_if("is_new").alias("added"))
    count = f.col("held")
    if ledger is not None:
        spent = ledger.select(f.explode("owners").alias("user"), "group").groupBy("user", "group").count()
        pairs = pairs.join(spent, ["user", "group"], "left")
        count = f.when(f.col("added") > 0, f.col("added") + f.coalesce("count", f.lit(0))).otherwise(count)
    return pairs.groupBy("user").agg(f.max(count).alias("group_records"))
