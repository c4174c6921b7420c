"""The recount of `checks/recount.py`, on Spark. It shares readers with the rounds, and no counting code."""

from __future__ import annotations

import dataclasses
from functools import partial

import pyarrow as pa
from msgspec.structs import replace
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as f

from contribution_bounding.checks.record_states import Outcomes, find_outcomes
from contribution_bounding.options import Options
from contribution_bounding.ownership.groups import MOST_COMPARED, find_group_form_warnings
from contribution_bounding.ownership.id_hashes import HALF_SHIFT
from contribution_bounding.ownership.matching import current_keys
from contribution_bounding.ownership.released import Upkeep
from contribution_bounding.pipeline.backend import Recounted
from contribution_bounding.publishing.ledger import AppendHistory
from contribution_bounding.publishing.ledger_rows import FULL_ROW, HELD, PLAIN_ROW, STATES
from contribution_bounding.publishing.private_files import make_salt
from contribution_bounding.results.steps import Figures
from contribution_bounding.results.summary import Suspects
from contribution_bounding.spark.files import Table, write_table
from contribution_bounding.spark.history import correct_ledger, read_ledger, with_decisions, with_flag
from contribution_bounding.spark.opening import SparkInputs
from contribution_bounding.spark.raw_search import search_cells
from contribution_bounding.spark.reading import read_owned
from contribution_bounding.spark.scratch import Scratch
from contribution_bounding.spark.suspects import find_suspects
from contribution_bounding.spark.times import is_expired, read_record_times

WHOLE_NUMBER = r"^(0|-?[1-9]\d*)$"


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
    upkeep, ledger, charged = history.upkeep if history else Upkeep(), None, None
    if history is not None:
        ledger = read_ledger(scratch, history, options)
        ledger = correct_ledger(scratch, ledger, history, extract or inputs.records, inputs.ownership, options)
        is_refunded = is_expired(upkeep) & (f.col("active") | f.col("vanished"))
        charged = ledger.where(~is_refunded).select(f.col("earlier").alias("owners"), "group")
    rows = scratch.store(_read_rows(inputs, options, extract, ledger, upkeep))
    records = scratch.store(_flag_records(_with_unlisted(scratch, rows, options), options, upkeep))

    users = _count_by_user(rows, options.capacity, inputs.capacities, charged)
    if options.group_capacity:
        limit = f.lit(options.group_capacity).cast("long")
        users = users.join(_most_in_one_group(rows, charged), "user", "left").withColumn("group_capacity", limit)
    users = scratch.store(users)
    protected = _without_exempt(scratch, users, options, inputs.capacities)
    figures = search_cells(
        _sum_up(scratch, rows, users, protected, inputs, options), inputs, rows.select("id"), options
    )
    if ledger is not None and options.group_column:
        figures = replace(figures, doubts=_compare_groups(ledger, rows.where("is_new")))

    changes = _list_new_rows(rows, inputs, options)
    if ledger is not None and history is not None:
        figures, earlier_rows = _follow_earlier_records(scratch, ledger, rows, history, figures)
        changes = changes.union(earlier_rows)
    changes = changes.select(*(FULL_ROW if upkeep.needs_times else PLAIN_ROW).names)
    changes = changes.withMetadata("record_id", {"salt": make_salt()})
    write_ledger = partial(write_table, scratch, changes) if history or lists_rows else None
    return Recounted(protected.drop("user"), records, figures, extract.count_rows() if extract else None, write_ledger)


def _read_owned(table: Table, ownership: Table | None, options: Options) -> DataFrame:
    """Return each record's `id` as text, its sorted `owners`, `missing` and `group`."""
    rows = read_owned(table, ownership, options, as_text=True)
    group = f.col("group") if options.group_column else f.lit(None).cast("string").alias("group")
    return rows.select(f.col("id").cast("string").alias("id"), f.array_sort("owners").alias("owners"), "missing", group)


def _read_rows(
    inputs: SparkInputs, options: Options, extract: Table | None, ledger: DataFrame | None, upkeep: Upkeep
) -> DataFrame:
    """Return the version's rows beside what the ledger says of each, and the owners in any extract as `extracted`."""
    rows = _read_owned(inputs.records, inputs.ownership, options)
    if upkeep.needs_times:
        rows = rows.join(read_record_times(inputs.records, options, allow_missing=True).distinct(), "id")
    rows = _beside_ledger(rows, ledger)
    if extract is None:
        return rows
    extracted = _read_owned(extract, inputs.ownership, dataclasses.replace(options, group_column=None))
    return rows.join(extracted.select("id", f.col("owners").alias("extracted")), "id", "left")


def _with_unlisted(scratch: Scratch, rows: DataFrame, options: Options) -> DataFrame:
    """Flag the rows as `unlisted` in which this version charges an owner who is neither a known user nor exempt."""
    if not options.uses_known_users:
        return rows
    keys = pa.concat_arrays([options.known_users.read_keys(), *([options.exempt.keys] if options.exempt else [])])
    listed = scratch.upload(pa.table({"user": options.aliases.resolve(keys) if options.aliases else keys}))
    strangers = rows.select("id", f.explode("added").alias("user")).join(listed, "user", "anti")
    return with_flag(rows, "unlisted", strangers.select("id").distinct())


