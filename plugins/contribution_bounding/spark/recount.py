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
from contribution_bounding.ownership.released import Upkeep
from contribution_bounding.pipeline.backend import Recounted
from contribution_bounding.publishing.ledger import AppendHistory
from contribution_bounding.publishing.ledger_rows import EXPIRED, FULL_ROW, HELD, PLAIN_ROW, VANISHED, WITHDRAWN
from contribution_bounding.publishing.private_files import make_salt
from contribution_bounding.results.steps import Figures
from contribution_bounding.results.summary import Suspects
from contribution_bounding.spark.files import Table, write_table
from contribution_bounding.spark.history import correct_ledger, read_ledger
from contribution_bounding.spark.opening import SparkInputs
from contribution_bounding.spark.raw_search import search_cells
from contribution_bounding.spark.reading import read_owned
from contribution_bounding.spark.scratch import Scratch
from contribution_bounding.spark.suspects import find_suspects
from contribution_bounding.spark.times import is_expired, is_reread, read_record_times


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

    ledger = charged = None
    rows, upkeep = owned(inputs.records), history.upkeep if history else Upkeep()
    if upkeep.needs_times:
        rows = rows.join(read_record_times(inputs.records, options, allow_missing=True).distinct(), "id")
    if history is not None:
        ledger = read_ledger(scratch, history, options)
        ledger = correct_ledger(scratch, ledger, history, extract or inputs.records, inputs.ownership, options)
        is_refunded = is_expired(upkeep) & (f.col("active") | f.col("vanished"))
        charged = ledger.where(~is_refunded).select(f.col("earlier").alias("owners"), "group")
    rows = _beside_ledger(rows, ledger)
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
        flags["not_withdrawn"] = f.coalesce("may_be_held", f.lit(True))
    if upkeep.expired_before is not None:
        flags["not_expired"] = f.col("time").isNotNull() & ~is_expired(upkeep)
    rows = scratch.store(rows)

    users = _count_by_user(rows, options.capacity, inputs.capacities, charged)
    if options.group_capacity:
        limit = f.lit(options.group_capacity).cast("long")
        users = users.join(_most_in_one_group(rows, charged), "user", "left").withColumn("group_capacity", limit)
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
        counted, name = users.select("user", "records"), inputs.records.name
        suspects = find_suspects(counted, user_count + exempt_owners, name, options, inputs.capacities)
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
    figures = search_cells(figures, inputs, rows.select("id"), options)
    new_rows = rows.where("is_new")
    if ledger is not None and options.group_column:
        sides = (side.select("group").dropna().distinct().sort("group") for side in (ledger, new_rows))
        figures = replace(
            figures, doubts=find_group_form_warnings(*([row[0] for row in side.take(MOST_COMPARED)] for side in sides))
        )
    if options.aliases is not None:  # the ledger is stored without them
        as_written = owned(inputs.records, dataclasses.replace(options, aliases=None)).select("id", "owners")
        new_rows = new_rows.drop("owners").join(as_written, "id")
    no, state = f.lit(False), f.lit(HELD)
    changes = new_rows.select("id", "owners", "missing", no, "group", state, "time", f.lit(None).cast("long"), no)
    if ledger is not None and history is not None:
        figures, earlier_rows = _follow_earlier_records(scratch, ledger, rows, history, figures)
        changes = changes.toDF(*FULL_ROW.names).union(earlier_rows)
    changes = changes.toDF(*FULL_ROW.names).select(*(FULL_ROW if upkeep.needs_times else PLAIN_ROW).names)
    changes = changes.withMetadata("record_id", {"salt": make_salt()})
    write_ledger = partial(write_table, scratch, changes) if ledger is not None or lists_rows else None
    return Recounted(
        protected.drop("user"),
        scratch.store(records),
        figures,
        extract.count_rows() if extract else None,
        write_ledger,
    )


