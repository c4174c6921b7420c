"""The ledger and the earlier versions of an append dataset, on Spark."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as f
from pyspark.sql.types import StructType

from contribution_bounding.core.access import require_not_pruned
from contribution_bounding.core.dataset import Dataset
from contribution_bounding.core.documents import Manifest, StoredFile
from contribution_bounding.core.storage import Location
from contribution_bounding.options import Options
from contribution_bounding.ownership.matching import current_keys
from contribution_bounding.ownership.released import RecordFacts
from contribution_bounding.publishing.ledger import AppendHistory, since_last_snapshot
from contribution_bounding.publishing.ledger_rows import EXPIRED, HELD, VANISHED
from contribution_bounding.publishing.old_formats import has_older_keys
from contribution_bounding.spark.executors import map_batches, safe_errors
from contribution_bounding.spark.files import Table, fingerprints
from contribution_bounding.spark.object_stores import FILE
from contribution_bounding.spark.opening import SparkInputs
from contribution_bounding.spark.reading import ID, read_links, read_owned, read_record_groups, with_ids
from contribution_bounding.spark.scratch import Scratch
from contribution_bounding.spark.times import read_record_times
from contribution_bounding.tables.time_column import NO_TIME

ROW_COLUMNS = (
    "record_id string, owners array<string>, owner_missing boolean, withdrawn boolean, group string, "
    "state string, time long, released_in long"
)
LEDGER_COLUMNS = (
    "id string, written array<string>, missing boolean, released_in long, active boolean, vanished boolean, "
    "group string, time long, owners array<string>"
)


def read_ledger(scratch: Scratch, history: AppendHistory, options: Options) -> DataFrame:
    """Return the local engine's `Ledger` with `LEDGER_COLUMNS`. `written` are the `owners` before any alias."""
    spark, manifests = scratch.spark, since_last_snapshot(history.manifests)
    files = verify_files(scratch, history.dataset, [entry for manifest in manifests for entry in manifest.ledger])
    if not files:
        return spark.createDataFrame([], LEDGER_COLUMNS)
    folders = [(manifest.folder_name, manifest.version) for manifest in manifests]
    schema = spark.createDataFrame([], ROW_COLUMNS).schema
    rows = scratch.open(files, schema)([*schema.names, FILE])
    rows = rows.withColumn("folder", f.element_at(f.split(FILE, "/"), -2)).drop(FILE)
    rows = rows.join(spark.createDataFrame(folders, "folder string, version long"), "folder")
    is_plain_withdrawal = f.col("withdrawn") & f.col("state").isNull()
    records = rows.groupBy(f.col("record_id").alias("id")).agg(
        f.max_by(f.struct(*rows.columns), f.when(~is_plain_withdrawal, f.col("version"))).alias("last"),
        f.max(is_plain_withdrawal).alias("is_withdrawn"),
    )
    state, is_withdrawn = f.coalesce("last.state", f.lit(HELD)), f.col("is_withdrawn")
    records = records.where(state != EXPIRED).select(
        "id",
        f.col("last.owners").alias("written"),
        f.col("last.owner_missing").alias("missing"),
        f.coalesce("last.released_in", "last.version").alias("released_in"),
        ((state == HELD) & ~is_withdrawn).alias("active"),
        ((state == VANISHED) & ~is_withdrawn).alias("vanished"),
        "last.group",
        "last.time",
    )
    ledger = scratch.store(_with_current_keys(_with_late_owners(scratch, records, history), history, options))
    lacks_time = f.col("active") & f.col("time").isNull()
    if not (history.head and options.time_column and history.is_asked_for_times) or ledger.where(lacks_time).isEmpty():
        return ledger
    # Plain rows hold no time, but the records themselves do.
    published = open_version(scratch, history.dataset, history.head)
    with history.passing_over_bad_times(), safe_errors():
        if published.header.find(options.time_column):
            times = read_record_times(published, options, allow_missing=True).withColumnRenamed("time", "own_time")
            timed = ledger.join(times, "id", "left").withColumn("time", f.coalesce("time", "own_time"))
            ledger = scratch.store(timed.drop("own_time"))
    history.refuse_ageless(ledger.where(lacks_time).count(), options)
    return ledger


