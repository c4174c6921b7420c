"""What needs executors in processes of their own."""

import contextlib
import json
import threading

import psutil
import pyarrow.parquet as pq
import pytest
from pyspark.sql import functions as f

from contribution_bounding import bound
from contribution_bounding.cli import main
from contribution_bounding.core.errors import TransientError
from contribution_bounding.spark import rounds
from contribution_bounding.spark.executors import safe_errors
from contribution_bounding.spark.session import Cluster
from tests.spark.cases import CAPACITIES, NUMBERS, assert_same, without_places
from tests.spark.conftest import SMALL
from tests.support.helpers import wait_for

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("executors")]


@pytest.fixture(scope="module")
def spark(java):
    with Cluster("local-cluster[2,1,1024]", SMALL).session() as session:
        yield session


def test_all_rounds_on_executors_one_of_which_is_killed(spark, tmp_path, remainder, monkeypatch):
    spend, killed = rounds._spend, []

    def kill_one():
        executors = []
        for process in psutil.Process().children(recursive=True):
            with contextlib.suppress(psutil.NoSuchProcess):  # Spark's helpers come and go
                executors += [process] * ("CoarseGrainedExecutorBackend" in " ".join(process.cmdline()))
        executors[0].kill()
        killed.append(len(executors))

    def spend_and_lose_an_executor(*arguments):
        if not killed:
            threading.Thread(
                target=lambda: wait_for(spark.sparkContext.statusTracker().getActiveJobsIds, "a job") and kill_one()
            ).start()
        return spend(*arguments)

    remainder(0)
    monkeypatch.setattr(rounds, "_spend", spend_and_lose_an_executor)
    assert assert_same(spark, tmp_path, NUMBERS, capacities=CAPACITIES, seed=-3, on_missing_owner="keep")["rounds"] > 3
    assert killed == [2]


def test_the_command_reads_untidy_files_on_the_executors(spark, tmp_path, capsys):
    (folder := tmp_path / "in [1]").mkdir()
    (folder / "a.csv").write_text("Title\n\nRecord_ID;owners\n01;007\n02;7\n", "utf-16")
    (folder / "b.json").write_text(json.dumps([{"record_id": 3, "owners": 7}, {"record_id": 4, "owners": 8}]))
    output = tmp_path / "out {1}" / "kept.parquet"
    assert main(["bound", str(folder), "--output", str(output), "--capacity", "1", "--engine", "spark", "--json"]) == 0
    expected = bound(folder, 1)
    assert without_places(json.loads(capsys.readouterr().out)) == without_places(expected.summary)
    assert sorted(pq.read_table(output)["Record_ID"].to_pylist()) == sorted(expected.records["Record_ID"].to_pylist())
    assert list(output.parent.iterdir()) == [output]


def test_killing_the_task_cancels_its_jobs(spark):
    from contribution_bounding.operators import ContributionBoundingOperator

    task = ContributionBoundingOperator(task_id="t", source="", destination="", capacity=1, engine="spark")
    cluster, active_jobs = task.open_backend().cluster, spark.sparkContext.statusTracker().getActiveJobsIds
    wait_for(lambda: not active_jobs(), "earlier jobs")
    threading.Thread(target=lambda: wait_for(active_jobs, "a job") and task.on_kill()).start()
    with pytest.raises(TransientError, match="CANCELLED"), safe_errors(), cluster.session():
        spark.range(10**11).agg(f.max(f.xxhash64("id"))).collect()
    assert wait_for(lambda: not active_jobs(), "the job to end")
