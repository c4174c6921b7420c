"""Append mode on Spark, by the rules in `selection/appending.py`."""

from __future__ import annotations

from dataclasses import replace

from msgspec import structs
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as f

from contribution_bounding.errors import BoundingError
from contribution_bounding.options import Options
from contribution_bounding.publishing.ledger import AppendHistory
from contribution_bounding.results.summary import Summary
from contribution_bounding.selection.appending import OTHER_OWNERS
from contribution_bounding.spark import selection
from contribution_bounding.spark.history import correct_ledger, read_ledger
from contribution_bounding.spark.opening import SparkInputs
from contribution_bounding.spark.reading import OwnedRecords, read_links, read_owned, union, without_users
from contribution_bounding.spark.scratch import Scratch
from contribution_bounding.spark.times import is_expired, is_reread, read_record_times
from contribution_bounding.spark.users import degrees, pair_degrees, with_room


def select_addition(
    scratch: Scratch, inputs: SparkInputs, options: Options, history: AppendHistory
) -> tuple[DataFrame, DataFrame, Summary]:
    """Return the ids that are taken from the extract, those that stay as they were published, and the summary."""
    upkeep, exempt = history.upkeep, inputs.find_exempt_users(options)
    owned = read_owned(inputs.records, inputs.ownership, options, as_text=True)
    owned = scratch.store(owned.withColumn("id", f.col("id").cast("string")))
    ledger = read_ledger(scratch, history, options)
    ledger = correct_ledger(scratch, ledger, history, inputs.records, inputs.ownership, options)
    ledger = ledger.withColumn("expiring", is_expired(upkeep) & (f.col("active") | f.col("vanished")))
    ledger = ledger.join(owned.select("id", f.lit(True).alias("seen")), "id", "left")
    is_delivered = f.col("delivered") if upkeep.updates else f.col("seen").isNotNull()
    of_window = f.col("active") & ~f.col("expiring") & is_reread(upkeep)
    ledger = scratch.store(ledger.withColumns({"of_window": of_window, "absent": of_window & ~is_delivered}))

    is_removed = f.col("absent") & f.lit(upkeep.updates)
    charged = without_users(ledger.where("NOT expiring"), exempt)
    wanted = charged.where((f.col("active") & ~is_removed) | f.col("delivered"))
    if upkeep.updates:
        wanted = wanted.join(_find_gains_without_room(scratch, wanted, charged, options, inputs), "id", "anti")
    staying = scratch.store(_within_capacities(scratch, wanted.select("id", "owners", "group"), options, inputs))
    if not upkeep.updates:
        _refuse_other_owners(without_users(owned, exempt), ledger, staying, inputs, options, history.was_updated)

    left_out, too_old = [ledger.where("seen").select("id")], 0
    if upkeep.expired_before is not None:
        old = read_record_times(inputs.records, options).where(is_expired(upkeep)).join(ledger, "id", "anti")
        left_out.append(old := scratch.store(old.select("id")))
        too_old = old.count()
    left_out += [] if inputs.withdrawn_ids is None else [inputs.withdrawn_ids]
    added, summary = selection.select(scratch, OwnedRecords.of_lists(owned), inputs, options, charged, union(left_out))
    added = scratch.store(added)

    ledger = ledger.join(staying.select("id", f.lit(True).alias("stays")), "id", "left")
    stays = f.col("stays").isNotNull()
    flags = {
        "records_seen_before": f.col("seen").isNotNull(),
        "records_carried_over": stays,
        "records_withdrawn": f.col("active") & ~(stays | f.col("expiring") | is_removed),
        "records_of_window": f.col("of_window"),
        "records_vanished": f.col("absent"),
        "records_gaining_owners": f.col("has_gained"),
        "records_expired": f.col("active") & f.col("expiring"),
        **({"records_updated": stays & f.col("delivered")} if upkeep.updates else {}),
    }
    counts = ledger.agg(*(f.count_if(flag).alias(name) for name, flag in flags.items())).collect()[0].asDict()
    in_version = without_users(owned.join(added, "id", "semi"), exempt).select("id", "owners").union(staying)
    busiest = degrees(in_version).agg(f.max("degree")).collect()[0][0]
    summary = structs.replace(summary, **counts, max_contribution=busiest or 0, records_too_old=too_old)
    updated, unchanged = (ledger.where(stays & side).select("id") for side in (f.col("delivered"), ~f.col("delivered")))
    return added.union(updated), unchanged, summary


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