def _with_late_owners(scratch: Scratch, records: DataFrame, history: AppendHistory) -> DataFrame:
    if not len(history.late_owners):
        return records
    as_text = pa.schema({"record_id": pa.string(), "released_in": pa.int64(), "owner": pa.string()})
    late = scratch.upload(history.late_owners.cast(as_text)).withColumnRenamed("record_id", "id")
    late = late.groupBy("id", "released_in").agg(f.collect_set("owner").alias("late"))
    written = f.array_union("written", f.coalesce("late", "written"))
    return records.join(late, ["id", "released_in"], "left").withColumn("written", written).select(*records.columns)


def find_unlisted_owners(
    scratch: Scratch, inputs: SparkInputs | None, options: Options, history: AppendHistory
) -> tuple[pa.Table, int | None]:
    """Do the work of the function of this name in `ownership/corrections.py`."""
    rows = read_ledger(scratch, history, options).where("active")
    if inputs is None:
        rows = rows.withColumn("now", f.lit(None).cast("array<string>"))
    else:
        rows = rows.join(_read_owners(inputs.records, inputs.ownership, options), "id", "left")
    if inputs is not None and inputs.ownership is not None:  # a record of the extract may have no link
        in_extract = with_ids(inputs.records, options.id_column, ()).select(f.col(ID).cast("string").alias("id"))
        no_owners = f.when(f.col("in_extract"), f.array().cast("array<string>"))
        rows = with_flag(rows, "in_extract", in_extract).withColumn("now", f.coalesce("now", no_owners))
    unlisted = f.array_except(f.array_union("owners", f.coalesce("now", "owners")), "written")
    rows = rows.select("id", "released_in", unlisted.alias("unlisted"), f.col("now").isNull().alias("is_absent"))
    rows = scratch.store(rows.where(f.col("is_absent") | (f.size("unlisted") > 0)))
    found = rows.select(f.col("id").alias("record_id"), "released_in", f.explode("unlisted").alias("owner"))
    return scratch.download(found.distinct()), rows.where("is_absent").agg(f.min("released_in")).collect()[0][0]


def _read_owners(records: Table, ownership: Table | None, options: Options) -> DataFrame:
    """Return each `id` with its owners as they are written `now`, and whether it `lacks_owner`."""
    as_written = replace(options.without_order(), aliases=None, group_column=None)
    linked = (
        read_links(ownership, as_written, True) if ownership else read_owned(records, None, as_written, as_text=True)
    )
    return linked.select(
        f.col("id").cast("string").alias("id"), f.col("owners").alias("now"), f.col("missing").alias("lacks_owner")
    )


