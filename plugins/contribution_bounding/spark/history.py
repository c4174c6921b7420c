"""The ledger and the earlier versions of an append dataset, on Spark."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as f

from contribution_bounding.core.access import require_not_pruned
from contribution_bounding.core.dataset import Dataset
from contribution_bounding.core.documents import Manifest, StoredFile
from contribution_bounding.core.storage import Location
from contribution_bounding.options import Options
from contribution_bounding.ownership.matching import MATCHING_VERSION, current_keys
from contribution_bounding.publishing.ledger import AppendHistory
from contribution_bounding.spark.executors import map_batches
from contribution_bounding.spark.files import Table, fingerprints
from contribution_bounding.spark.scratch import Scratch, pattern_for

LEDGER_COLUMNS = "record_id string, owners array<string>, owner_missing boolean, withdrawn boolean, group string"


def read_ledger(scratch: Scratch, history: AppendHistory, options: Options) -> DataFrame:
    """Return one row for each record ever released: `id`, `owners`, `missing`, `released_in`, `active` and `group`."""
    spark, manifests = scratch.spark, history.manifests
    files = verify_files(scratch, history.dataset, [entry for manifest in manifests for entry in manifest.ledger])
    if not files:
        columns = "id string, owners array<string>, missing boolean, released_in long, active boolean, group string"
        return spark.createDataFrame([], columns)
    folders = [(manifest.folder_name, manifest.version) for manifest in manifests]
    folder = f.element_at(f.split("_metadata.file_path", "/"), -2).alias("folder")
    rows = spark.read.schema(LEDGER_COLUMNS).parquet(*map(pattern_for, files)).select("*", folder)
    rows = rows.join(spark.createDataFrame(folders, "folder string, version long"), "folder")
    records = rows.groupBy(f.col("record_id").alias("id")).agg(
        f.first(f.when(~f.col("withdrawn"), f.col("owners")), ignorenulls=True).alias("owners"),
        f.first("owner_missing").alias("missing"),
        f.min("version").alias("released_in"),
        (~f.max("withdrawn")).alias("active"),
        f.max("group").alias("group"),
    )
    if options.aliases is not None or any(item.matching_version < MATCHING_VERSION for item in manifests):
        records = _with_current_keys(records, options)
    return scratch.store(records)


def _with_current_keys(records: DataFrame, options: Options) -> DataFrame:
    """Translate the stored owners into this run's keys, by today's matching rules and aliases."""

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
    return Table(str(dataset.root / manifest.path), scratch.spark.read.parquet(*map(pattern_for, files)))


def verify_files(scratch: Scratch, dataset: Dataset, entries: Sequence[StoredFile]) -> list[Location]:
    """Check each stored file against its recorded size and checksum, and return the files' locations."""
    files = [dataset.find_file(entry) for entry in entries]
    found = fingerprints(scratch.spark, files) if files else []
    return [dataset.verify_file(entry, fingerprint) for entry, fingerprint in zip(entries, found, strict=True)]
