"""Months of e-mail replayed under a real scheduler, with a killed task, a racing backfill and a clear."""

import json
import os
import signal
from datetime import UTC, datetime
from urllib.parse import quote

import numpy as np
import pyarrow.parquet as pq
import pytest

from benchmarks import graphs
from contribution_bounding.cli import main
from include.local import home, services
from tests.support.helpers import SHARED, contributions, free_port, manifests, read_version, wait_for, write
from tests.support.servers import PASSWORD

pytestmark = pytest.mark.slow
CAPACITY = 60
DAG = """
from datetime import UTC, datetime
from airflow.sdk import DAG, CronDataIntervalTimetable
from contribution_bounding.operators import contribution_bounding_group

with DAG(
    "replay", description="from {month}", schedule=CronDataIntervalTimetable("0 0 1 * *", timezone="UTC"), catchup=True,
    start_date=datetime(2001, {month}, 1, tzinfo=UTC), end_date=datetime(2001, 4, 1, tzinfo=UTC), max_active_runs=1,
    default_args={{"retries": 1, "retry_delay": 0}},
):
    contribution_bounding_group(
        "g", source="{source}", time_column="timestamp", destination="{dataset}", mode="append", capacity={capacity}
    )
"""


def start_of(month):
    return datetime(2001, month, 1, tzinfo=UTC)


def mail(folder):
    if (SHARED / "email-enron.parquet").exists():
        return SHARED / "email-enron.parquet"
    times = np.linspace(start_of(1).timestamp(), start_of(7).timestamp(), 50_000).astype(np.int64)
    return write(folder / "mail.parquet", graphs.skewed(50_000).append_column("timestamp", [times]))


def test_lifetime_caps_hold_through_a_kill_a_backfill_and_a_clear(tmp_path, postgres):
    source, dataset, airflow_home = mail(tmp_path), tmp_path / "dataset", tmp_path / "airflow"
    lineage = tmp_path / "lineage.jsonl"
    (tmp_path / "dags").mkdir()

    def deploy(month):
        (tmp_path / "dags/replay.py").write_text(
            DAG.format(month=month, source=source, dataset=dataset, capacity=CAPACITY)
        )

    def runs():
        return api.call("/api/v2/dags/~/dagRuns?order_by=logical_date")["dag_runs"]

    def settle(count):
        return wait_for(
            lambda: (
                (found := runs()) and sum(run["state"] in ("success", "failed") for run in found) == count and found
            ),
            f"{count} finished runs",
        )

    def clear(run, task):
        body = {"dry_run": False, "only_failed": False, "include_downstream": True, "task_ids": [task]}
        api.call("/api/v2/dags/replay/clearTaskInstances", body | {"dag_run_id": run["dag_run_id"]})

    def running_check():
        tasks = api.call("/api/v2/dags/~/dagRuns/~/taskInstances?state=running")["task_instances"]
        return next((task for task in tasks if task["task_id"] == "g.check" and task["pid"]), None)

    deploy(month=3)
    database = f"postgresql+psycopg://tester:{quote(PASSWORD, safe='')}@127.0.0.1:{postgres.port}/{postgres.database}"
    environment = os.environ | home.settings(airflow_home) | services.server_settings(airflow_home, free_port())
    environment |= {
        "AIRFLOW__CORE__DAGS_FOLDER": str(tmp_path / "dags"),
        "AIRFLOW__DAG_PROCESSOR__MIN_FILE_PROCESS_INTERVAL": "5",
        "AIRFLOW__OPENLINEAGE__TRANSPORT": json.dumps({"type": "file", "log_file_path": str(lineage), "append": True}),
        "AIRFLOW__DATABASE__SQL_ALCHEMY_CONN": database,
    }
    with services.running(environment) as running:
        api = running.api.log_in(services.USER, services.password(airflow_home))
        victim = wait_for(running_check, "the first check")
        os.kill(victim["pid"], signal.SIGKILL)
        assert [run["state"] for run in settle(2)] == ["success"] * 2
        path = f"/api/v2/dags/replay/dagRuns/{quote(victim['dag_run_id'])}/taskInstances/g.check"
        assert api.call(path)["try_number"] == 2

        deploy(month=1)
        wait_for(lambda: api.call("/api/v2/dags/replay")["description"] == "from 1", "the earlier start date")
        months = {"from_date": start_of(1).isoformat(), "to_date": start_of(2).isoformat()}
        api.call("/api/v2/backfills", {"dag_id": "replay", "run_backwards": True, "max_active_runs": 2, **months})
        finished = settle(4)
        assert [run["state"] for run in finished] == ["success"] * 4

        before = manifests(dataset)
        clear(finished[2], "g.extract")
        assert [run["state"] for run in settle(4)] == ["success"] * 4

    assert manifests(dataset) == before
    assert sorted(manifest["run"]["run_id"] for manifest in before) == sorted(run["dag_run_id"] for run in finished)
    assert not list(airflow_home.glob("contribution_bounding/staging/run-*"))
    assert main(["check", str(dataset)]) == 0

    events = [event for event in map(json.loads, lineage.read_text().splitlines()) if event["eventType"] == "COMPLETE"]
    assert str(source) in {item["name"] for event in events for item in event["inputs"]}
    assert str(dataset) in {item["name"] for event in events for item in event["outputs"]}

    kept = read_version(dataset, before[-1]).to_pylist()
    counts, kept_ids = contributions(row["owners"] for row in kept), {row["record_id"] for row in kept}
    assert (max(counts.values()), len(kept_ids)) == (CAPACITY, len(kept))
    assert {datetime.fromtimestamp(row["timestamp"], UTC).month for row in kept} == {1, 2, 3, 4}
    replayed = [("timestamp", ">=", int(start_of(1).timestamp())), ("timestamp", "<", int(start_of(5).timestamp()))]
    for row in pq.read_table(source, filters=replayed).to_pylist():
        assert row["record_id"] in kept_ids or any(counts[user] == CAPACITY for user in row["owners"])
