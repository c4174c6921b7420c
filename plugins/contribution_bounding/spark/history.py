"""The ledger and the earlier versions of an append dataset, on Spark."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as f

from contribution_bounding.data.storage import Location
from contribution_bounding.publishing.dataset import Dataset, Manifest
from contribution_bounding.publishing.ledger import read_chain
from contribution_bounding.spark.files import Table, fingerprints
from contribution_bounding.spark.scratch import Scratch, pattern_for

LEDGER_COLUMNS = "record_id string, owners array<string>, owner_missing boolean, withdrawn boolean"


@dataclass(frozen=True)
class SparkLedger:
    head: Manifest | None
    records: DataFrame  # id, owners, missing, released_in, active

    @classmethod
    def read(cls, scratch: Scratch, dataset: Dataset) -> SparkLedger:
        spark, manifests = scratch.spark, read_chain(dataset)
        files = verified(scratch, dataset, [entry for manifest in manifests for entry in manifest["ledger"]])
        if not files:
            columns = "id string, owners array<string>, missing boolean, released_in long, active boolean"
            return cls(None, spark.createDataFrame([], columns))
        folders = [(manifest["path"].rpartition("/")[2], manifest["version"]) for manifest in manifests]
        folder = f.element_at(f.split("_metadata.file_path", "/"), -2).alias("folder")
        rows = spark.read.schema(LEDGER_COLUMNS).parquet(*map(pattern_for, files)).select("*", folder)
        rows = rows.join(spark.createDataFrame(folders, "folder string, version long"), "folder")
        records = rows.groupBy(f.col("record_id").alias("id")).agg(
            f.first("owners").alias("owners"),
            f.first("owner_missing").alias("missing"),
            f.min("version").alias("released_in"),
            (~f.max("withdrawn")).alias("active"),
        )
        return cls(manifests[-1], scratch.store(records))


def open_version(scratch: Scratch, dataset: Dataset, manifest: Manifest) -> Table:
    files = verified(scratch, dataset, manifest["files"])
    return Table(str(dataset.root / manifest["path"]), scratch.spark.read.parquet(*map(pattern_for, files)))


def verified(scratch: Scratch, dataset: Dataset, entries: list[dict[str, Any]]) -> list[Location]:
    files = [dataset.listed(entry) for entry in entries]
    found = fingerprints(scratch.spark, files) if files else []
    return [dataset.verified(entry, fingerprint) for entry, fingerprint in zip(entries, found, strict=True)]
