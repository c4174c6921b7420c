"""Limits that stay on the executors give the dataset that the local engine gives."""

import pyarrow as pa
import pytest

from contribution_bounding.core.storage import locate
from contribution_bounding.spark import capacities
from contribution_bounding.spark.backend import SparkBackend
from contribution_bounding.spark.scratch import scratch_in
from contribution_bounding.spark.session import Cluster
from tests.pipeline.test_requests import command
from tests.support.helpers import manifests, read_version, table, write
from tests.support.pipeline import LOCAL, Attempt

pytestmark = [pytest.mark.slow, pytest.mark.system]
RECORDS = table([[user] for user in ("Ana", "a.r", "bo", "cy", "dee") for _ in range(4)])
RUNS = [
    {"day": 5, "capacities": {"Ana": 3, "ana": 1, "bo": 4, "cy": 0, "dee": 1}, "exact_ids": True},
    {"day": 6},  # it inherits them, under loose ids
    {"day": 1, "capacities": {"a.r": 1, "bo": 9, "dee": 3}},  # a backfill, which raises none
    {"day": 7, "capacity": 0, "capacities": {"a.r": 3, "cy": 2, "dee": 2}, "aliases": {"a.r": "ana"}},
]
COMPARED = ("records", "max_contribution", "capacities_sha256", "has_own_limits", "opt_outs_lifted", "warnings")


def publish_all(folder, backend):
    (folder / "dataset/_ledger").mkdir(parents=True)
    (folder / "dataset/_ledger/_digest_key").write_text("the same for both")
    for number, run in enumerate(RUNS):
        options = {"capacity": 2} | run
        if limits := options.pop("capacities", None):
            rows = pa.table({"user_id": list(limits), "capacity": list(limits.values())})
            options["capacities"] = locate(write(folder / f"capacities-{number}.parquet", rows))
        Attempt(folder, RECORDS, **options).complete(backend)
    return folder / "dataset"


def describe(dataset):
    return [
        {"kept": sorted(read_version(dataset, item)["record_id"].to_pylist())} | {name: item[name] for name in COMPARED}
        for item in manifests(dataset)
    ]


def test_both_engines_keep_and_record_the_same(spark, tmp_path, monkeypatch):
    local = publish_all(tmp_path / "local", LOCAL)
    monkeypatch.setattr(capacities, "MOST_ON_DRIVER", 0)
    monkeypatch.setattr(capacities.SparkCapacities, "collect", None)  # the driver never holds a whole table
    on_spark = publish_all(tmp_path / "spark", SparkBackend(Cluster()))
    assert describe(on_spark) == describe(local)
    assert describe(local)[-1]["records"] == 7
    rules = [command("versions", dataset)[-1]["overview"]["rules"] for dataset in (local, on_spark)]
    assert rules[0] == rules[1]
    assert rules[0]["limits"] == 3


@pytest.mark.parametrize("rows", [0, 50])
def test_a_table_reaches_the_driver_whole_through_the_scratch_folder(spark, tmp_path, rows):
    frame = spark.range(rows).selectExpr("concat('ü', id) AS user", "if(id = 7, null, id) AS capacity")
    with scratch_in(spark, locate(tmp_path / "a [b]*")) as scratch:
        found = scratch.download(frame).to_pylist()
    expected = [{"user": f"ü{number}", "capacity": None if number == 7 else number} for number in range(rows)]
    assert sorted(found, key=str) == sorted(expected, key=str)