def _follow_earlier_records(
    scratch: Scratch, ledger: DataFrame, rows: DataFrame, history: AppendHistory, figures: Figures
) -> tuple[Figures, DataFrame]:
    """Return the figures with what has become of the earlier records, and the full ledger rows of those."""
    upkeep, state = history.upkeep, f.col("state")
    before = f.when(f.col("active"), HELD).when(f.col("vanished"), VANISHED).otherwise(WITHDRAWN)
    is_absent = f.col("vanished") | (is_reread(upkeep) & f.lit(upkeep.updates))
    after = (
        f.when(f.col("is_held"), HELD)
        .when(before == WITHDRAWN, WITHDRAWN)
        .when(is_expired(upkeep), EXPIRED)
        .when(is_absent & ~f.col("delivered"), VANISHED)
        .otherwise(WITHDRAWN)
    )
    held = rows.select("id", f.lit(True).alias("is_held")).distinct()
    ledger = scratch.store(ledger.join(held, "id", "left").withColumn("state", after))

    def leaves_as(*states: str) -> Column:
        return f.col("active") & state.isin(*states)

    closes_versions = leaves_as(WITHDRAWN, VANISHED) | (leaves_as(EXPIRED) & f.col("has_gained"))
    counts = (
        ledger.agg(
            f.count("*").alias("size"),
            f.count_if(leaves_as(WITHDRAWN)).alias("records_withdrawn"),
            f.count_if(leaves_as(VANISHED)).alias("records_vanished"),
            f.count_if(leaves_as(EXPIRED)).alias("records_expired"),
            f.count_if("has_gained").alias("records_gaining_owners"),
            f.min(f.when(closes_versions, f.col("released_in"))).alias("withdrawn_since_version"),
            f.min(f.when(leaves_as(EXPIRED), f.col("released_in"))).alias("expired_since_version"),
        )
        .collect()[0]
        .asDict()
    )
    is_whole = history.is_snapshot_due(counts.pop("size"))
    written = ledger.where((state != before) | f.col("changed") | f.lit(is_whole))
    columns = ("id", "written", "missing", state != HELD, "group", "state", "time", "released_in", "has_gained")
    return replace(figures, **counts, has_whole_ledger=is_whole), written.select(*columns)


def _beside_ledger(rows: DataFrame, ledger: DataFrame | None) -> DataFrame:
    """Add to each row whether it is new, the owners whom this version charges, and what the ledger says of it."""
    rows = rows if "time" in rows.columns else rows.withColumn("time", f.lit(None).cast("long"))
    if ledger is None:
        return rows.withColumns(
            {"is_new": f.lit(True), "added": f.col("owners"), "released": f.lit(None).cast("array<string>")}
        )
    known = ledger.select(
        "id",
        f.array_sort("owners").alias("released"),
        "gained",
        (f.col("active") | f.col("delivered")).alias("may_be_held"),
        *(f.col(name).alias(f"released_{name}") for name in ("missing", "group", "time")),
    )
    rows = rows.join(known, "id", "left").withColumn("is_new", f.col("released").isNull())
    rows = rows.withColumns({name: f.coalesce(f"released_{name}", name) for name in ("missing", "group", "time")})
    # A record's owners are all that it ever had, whoever its row or the link table names today.
    owners = f.array_sort(f.array_union("owners", f.coalesce("released", "owners")))
    return rows.withColumns({"owners": owners, "added": f.coalesce("gained", "owners")})


def _entries_of(rows: DataFrame) -> DataFrame:
    """Return a row for each owner of each record: `user`, `group`, and whether this version charges it (`is_new`)."""
    entries = rows.select(f.explode("owners").alias("user"), "group", "added")
    return entries.select("user", "group", f.array_contains("added", f.col("user")).alias("is_new"))


def _count_by_user(rows: DataFrame, default: int, capacities: DataFrame | None, ledger: DataFrame | None) -> DataFrame:
    """Return each user's `capacity` and `records`, and with a ledger also their `lifetime_records`."""
    users = _entries_of(rows).groupBy("user").agg(f.count("*").alias("records"), f.count_if("is_new").alias("added"))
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
    pairs = (
        _entries_of(rows).groupBy("user", "group").agg(f.count("*").alias("held"), f.count_if("is_new").alias("added"))
    )
    count = f.col("held")
    if ledger is not None:
        spent = ledger.select(f.explode("owners").alias("user"), "group").groupBy("user", "group").count()
        pairs = pairs.join(spent, ["user", "group"], "left")
        count = f.when(f.col("added") > 0, f.col("added") + f.coalesce("count", f.lit(0))).otherwise(count)
    return pairs.groupBy("user").agg(f.max(count).alias("group_records"))
