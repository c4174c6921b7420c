"""Append mode on Spark, by the rules in `selection/appending.py`."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import pyarrow as pa
from msgspec import structs
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as f

from contribution_bounding.errors import BoundingError
from contribution_bounding.options import Options
from contribution_bounding.ownership.released import Upkeep
from contribution_bounding.publishing.ledger import AppendHistory
from contribution_bounding.results.summary import Summary
from contribution_bounding.selection.appending import OTHER_OWNERS, report_unknown_gains
from contribution_bounding.selection.fates import Fates, decide_fates
from contribution_bounding.spark import selection
from contribution_bounding.spark.history import correct_ledger, read_ledger, with_decisions, with_flag
from contribution_bounding.spark.opening import SparkInputs
from contribution_bounding.spark.reading import OwnedRecords, read_links, read_owned, union, without_users
from contribution_bounding.spark.scratch import Scratch
from contribution_bounding.spark.times import is_expired, read_record_times
from contribution_bounding.spark.users import degrees, pair_degrees, with_room


def select_addition(
    scratch: Scratch, inputs: SparkInputs, options: Options, history: AppendHistory
) -> tuple[DataFrame, DataFrame, Summary]:
    """Return the ids that are taken from the extract, those that stay as they were published, and the summary."""
    upkeep, exempt = history.upkeep, inputs.find_exempt_users(options)
    owned = read_owned(inputs.records, inputs.ownership, options, as_text=True)
    owned = scratch.store(owned.withColumn("id", f.col("id").cast("string")))
    ledger = _read_fates(scratch, owned, inputs, options, history)

    charged = without_users(ledger.where("NOT expiring"), exempt)
    wanted = charged.where("wanted")
    if upkeep.updates and options.uses_known_users:
        wanted = wanted.join(_find_unknown_gains(scratch, wanted, options, inputs), "id", "anti")
    if upkeep.updates:
        wanted = wanted.join(_find_gains_without_room(scratch, wanted, charged, options, inputs), "id", "anti")
    staying = scratch.store(_within_capacities(scratch, wanted.select("id", "owners", "group"), options, inputs))
    if not upkeep.updates:
        _refuse_other_owners(
            without_users(owned, exempt), ledger, staying, inputs, options, history.may_have_lost_owners
        )

    left_out, too_old = _find_left_out(scratch, ledger, inputs, options, upkeep)
    flagged = with_flag(owned, "published", ledger) if options.uses_known_users else owned
    added, summary = selection.select(scratch, OwnedRecords.of_lists(flagged), inputs, options, charged, left_out)
    added = scratch.store(added)

    ledger = with_flag(ledger, "stays", staying)
    in_version = without_users(owned.join(added, "id", "semi"), exempt).select("id", "owners").union(staying)
    busiest = degrees(in_version).agg(f.max("degree")).collect()[0][0]
    counts = _count_published(ledger, upkeep)
    summary = structs.replace(summary, **counts, max_contribution=busiest or 0, records_too_old=too_old)
    updated = ledger.where("stays AND delivered").select("id")
    return added.union(updated), ledger.where("stays AND NOT delivered").select("id"), summary


def _read_fates(
    scratch: Scratch, owned: DataFrame, inputs: SparkInputs, options: Options, history: AppendHistory
) -> DataFrame:
    """Return the corrected ledger with the flags of `Fates`, and `seen` where the extract has the record."""
    ledger = read_ledger(scratch, history, options)
    ledger = correct_ledger(scratch, ledger, history, inputs.records, inputs.ownership, options)
    is_delivered = "delivered" if history.upkeep.updates else "seen"
    decide, added = partial(decide_fates, history.upkeep), dict.fromkeys(Fates._fields, "boolean")
    return scratch.store(with_decisions(with_flag(ledger, "seen", owned), decide, [is_delivered], added))


def _find_left_out(
    scratch: Scratch, ledger: DataFrame, inputs: SparkInputs, options: Options, upkeep: Upkeep
) -> tuple[DataFrame, int]:
    """Return the ids of the extract that do not compete as new records, and how many of them are too old."""
    left_out, too_old = [ledger.where("seen").select("id")], 0
    if upkeep.expired_before is not None:
        old = read_record_times(inputs.records, options).where(is_expired(upkeep)).join(ledger, "id", "anti")
        old = scratch.store(old.select("id"))
        left_out.append(old)
        too_old = old.count()
    if inputs.withdrawn_ids is not None:
        left_out.append(inputs.withdrawn_ids)
    return union(left_out), too_old


def _count_published(ledger: DataFrame, upkeep: Upkeep) -> dict[str, int]:
    """Return the summary's counts of the published records."""
    conditions = {
        "records_seen_before": "seen",
        "records_carried_over": "stays",
        "records_withdrawn": "active AND NOT (stays OR expiring OR removed)",
        "records_of_window": "of_window",
        "records_vanished": "absent",
        "records_gaining_owners": "has_gained",
        "records_expired": "active AND expiring",
    }
    if upkeep.updates:
        conditions["records_updated"] = "stays AND delivered"
    counts = (f.count_if(f.expr(condition)).alias(name) for name, condition in conditions.items())
    return ledger.agg(*counts).collect()[0].asDict()


