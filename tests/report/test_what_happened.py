"""Each kind of run opens its report with a true sentence, and says what to do next."""

import os
import sqlite3
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path

import pandas as pd
import pytest

from contribution_bounding import BoundingError
from contribution_bounding.cli import main
from contribution_bounding.compat import ParamValidationError
from contribution_bounding.operators import ContributionBoundingOperator
from contribution_bounding.options.times import RunTimes
from contribution_bounding.report.page import render_datasets, render_page
from contribution_bounding.ui.datasets import page_of_datasets, read_place
from tests.pipeline.test_requests import command
from tests.report.test_page import page_of, words
from tests.support.helpers import MARKER, manifests, table, write
from tests.support.pipeline import Attempt
from tests.ui.conftest import keep_picture, page  # noqa: F401 (a fixture)

OWNERS = [f"user{n % 20}@example.org;{MARKER}{n % 7}" for n in range(60)]
RECORDS = table(OWNERS, at=[datetime(2026, 3, 1 + n % 10, tzinfo=UTC) for n in range(60)])


@pytest.fixture
def shipped(airflow, tmp_path, monkeypatch):
    monkeypatch.setenv("BOUNDING_INPUT", str(write(tmp_path / "in.parquet", RECORDS)))
    monkeypatch.setenv("BOUNDING_OUTPUT", str(tmp_path / "dataset"))
    return airflow.shipped


@pytest.mark.slow
def test_withdrawals(airflow, shipped, tmp_path):
    def withdraw(*ids, **conf):
        (tmp_path / "users.csv").write_text("\n".join(["user_id", *ids]))
        return airflow.run(dag, {"users": str(tmp_path / "users.csv"), **conf})

    Attempt(tmp_path, RECORDS, capacity=9).complete()
    dag = shipped("withdraw_from_dataset")
    text = page_of(withdraw("user1@example.org", "USER1@example.org", "U <user1@example.org>", "nobody"))
    assert "Withdrawn: version 2 is published, without 3 records Newly opted out: 2 users." in text
    assert "Closed for training, as they held them: version 1. Left to delete: version 1." in text
    assert "1 id matched no published record: row 4 of the users" in text
    assert "1 closed" in text
    assert "or run contribution-bounding prune --withdrawn --yes ." in text
    again = page_of(withdraw("nobody"))
    assert "Nothing matched, so nothing was withdrawn" in again
    assert "row 1 of the users" in again
    assert "Left to delete: no version." in page_of(withdraw("user1@example.org", delete=True))
    assert "unknown keys: record" in withdraw("user2@example.org", record="/records.csv").message
    with pytest.raises(ParamValidationError, match="Give the path or URI of a file, and never an id"):
        dag.params.get_param("users").resolve("ana@example.org")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("conf", "expected"),
    [
        (
            {"owner_pattern": "nothing"},
            ["owner_pattern matches nothing", 'Correct "Owner pattern" in the trigger form of a new'],
        ),
        ({"aliases": "/absent.csv"}, ['/absent.csv does not exist. Check the path. Correct "Aliases" in']),
        ({"aliases": MARKER.replace("@", "")}, ["aliases names no file that exists", 'Correct "Aliases" in']),
        ({"owner_pattern": r"user\d+@example\.org"}, ["leaves 60 of 60 records with", 'Correct "Owner pattern" in']),
        ({"owner_separator": [";", "."]}, ["owner_separator '.'", 'Correct "Owner separators" in']),
        (
            {"owner_pattern": rf"user\d+@example\.org|{MARKER}\d"},
            ["owner_pattern holds a mail address", 'Correct "Owner pattern" in'],
        ),
    ],
)
def test_mistakes_in_the_form(airflow, shipped, conf, expected):
    text = page_of(airflow.run(shipped("bound_contributions"), {"capacity": 4} | conf))
    assert [part for part in expected if part not in text] == []
    assert "clear the run" not in text
    assert '"Capacity"' not in text


@pytest.mark.slow
@pytest.mark.parametrize("error", ["AirflowSkipException", "AirflowFailException"])
def test_a_gate_before_publication_that_stays_shut(airflow, tmp_path, error):
    source = write(tmp_path / "in.parquet", RECORDS)
    body = f"""
        group = contribution_bounding_group(source="{source}", destination="{tmp_path}/dataset", capacity=2)
        def reject():
            raise {error}
        group.get_child_by_label("check") >> task(reject)() >> group.get_child_by_label("publish")
    """
    run = airflow.run(airflow.dag(body))
    assert "Not published: Airflow did not run" in page_of(run)
    assert "staging" not in page_of(run)
    assert airflow.staged() == []
    assert 'http-equiv="refresh"' in render_page(run.reports, "it may yet be cleared")

    with closing(sqlite3.connect(Path(os.environ["AIRFLOW_HOME"]) / "airflow.db")) as database, database:
        for step, state in (("check", "failed"), ("publish", "skipped")):  # as marking a run as failed leaves them
            query = "UPDATE task_instance SET state = ? WHERE dag_id = ? AND task_id LIKE ?"
            database.execute(query, (state, run.dag.dag_id, f"%.{step}"))
    assert "This run was stopped, and nothing was published" in page_of(run)


@pytest.mark.slow
def test_records_in_place_of_a_source(airflow, tmp_path):
    body = f"""
        records = task(lambda: [{{"owners": "ana"}}], task_id="records")()  # Airflow stores it, so not MARKER
        ContributionBoundingOperator(task_id="bound", source=records, destination="{tmp_path}", capacity=1)
    """
    assert "write a file, and return its path. If it returned the records, they are now in" in page_of(
        airflow.run(airflow.dag(body))
    )


