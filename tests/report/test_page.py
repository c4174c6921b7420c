"""What the report says, for runs that really ran."""

import html
import json
import re
import sys

import pytest

from contribution_bounding.cli import main
from contribution_bounding.report.page import render_page
from contribution_bounding.results.reports import Report
from tests.support.helpers import MARKER, table, write
from tests.support.pipeline import Attempt

RECORDS = table([["a", MARKER]] * 8 + [["b"]], text=[MARKER] * 9)
MARKUP = "<script>alert('x')"


def words(page):
    assert MARKER not in page
    assert not re.search(r"<script|https?:|\b(src|href)=|@import|url\(", page)
    return " ".join(html.unescape(re.sub(r"<style>.*</style>|<[^>]*>", " ", page, flags=re.DOTALL)).split())


def page_of(run):
    return words(render_page(run.reports, run.run_id))


@pytest.fixture
def source(tmp_path):
    return write(tmp_path / "in.parquet", RECORDS)


def test_the_command_writes_the_page_and_names_stay_text(tmp_path):
    source = write(tmp_path / f"{MARKUP}.parquet", RECORDS.rename_columns(["record_id", MARKUP, "text"]))
    common = ["--capacity", "2", "--owner-column", MARKUP, "--report", str(page := tmp_path / "page.html")]
    assert main(["bound", str(source), "--output", str(tmp_path / "out.csv"), "--order", "optimal", *common]) == 0
    text = words(page.read_text())
    for expected in (
        "kept 3 33.3% of 9, proven optimal",
        f"Written to {tmp_path}/out.csv",
        "Checks Not run",
        "cap 2",
        f"owner_columns {MARKUP}",
        "The 2 busiest owners are on 6 of the 6 dropped records. If they were exempt, about 9 would be kept",
    ):
        assert expected in text
    assert main(["check", str(source), *common]) == 1
    assert "1 of 3 failed" in words(page.read_text())


def test_the_pages_of_an_empty_input_and_of_a_published_version(tmp_path):
    report = ["--report", str(page := tmp_path / "page.html")]
    empty = write(tmp_path / "empty.parquet", RECORDS.slice(0, 0))
    assert (
        main(["bound", str(empty), "--output", str(tmp_path / "out.csv"), "--capacity=1", "--order=optimal", *report])
        == 0
    )
    assert "kept 0 The extract is empty Most" in words(page.read_text())
    Attempt(tmp_path, RECORDS, capacity=2, capacities={MARKER: 1}, mode="append").complete()
    assert main(["check", str(tmp_path / "dataset"), *report]) == 0
    assert "Version 1 is published" in words(page.read_text())


def test_a_run_in_progress_refreshes_itself_and_says_what_is_pending():
    reports = [Report(task_id="g.extract", step="extract", chain="g.publish", outcome="pending")]
    page = render_page(reports, "run", is_running=True)
    assert ('http-equiv="refresh"' in page, 'http-equiv="refresh"' in render_page(reports, "run")) == (True, False)
    assert "Checks Pending Records kept Pending Published Pending" in words(page)


@pytest.mark.slow
class TestRuns:
    def test_a_first_run_has_no_chart_of_one_bar_and_shows_its_warnings(self, airflow, source, tmp_path):
        few = {"type": "expect_table_row_count_to_equal", "kwargs": {"value": {"$PARAMETER": "n"}, "severity": "info"}}
        (tmp_path / "suite.json").write_text(json.dumps({"name": "mine", "expectations": [few]}))
        own = {"expectations": tmp_path / "suite.json", "suite_parameters": {"n": 9}}
        text = page_of(
            airflow.run(airflow.group(source=source, destination=tmp_path / "out", capacity=2, order="optimal", **own))
        )
        assert "is published, and nobody is over their capacity Warning. Failed: Own expectation 1" in text
        assert [title for title in ("per user", "per round", "in each version") if title in text] == ["per user"]

    def test_a_good_run_and_its_history(self, airflow, source, tmp_path):
        dag = airflow.group(source=source, destination=tmp_path / "out", capacity=2)
        airflow.run(dag)
        text = page_of(airflow.run(dag))
        assert (text.count("is published"), airflow.staged()) == (1, [])
        for expected in (
            "Version 2 is published",
            "All 6 passed",
            "2 from 8",
            "2 (this one)",
            "Records in each version",
            f"Version 2 is at {tmp_path}/out/versions/",
            "It is ready for training.",
        ):
            assert expected in text

    @pytest.mark.parametrize(
        ("options", "expected"),
        [
            (
                {"min_share_kept": 0.9},
                ["Failed check: At least 90%", "lower min_share_kept", "clear the run", "33.3% of 9"],
            ),
            ({"owner_columns": MARKUP}, ["bound failed", f"has no column '{MARKUP}'", "This is not retried"]),
            ({"mode": "append", "capacity": 0}, ["Nothing to publish", "has no room"]),
        ],
    )
    def test_a_run_that_publishes_nothing_says_why(self, airflow, source, tmp_path, options, expected):
        text = page_of(
            airflow.run(airflow.group(**{"source": source, "destination": tmp_path / "out", "capacity": 2} | options))
        )
        assert [part for part in expected if part not in text] == []

    def test_a_task_that_dies_without_a_word(self, airflow, source, tmp_path, monkeypatch):
        monkeypatch.setattr("contribution_bounding.pipeline.check.check", lambda *given: sys.exit(9))
        text = page_of(airflow.run(airflow.group(source=source, destination=tmp_path / "out", capacity=2)))
        assert "check stopped without a report" in text
        assert "33.3% of 9" in text

    def test_mapped_and_hand_chained_operators(self, airflow, source, tmp_path):
        body = f"""
            each = [{{"capacity": n, "destination": "{tmp_path}/" + str(n)}} for n in (1, 2)]
            mapped = ContributionBoundingOperator.partial(task_id="bound", source="{source}").expand_kwargs(each)
            CheckContributionBoundsOperator.partial(task_id="check").expand(source=mapped.output)
        """
        text = page_of(airflow.run(airflow.dag(body)))
        assert re.findall(r"(\w+ \[\d\]): Nobody is over .*? kept (\d)", text) == [
            ("check [0]", "2"),
            ("check [1]", "3"),
        ]

    def test_a_run_without_the_operators(self, airflow):
        assert "No contribution bounding in this run" in page_of(
            airflow.run(airflow.dag("task(lambda: 1, task_id='t')()"))
        )
