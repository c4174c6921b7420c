"""Executors in processes of their own, with nothing in common but an object store."""

import json
import os
import signal
import subprocess
import sys
import threading
from datetime import date
from decimal import Decimal

import psutil
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from contribution_bounding import BoundingError, bound
from contribution_bounding.connect.backends import backend_on
from contribution_bounding.core.dataset import Dataset
from contribution_bounding.core.documents import to_json
from contribution_bounding.core.errors import TransientError
from contribution_bounding.options import Options
from contribution_bounding.pipeline.bound import BoundRequest
from contribution_bounding.pipeline.bound import bound as bound_step
from contribution_bounding.spark.executors import map_items
from contribution_bounding.spark.lease import write_under_lease
from contribution_bounding.spark.object_stores import ParquetOnStore
from contribution_bounding.spark.packed import contest, graph
from contribution_bounding.spark.scratch import Scratch, scratch_in
from contribution_bounding.spark.session import Cluster
from tests.cluster.conftest import ON_CLUSTER
from tests.spark.cases import CAPACITIES, MONTHS, NUMBERS, TEXTS, without_places
from tests.support.helpers import MARKER, call_of, kept_ids, manifests, read_version, table, wait_for


def upload(place, records, files=1):
    for number, start in enumerate(range(0, len(records), len(records) // files)):
        with (place / f"{number}.parquet").create() as file:
            pq.write_table(records.slice(start, len(records) // files), file)
    return place


def download(folder):
    folder.fs.invalidate_cache()
    return pq.read_table(folder.path, filesystem=folder.fs).sort_by("record_id")


def everything_in(bucket):
    """Return the folders at the top that hold a file or an unfinished upload."""
    bucket.fs.invalidate_cache()
    uploads = bucket.fs.call_s3("list_multipart_uploads", Bucket=bucket.path).get("Uploads", [])
    return {path.split("/")[1] for path in bucket.fs.find(bucket.path)} | {item["Key"] for item in uploads}


def bound_on_spark(source, output, **options):
    return bound_step(BoundRequest(source, Options.parse(**options), output), backend_on(Cluster())).summary


class TestInOneSession:
    @pytest.fixture(scope="class", autouse=True)
    @classmethod
    def spark(cls, cluster):
        with Cluster(cluster.address, ON_CLUSTER).session() as session:
            yield session

    def test_the_cluster_is_as_bare_as_we_say(self, spark, cluster, bucket, tmp_path):
        def look_around(path):
            import importlib

            try:
                importlib.import_module("contribution_bounding")
            except ImportError:
                return os.path.exists(path)  # noqa: PTH110
            raise AssertionError

        assert map_items(spark, look_around, [str(tmp_path)] * 2) == [not cluster.shares_no_folder] * 2
        assert len(cluster.executors()) == 2
        assert not Scratch(spark, bucket).has_connector(bucket)

    def test_an_executor_is_killed_in_the_middle_of_a_round(self, cluster, bucket, remainder, monkeypatch):
        """It dies after a block has saved its winners, and takes the offers that it had sent with it."""
        find_winners, marker = contest._find_winners, (bucket / "killed").without_connection

        def find_winners_and_die(file, sole_owners_only, winners, block, answer):
            question = find_winners(file, sole_owners_only, winners, block, answer)
            if block.number == 1 and block.load(file)["kept"].any() and not block.folder.fs.exists(marker):
                block.folder.fs.pipe_file(marker, b"")
                next(parent for parent in psutil.Process().parents() if parent.name() == "java").kill()
                os._exit(1)
            return question

        remainder(0)
        monkeypatch.setattr(graph, "LEAST_ENTRIES_PER_SHARD", 300)
        monkeypatch.setattr(contest, "_find_winners", find_winners_and_die)
        options, before = {"capacity": 2, "seed": -3, "on_missing_owner": "keep"}, cluster.executors()
        summary = bound_on_spark(upload(bucket / "in", NUMBERS, files=3), bucket / "out.parquet", **options)
        expected = bound(NUMBERS, **options)
        assert len(set(before) - set(cluster.executors())) == 1
        assert download(bucket / "out.parquet").to_pylist() == expected.records.sort_by("record_id").to_pylist()
        assert to_json(summary) == expected.summary
        assert everything_in(bucket) == {"in", "out.parquet", "killed"}

    def test_untidy_files_are_read_on_the_executors(self, bucket, tmp_path):
        files = {
            "a.csv": "Title\n\nRecord_ID;owners\n01;007\n02;7\n".encode("utf-16"),
            "b.json": json.dumps([{"record_id": 3, "owners": 7}, {"record_id": 4, "owners": 8}]).encode(),
        }
        for name, content in files.items():
            (bucket / "in 1" / name).write(content)
            (tmp_path / name).write_bytes(content)
        summary = bound_on_spark(bucket / "in 1", output := bucket / "out {1}" / "kept.parquet", capacity=1)
        expected, found = bound(tmp_path, 1), pq.read_table(output.path, filesystem=output.fs)
        assert without_places(to_json(summary)) == without_places(expected.summary)
        assert sorted(found["Record_ID"].to_pylist()) == sorted(expected.records["Record_ID"].to_pylist())

    def test_contents_of_many_types_come_back_and_selection_does_not_read_them(self, bucket, monkeypatch):
        columns = {
            "a.b": pa.array([2**64 - 1, 1], pa.uint64()),
            "small": pa.array([255, None], pa.uint8()),
            "label": pa.array(["x", "y"]).dictionary_encode(),
            "long": pa.array(["x", None], pa.large_string()),
            "vector": pa.array([[0.5, 1], [2, 3]], pa.list_(pa.float32(), 2)),
            "digest": pa.array([b"ab", b"cd"], pa.binary(2)),
            "price": [Decimal("1.50"), None],
            "day": [date(2024, 1, 1), None],
            "at": pa.array([1, 2], pa.timestamp("ms", "Europe/Berlin")),
            "tags": pa.array([[("k", 1)], []], pa.map_(pa.string(), pa.int32())),
            "nested": [{"to": ["x"]}, None],
        }
        records, asked, read = table([["a"], ["b"]], **columns), [], ParquetOnStore.read
        monkeypatch.setattr(ParquetOnStore, "read", lambda files, names: asked.append(names) or read(files, names))
        bound_on_spark(upload(bucket / "in", records), bucket / "out.parquet", capacity=1)
        assert download(bucket / "out.parquet").to_pylist() == records.to_pylist()
        assert ["record_id", "owners"] in asked

    def test_a_refusal_names_no_value_and_leaves_nothing(self, bucket):
        source = upload(bucket / "in", table([1, 2], [MARKER, MARKER]), files=2)
        with pytest.raises(BoundingError, match="same record id") as caught:
            bound_on_spark(source, bucket / "out.parquet", capacity=1)
        assert "marker" not in str(caught.value)
        assert everything_in(bucket) == {"in"}

    def test_a_task_that_outlives_its_run_takes_its_file_back(self, spark, bucket):
        with scratch_in(spark, bucket) as scratch:
            place = scratch.new_place()
        with pytest.raises(TransientError, match="The run was stopped"):
            write_under_lease(place / "file", lambda stream: stream.write(b"ids"))
        assert not everything_in(bucket)

    def test_files_of_attempts_that_spark_does_not_report_are_not_read(self, spark, bucket):
        with scratch_in(spark, bucket) as scratch:
            with (scratch.root / "table-0/cut-short.parquet").create() as file:
                pq.write_table(pa.table({"id": [0]}), file)
            assert scratch.store(spark.range(3)).count() == 3

    def test_killing_the_task_cancels_its_jobs_and_removes_its_scratch(self, spark, bucket):
        from contribution_bounding.operators import ContributionBoundingOperator

        task = ContributionBoundingOperator(task_id="t", source="", destination="", capacity=1, engine="spark")
        backend, active_jobs = call_of(task).open_backend(), spark.sparkContext.statusTracker().getActiveJobsIds
        source = upload(bucket / "in", NUMBERS, files=3)
        threading.Thread(target=lambda: wait_for(lambda: has_blocks(bucket), "blocks") and task.on_kill()).start()
        with pytest.raises(TransientError):
            bound_step(BoundRequest(source, Options.parse(capacity=1), bucket / "out.parquet"), backend)
        wait_for(lambda: not active_jobs(), "the jobs to end")
        assert everything_in(bucket) == {"in"}


def has_blocks(bucket):
    bucket.fs.invalidate_cache()
    return any(".keys" in path for path in bucket.fs.find(bucket.path))


def test_the_command_removes_its_scratch_when_it_is_terminated(cluster, store, bucket, tmp_path):
    source = upload(bucket / "in", NUMBERS).without_connection
    (tmp_path / "spark-defaults.conf").write_text("".join(f"{name} {value}\n" for name, value in ON_CLUSTER.items()))
    command = [sys.executable, "-m", "contribution_bounding", "bound", source, "--capacity=1", "--engine=spark"]
    command += [f"--spark-master={cluster.address}", f"--output=s3://{bucket.path}/out.parquet"]
    with subprocess.Popen(command, env=os.environ | store | {"SPARK_CONF_DIR": str(tmp_path)}) as process:
        wait_for(lambda: process.poll() is not None or has_blocks(bucket), "blocks")
        process.terminate()
        assert process.wait() == 128 + signal.SIGTERM
    assert everything_in(bucket) == {"in"}


def test_the_shipped_dag_from_extraction_to_publication(airflow, cluster, bucket, monkeypatch, remainder):
    connection = {"conn_type": "spark", "host": "127.0.0.1", "port": cluster.port, "extra": ON_CLUSTER}
    monkeypatch.setenv("AIRFLOW_CONN_CLUSTER", json.dumps(connection))
    places = {"INPUT": upload(bucket / "in", TEXTS, files=2), "OUTPUT": bucket / "out", "STAGING": bucket / "staging"}
    for name, value in ({"ENGINE": "spark", "SPARK_CONN_ID": "cluster", "RETRY_SECONDS": 0} | places).items():
        monkeypatch.setenv(f"BOUNDING_{name}", str(value))
    remainder(300)

    run = airflow.run(airflow.shipped("bound_contributions"), {"capacity": 2})
    assert (run.state, run.message) == ("success", "")
    (manifest,), expected = Dataset(bucket / "out").manifests(), bound(TEXTS, 2, order="least_contested")
    assert download(bucket / "out" / manifest.path)["record_id"].to_pylist() == sorted(kept_ids(expected))
    assert everything_in(bucket) == {"in", "out"}


def test_appending_over_spark_connect(airflow, connect_port, bucket, tmp_path, monkeypatch, remainder):
    """The second day is on the cluster, with a ledger to read and a record to withdraw."""
    connection = {"conn_type": "spark_connect", "host": "127.0.0.1", "port": connect_port}
    monkeypatch.setenv("AIRFLOW_CONN_CLUSTER", json.dumps(connection))
    remainder(100)
    rules = {"mode": "append", "capacity": 2, "group_column": "month", "group_capacity": 1}
    on_spark = {"engine": "spark", "spark_conn_id": "cluster", "staging": str(bucket / "staging")}
    for day, records in enumerate([MONTHS.slice(0, 100), MONTHS.slice(80, 300)]):
        rules["capacities"] = CAPACITIES if day else None
        source = str(upload(bucket / "in", records))
        for more in ({"destination": tmp_path}, {"destination": str(bucket / "out"), **(on_spark if day else {})}):
            run = airflow.run(airflow.group(source=source, **rules, **more))
            assert (run.state, run.message) == ("success", "")

    expected, found = manifests(tmp_path)[1], Dataset(bucket / "out").manifests()[1]
    assert to_json(found)["summary"] == expected["summary"]
    assert found.records_withdrawn == expected["records_withdrawn"] > 0
    rows = read_version(tmp_path, expected).sort_by("record_id")
    assert download(bucket / "out" / found.path).to_pylist() == rows.to_pylist()
    assert b"salt" in (bucket / "out" / found.ledger[0].path).read()
    assert everything_in(bucket) == {"in", "out"}