def correct_ledger(
    scratch: Scratch,
    ledger: DataFrame,
    history: AppendHistory,
    records: Table,
    ownership: Table | None,
    options: Options,
) -> DataFrame:
    """Do the work of `ownership/corrections.py`, if the run is an update.

    Add `gained` and `earlier`, which part each record's `owners`, and `delivered`, `has_gained` and `changed`.
    """
    if not history.upkeep.updates:
        flags = dict.fromkeys(("delivered", "has_gained", "changed"), f.lit(False))
        return ledger.withColumns({**flags, "earlier": f.col("owners"), "gained": f.array().cast("array<string>")})
    linked = _read_owners(records, ownership, options)
    times = read_record_times(records, options).withColumnRenamed("time", "new_time")
    groups = read_record_groups(records, options).withColumnRenamed("group", "new_group")
    rows = ledger.join(linked, "id", "left").join(times, "id", "left").join(groups, "id", "left")

    may_change, lacks_owner = f.col("active") | f.col("vanished"), f.coalesce("lacks_owner", f.lit(True))
    delivered = may_change & f.col("new_time").isNotNull() & (~lacks_owner | f.lit(options.on_missing_owner == "keep"))
    written = f.when(may_change & f.col("now").isNotNull(), f.array_union("written", "now")).otherwise(f.col("written"))
    time = f.when(delivered, f.col("new_time")).otherwise(f.col("time"))
    group = f.when(delivered, f.col("new_group")).otherwise(f.col("group"))
    is_moved = ~(time.eqNullSafe(f.col("time")) & group.eqNullSafe(f.col("group")))
    missing, has_gained = f.col("missing") | (delivered & lacks_owner), f.size(written) > f.size("written")
    corrected = rows.select(
        *("id", "released_in", "active", "vanished"),
        group.alias("group"),
        written.alias("written"),
        missing.alias("missing"),
        time.alias("time"),
        f.col("owners").alias("earlier"),
        delivered.alias("delivered"),
        has_gained.alias("has_gained"),
        (has_gained | is_moved | (missing != f.col("missing"))).alias("changed"),
    )
    corrected = _with_current_keys(corrected, history, options)
    return scratch.store(corrected.withColumn("gained", f.array_except("owners", "earlier")))


def with_flag(ledger: DataFrame, name: str, flagged: DataFrame) -> DataFrame:
    """Add a column that tells whether a record's `id` is in another frame."""
    marks = flagged.select("id", f.lit(True).alias(name))
    return ledger.join(marks, "id", "left").withColumn(name, f.col(name).isNotNull())


def with_decisions(
    ledger: DataFrame, decide: Callable[..., Sequence[np.ndarray]], flags: Sequence[str], added: Mapping[str, str]
) -> DataFrame:
    """Add columns of these types: what a local function returns, given the records' facts and then these flags."""

    def run(batch: pa.RecordBatch) -> list[Any]:
        active, vanished, *given = (np.array(batch[name], np.bool_) for name in ("active", "vanished", *flags))
        facts = RecordFacts(
            active, vanished, batch["time"].fill_null(NO_TIME).to_numpy(), batch["released_in"].to_numpy()
        )
        return [*batch.columns, *decide(facts, *given)]

    schema = StructType(list(ledger.schema))
    for name, kind in added.items():
        schema.add(name, kind)
    return map_batches(ledger, run, schema)


def _with_current_keys(records: DataFrame, history: AppendHistory, options: Options) -> DataFrame:
    """Add `owners`: the `written` ones as this run's keys, by today's matching rules and aliases."""
    records = records.withColumn("owners", f.col("written"))
    if options.aliases is None and not any(map(has_older_keys, history.manifests)):
        return records

    def rekey(batch: pa.RecordBatch) -> list[Any]:
        lists = batch["owners"]
        offsets = np.concatenate([[0], pc.list_value_length(lists).to_numpy().cumsum()])
        owners = pa.ListArray.from_arrays(offsets, current_keys(lists.flatten(), options))
        return [owners if name == "owners" else batch[name] for name in batch.schema.names]

    return map_batches(records, rekey, records.schema).withColumn("owners", f.array_distinct(f.array_compact("owners")))


def open_version(scratch: Scratch, dataset: Dataset, manifest: Manifest) -> Table:
    """Open the records of a published version, after verifying its files. Refuse a version that was pruned."""
    require_not_pruned(dataset, manifest)
    files = verify_files(scratch, dataset, manifest.files)
    return Table.of_files(str(dataset.root / manifest.path), scratch.open(files))


def verify_files(scratch: Scratch, dataset: Dataset, entries: Sequence[StoredFile]) -> list[Location]:
    """Check each stored file against its recorded size and checksum, and return the files' locations."""
    files = [dataset.find_file(entry) for entry in entries]
    found = fingerprints(scratch.spark, files) if files else []
    return [dataset.verify_file(entry, fingerprint) for entry, fingerprint in zip(entries, found, strict=True)]