def _flag_records(rows: DataFrame, options: Options, upkeep: Upkeep) -> DataFrame:
    """Return the suite's columns for each record."""
    flags: dict[str, Column] = {}
    if options.on_missing_owner != "keep":
        flags["owners_known"] = ~(f.col("is_new") & f.col("missing"))
    if "unlisted" in rows.columns:
        flags["owners_listed"] = ~f.col("unlisted")
    if "extracted" in rows.columns:
        expected = f.coalesce("released", "extracted")
        flags |= {"in_extract": expected.isNotNull(), "same_owners": expected.isNull() | (expected == f.col("owners"))}
    if "may_be_held" in rows.columns:
        flags["not_withdrawn"] = f.coalesce("may_be_held", f.lit(True))
    if upkeep.expired_before is not None:
        flags["not_expired"] = f.col("time").isNotNull() & ~is_expired(upkeep)
    as_numbers = (flag.cast("int").alias(name) for name, flag in flags.items())
    return rows.select(f.sha2("id", 256).alias("id_number"), *as_numbers)


def _without_exempt(scratch: Scratch, users: DataFrame, options: Options, capacities: DataFrame | None) -> DataFrame:
    """Return the users whom a cap must hold. An opt-out beats an exemption."""
    if options.exempt is None:
        return users
    exempt = scratch.from_texts("user", current_keys(options.exempt.keys, options))
    if capacities is not None:
        exempt = exempt.join(capacities.where("capacity = 0"), "user", "anti")
    return scratch.store(users.join(exempt, "user", "anti"))


def _sum_up(
    scratch: Scratch, rows: DataFrame, users: DataFrame, protected: DataFrame, inputs: SparkInputs, options: Options
) -> Figures:
    totals = f.count("*"), f.count_if("is_new"), f.count_if("missing"), _hash_graph()
    count, new, missing, graph_hash = rows.agg(*totals).collect()[0]
    user_count, busiest = protected.agg(f.count("*"), f.max("records")).collect()[0]
    exempt_owners = 0 if options.exempt is None else users.count() - user_count
    unprotected = 0
    if exempt_owners or missing:
        entries = rows.select("id", f.explode("owners").alias("user")).join(protected, "user", "semi")
        unprotected = rows.join(entries, "id", "anti").count()
    suspects: tuple[Suspects, ...] = ()
    if not users.where(~f.col("user").rlike(WHOLE_NUMBER)).isEmpty():
        counted, name = users.select("user", "records"), inputs.records.name
        suspects = find_suspects(scratch, counted, user_count + exempt_owners, name, options, inputs.capacities)
    return Figures(
        suspect_ids=sum(item.count for item in suspects),
        suspects=suspects,
        records=count,
        graph_hash=str(graph_hash or 0),
        users=user_count,
        exempt_owners=exempt_owners,
        records_without_protected_owner=unprotected,
        max_contribution=busiest or 0,
        records_added=new,
        records_missing_owner=missing,
    )


def _hash_graph() -> Column:
    """Return the aggregate that gives what `id_hashes.hash_graph` does."""

    def hash_of(ids: Column, seed: int) -> Column:
        return f.xxhash64(f.lit(seed).cast("long"), ids)

    def with_owner(total: Column, owner: Column) -> Column:
        halves = [f.shiftrightunsigned(hashes, HALF_SHIFT) for hashes in (of_record, hash_of(owner, 1))]
        return total.bitwiseXOR(halves[0] * halves[1])

    of_record = hash_of(f.col("id"), 0)
    return f.bit_xor(f.aggregate("owners", of_record, with_owner))


def _compare_groups(earlier: DataFrame, new: DataFrame) -> tuple[str, ...]:
    def first_groups(rows: DataFrame) -> list[str]:
        return [row[0] for row in rows.select("group").dropna().distinct().sort("group").take(MOST_COMPARED)]

    return find_group_form_warnings(first_groups(earlier), first_groups(new))


def _list_new_rows(rows: DataFrame, inputs: SparkInputs, options: Options) -> DataFrame:
    """Return a full ledger row for each new record."""
    new_rows = rows.where("is_new")
    if options.aliases is not None:  # the ledger is stored without them
        as_written = _read_owned(inputs.records, inputs.ownership, dataclasses.replace(options, aliases=None))
        new_rows = new_rows.drop("owners").join(as_written.select("id", "owners"), "id")
    no, released_in = f.lit(False), f.lit(None).cast("long")
    columns = ("id", "owners", "missing", no, "group", f.lit(HELD), "time", released_in, no)
    return new_rows.select(*columns).toDF(*FULL_ROW.names)


def _follow_earlier_records(
    scratch: Scratch, ledger: DataFrame, rows: DataFrame, history: AppendHistory, figures: Figures
) -> tuple[Figures, DataFrame]:
    """Return the figures with what has become of the earlier records, and the full ledger rows of those."""
    ledger = with_flag(ledger, "is_held", rows.select("id").distinct())
    decide, added = (
        partial(find_outcomes, history.upkeep),
        dict.fromkeys(Outcomes._fields, "boolean") | {"state": "integer"},
    )
    ledger = scratch.store(with_decisions(ledger, decide, ["is_held", "delivered"], added))

    def first_version_with(flag: str) -> Column:
        return f.min(f.when(f.col(flag), f.col("released_in")))

    totals = {
        "size": f.count("*"),
        "records_withdrawn": f.count_if("leaves_withdrawn"),
        "records_vanished": f.count_if("leaves_vanished"),
        "records_expired": f.count_if("leaves_expired"),
        "records_gaining_owners": f.count_if("has_gained"),
        "withdrawn_since_version": first_version_with("closes_versions"),
        "expired_since_version": first_version_with("leaves_expired"),
    }
    counts = ledger.agg(*(total.alias(name) for name, total in totals.items())).collect()[0].asDict()
    is_whole = history.is_snapshot_due(counts.pop("size"))
    written = ledger if is_whole else ledger.where("has_new_state OR changed")
    state = f.array(*map(f.lit, STATES))[f.col("state")]
    columns = ("id", "written", "missing", state != HELD, "group", state, "time", "released_in", "has_gained")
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
