"""The shipped DAG and the separate operators, on a database whose rows change."""

import json
import sqlite3
from contextlib import closing

import pytest

from tests.report.test_page import page_of
from tests.support.helpers import MARKER, manifests, read_version, table, write
from tests.support.pipeline import on_day

pytestmark = pytest.mark.slow


def texts(tmp_path):
    return sorted(read_version(tmp_path / "dataset", manifests(tmp_path / "dataset")[-1])["text"].to_pylist())


def test_the_shipped_dag_corrects_expires_and_takes_a_delivery_once(airflow, tmp_path, monkeypatch):
    def run(start, end):
        window = {"window_start": on_day(start).isoformat(), "window_end": on_day(end).isoformat()}
        return airflow.run(airflow.shipped("bound_contributions"), window)

    def deliver(name, days, **columns):
        rows = table([[f"{MARKER}{day}"] for day in days], days, at=list(map(on_day, days)), **columns)
        write(tmp_path / "drop" / f"{name}.parquet", rows)

    settings = {"INPUT": tmp_path / "drop", "OUTPUT": tmp_path / "dataset", "MODE": "append", "TIME_COLUMN": "at"}
    settings |= {"ON_CHANGED": "update", "RETAIN_FOR": "4d", "ON_DUPLICATE": "first"}
    for name, value in settings.items():
        monkeypatch.setenv(f"BOUNDING_{name}", str(value))
    deliver("a", [0, 1, 2, 3], text=list("abcd"), title=list("abcd"))
    deliver("b", [0], text=["again"], title=["again"])
    assert "This run started a new dataset. Version 1 is published" in (page := page_of(run(0, 4)))
    assert "Rows that repeat an earlier one, and were left out: 1." in page

    monkeypatch.setenv("BOUNDING_MUST_EXIST", "true")
    (tmp_path / "drop/b.parquet").unlink()
    deliver("a", [0, 1, 3, 4], text=list("ABDE"))
    page = page_of(run(1, 5))
    assert texts(tmp_path) == list("BDE")
    for fact in ("no column 'title'", "were removed: 1.", "expired: 1.", "1 before it", "retain_for 4 days"):
        assert fact in page
    assert MARKER not in page + airflow.everything_stored()

    (tmp_path / "dataset").rename(tmp_path / "moved")
    assert "must_exist forbids a new dataset" in run(1, 5).message
    assert not (tmp_path / "dataset").exists()


def test_separate_operators_update_from_a_query(airflow, tmp_path, monkeypatch):
    def run(statement, on_changed):
        with closing(sqlite3.connect(tmp_path / "source.db")) as database:
            database.executescript(statement)
        return airflow.run(
            airflow.dag(
                f"""
                work, dataset = "{tmp_path}/work", "{tmp_path}/dataset"
                window = dict(window_start="2026-01-01", window_end="2026-01-03", time_column="at")
                query = dict(conn_id="source", sql="SELECT * FROM rows WHERE at >= :window_start")
                extract = ExtractRecordsOperator(task_id="extract", destination=work, **query, **window)
                rules = dict(capacity=1, mode="append", on_changed="{on_changed}", retain_for="30d", dataset=dataset)
                bound = ContributionBoundingOperator(task_id="bound", source=extract.output, destination=work, **rules)
                check = CheckContributionBoundsOperator(task_id="check", source=bound.output)
                PublishDatasetOperator(task_id="publish", source=check.output, destination=dataset, capacity=1)
                """
            )
        )

    monkeypatch.setenv("AIRFLOW_CONN_SOURCE", json.dumps({"conn_type": "sqlite", "host": f"{tmp_path}/source.db"}))
    rows = "(1, 'ana', '2026-01-01', 'a'), (2, 'bo', '2026-01-02', 'b'), (3, 'cy', '2026-01-09', 'c')"
    first = run(f"CREATE TABLE rows (record_id, owners, at, text); INSERT INTO rows VALUES {rows}", "keep")
    assert first.message == ""
    assert texts(tmp_path) == ["a", "b"]
    assert run("DELETE FROM rows WHERE record_id = 2; UPDATE rows SET text = 'A'", "update").state == "success"
    assert texts(tmp_path) == ["A"]