def _refuse_other_owners(
    owned: DataFrame,
    ledger: DataFrame,
    staying: DataFrame,
    inputs: SparkInputs,
    options: Options,
    may_have_fewer: bool,
) -> None:
    """Refuse other owners for a record that stays. The source may well have scrubbed those of one that is withdrawn."""

    def has_more(these: str, than: str) -> Column:
        return f.size(f.array_except(these, than)) > 0

    differs = has_more("owners", "released") | (has_more("released", "owners") & f.lit(not may_have_fewer))
    if not owned.join(staying.toDF("id", "released"), "id").where(differs).isEmpty():
        raise BoundingError(f"{inputs.records.name}: a {OTHER_OWNERS}")
    if inputs.ownership is not None:  # it may add an owner to a record that this run does not bring
        linked = read_links(inputs.ownership, options.without_order(), as_text=True)
        linked = linked.withColumn("id", f.col("id").cast("string")).join(staying, "id", "semi")
        if not linked.join(ledger.select("id", "earlier"), "id").where(has_more("owners", "earlier")).isEmpty():
            raise BoundingError(f"{inputs.ownership.name}: a {OTHER_OWNERS}")


def _find_unknown_gains(scratch: Scratch, wanted: DataFrame, options: Options, inputs: SparkInputs) -> DataFrame:
    """Return the wanted records that have gained an owner who is not in `known_users`, and report them."""
    known = scratch.upload(pa.table({"user": inputs.list_known_users(options)}))
    gains = wanted.select("id", f.explode("gained").alias("user"))
    found = scratch.store(gains.join(known, "user", "anti").select("id").distinct())
    report_unknown_gains(found.count(), options)
    return found


def _find_gains_without_room(
    scratch: Scratch, wanted: DataFrame, charged: DataFrame, options: Options, inputs: SparkInputs
) -> DataFrame:
    """Let the wanted records compete for the room of the owners that they have gained, and return those that lose."""
    # `owners` has no exempt ones by now.
    contenders = wanted.select("id", f.array_intersect("owners", "gained").alias("owners"), "group")
    contenders = scratch.store(contenders.where(f.size("owners") > 0))
    if contenders.isEmpty():
        return contenders.select("id")
    spent = charged.select(f.array_intersect("owners", "earlier").alias("owners"), "group")
    winners = selection.select_again(scratch, contenders, options.without_order(), inputs.capacities, spent)
    return contenders.select("id").join(winners, "id", "anti")


def _within_capacities(scratch: Scratch, active: DataFrame, options: Options, inputs: SparkInputs) -> DataFrame:
    """Return the active records that stay: those that are not withdrawn now, and are within today's capacities."""
    if inputs.withdrawn_ids is not None:
        active = active.join(inputs.withdrawn_ids, "id", "anti")
    over = with_room(degrees(active), options.capacity, inputs.capacities).where("degree > room").select("user")
    if options.group_capacity:
        over = over.union(pair_degrees(active).where(f.col("degree") > options.group_capacity).select("user"))
    if not over.isEmpty():
        by_contest = replace(options.without_order(), order="least_contested")
        active = active.join(selection.select_again(scratch, active, by_contest, inputs.capacities), "id", "semi")
    return active.drop("group")