@pytest.mark.slow
def test_the_window_of_a_partition_and_of_a_schedule_without_intervals(airflow, tmp_path, monkeypatch):
    def run_on(key):
        monkeypatch.setattr("contribution_bounding.operators.runs.partition_of", lambda run: (key, None))
        return airflow.run(dag, logical_date=datetime(2026, 6, 1, tzinfo=UTC) if key is None else None)

    source = write(tmp_path / "in.parquet", RECORDS)
    dag = airflow.group(source=source, destination=tmp_path / "dataset", capacity=9, mode="append", time_column="at")
    monkeypatch.setattr("contribution_bounding.operators.extract.is_scheduled", lambda context: True)
    text = page_of(run_on("2026-03-02"))
    assert manifests(tmp_path / "dataset")[0]["records"] == 6
    assert "Users in this run's extract: 8, of whom 0 full, 0 with no new record" in text
    assert "reads all history" not in text
    assert "whose key is no period in UTC" in page_of(run_on(MARKER))
    assert "reads all history. To read one interval, use schedule=CronDataIntervalTimetable" in page_of(run_on(None))
    ignored = page_of(airflow.run(dag, {"window_start": "2026-03-01"}))
    assert "conf has window_start, but the DAG does not pass it on" in ignored
    assert "Version 2 is the latest" in words(page_of_datasets(dag.dag_id))
    assert page_of_datasets("absent") is None


@pytest.mark.parametrize(
    ("key", "start", "end"),
    [
        ("2026-03-09T23", "2026-03-09T23", "2026-03-10T00"),
        ("2026-03-09", "2026-03-09T00", "2026-03-10T00"),
        ("2026-03-09 (W11)", "2026-03-09T00", "2026-03-16T00"),
        ("2026-12", "2026-12-01T00", "2027-01-01T00"),
        ("2026-Q4", "2026-10-01T00", "2027-01-01T00"),
        ("2026", "2026-01-01T00", "2027-01-01T00"),
    ],
)
def test_partition_keys(key, start, end):
    now, first = datetime(2030, 1, 1, tzinfo=UTC), datetime.fromisoformat(f"{start}:00Z")
    window = RunTimes(now, partition_key=key, partition_start=first).window("append")
    assert (window.start, window.end) == (first, datetime.fromisoformat(f"{end}:00Z"))
    assert RunTimes(now, partition_key=key).window("replace").start is None
    assert RunTimes(now, partition_key=key, partition_start=now).partition is None  # as in another time zone


@pytest.mark.parametrize("key", ["2026-03-09T00:00:00", "2026-13", "2026-02-30", "emea", "4711"])
def test_keys_that_name_no_period(key):
    assert RunTimes(datetime(2030, 1, 1, tzinfo=UTC), partition_key=key).partition is None


@pytest.mark.parametrize(
    "arguments",
    [{"capacities": {"{{ params.who }}": 0}}, {"aliases": {"a": "{{ params.who }}"}}, {"exempt": ["{{ x }}"]}],
)
def test_a_template_among_ids_is_refused(arguments):
    with pytest.raises(BoundingError, match="holds a template, which is not rendered"):
        ContributionBoundingOperator(task_id="t", source="a", destination="b", capacity=1, **arguments)


def test_an_id_in_place_of_a_file_and_the_note_in_the_folder(tmp_path, capsys):
    Attempt(tmp_path, RECORDS, capacity=1).complete()
    assert "Do not load the whole folder" in (tmp_path / "dataset/_README.txt").read_text()
    assert main(["lookup", str(tmp_path / "dataset"), "--users", "user4711"]) == 2
    said = capsys.readouterr().err
    assert "Ids go in a file" in said
    assert "4711" not in said


@pytest.mark.slow
@pytest.mark.parametrize(("theme", "background"), [("light", "rgb(255, 255, 255)"), ("dark", "rgb(11, 17, 32)")])
def test_the_page_of_a_dataset_in_a_browser_and_on_a_phone(page, tmp_path, theme, background):  # noqa: F811
    for day, capacity in enumerate((1, 2, 3), 1):
        Attempt(tmp_path, RECORDS, capacity=capacity, day=day).complete()
    command("withdraw", tmp_path / "dataset", users=["user1@example.org"])
    command("prune", tmp_path / "dataset", "--keep=3", "--yes")
    html = render_datasets([read_place(str(tmp_path / name))[0] for name in ("dataset", "moved")], "dag")
    text = words(html)
    for expected in (
        "Version 4 is the latest, and is open",
        "users withdrawn 1",
        "Budget spent: nothing",
        "1 deleted",
        "3 closed",
        "cannot read the dataset",
    ):
        assert expected in text
    page.emulate_media(color_scheme=theme)
    page.set_content(html)
    assert page.evaluate("getComputedStyle(document.body).backgroundColor") == background
    assert page.locator("svg").count() == 3
    keep_picture(page, f"dataset-{theme}")
    page.set_viewport_size({"width": 375, "height": 1500})
    heights = page.locator("svg text:visible").evaluate_all(
        "all => all.map(text => text.getBoundingClientRect().height)"
    )
    assert min(heights) >= 10
    assert page.evaluate("document.documentElement.scrollWidth") <= 375
    if folder := os.environ.get("SCREENSHOTS"):
        page.screenshot(path=Path(folder) / f"dataset-{theme}-phone.png")


def test_a_template_in_a_frame_of_ids_is_refused():
    frame = pd.DataFrame({"user_id": ["{{ params.who }}"], "capacity": [0]})
    with pytest.raises(BoundingError, match="holds a template"):
        ContributionBoundingOperator(task_id="t", source="a", destination="b", capacity=1, capacities=frame)
