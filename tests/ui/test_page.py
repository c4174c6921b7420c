"""What the report says, for runs that really ran."""

import html
import os
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from contribution_bounding.cli import main
from contribution_bounding.report.page import render_page
from tests.support.helpers import MARKER, PROJECT, table, write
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
    source = write(tmp_path / f"{MARKUP}.parquet", RECORDS.rename_columns({"owners": MARKUP}))
    common = ["--capacity", "2", "--owner-column", MARKUP, "--report", str(page := tmp_path / "page.html")]
    assert main(["bound", str(source), "--output", str(tmp_path / "out.csv"), "--order", "optimal", *common]) == 0
    text = words(page.read_text())
    for expected in ("3 of 9 · 33.3%", "Proven optimal", "Checks Not run", "cap 2", f"owner_columns {MARKUP}"):
        assert expected in text
    assert main(["check", str(source), *common]) == 1
    assert "1 of 3 failed" in words(page.read_text())


def test_the_pages_of_an_empty_input_and_of_a_published_version(tmp_path):
    report = ["--report", str(page := tmp_path / "page.html")]
    empty = write(tmp_path / "empty.parquet", RECORDS.slice(0, 0))
    assert main(["bound", str(empty), "--output", str(tmp_path / "out.csv"), "--capacity", "1", *report]) == 0
    assert "0 of 0" in words(page.read_text())
    Attempt(tmp_path, RECORDS, capacity=2, capacities={MARKER: 1}, mode="append").complete()
    assert main(["check", str(tmp_path / "dataset"), *report]) == 0
    assert "Version 1 is published" in words(page.read_text())


@pytest.mark.slow
class TestRuns:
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
            "Records kept per round",
        ):
            assert expected in text

    @pytest.mark.parametrize(
        ("options", "expected"),
        [
            ({"min_share_kept": 0.9}, ["A check failed, so nothing was published", "✗ failed At least 90%", "3 of 9"]),
            ({"owner_columns": MARKUP}, ["bound failed", f"has no column '{MARKUP}'", "Retrying will not help"]),
            ({"mode": "append", "capacity": 0}, ["Nothing to publish", "has no room"]),
        ],
    )
    def test_a_run_that_publishes_nothing_says_why(self, airflow, source, tmp_path, options, expected):
        text = page_of(
            airflow.run(airflow.group(**{"source": source, "destination": tmp_path / "out", "capacity": 2} | options))
        )
        assert [part for part in expected if part not in text] == []

    def test_a_task_that_dies_without_a_word(self, airflow, source, tmp_path, monkeypatch):
        monkeypatch.setattr("contribution_bounding.steps.check.check_bounded", lambda request: sys.exit(9))
        text = page_of(airflow.run(airflow.group(source=source, destination=tmp_path / "out", capacity=2)))
        assert "check stopped without a report" in text
        assert "3 of 9" in text

    def test_mapped_and_hand_chained_operators(self, airflow, source, tmp_path):
        body = f"""
            each = [{{"capacity": n, "destination": "{tmp_path}/" + str(n)}} for n in (1, 2)]
            mapped = ContributionBoundingOperator.partial(task_id="bound", source="{source}").expand_kwargs(each)
            CheckContributionBoundsOperator.partial(task_id="check").expand(source=mapped.output)
        """
        text = page_of(airflow.run(airflow.dag(body)))
        assert re.findall(r"(\w+ \[\d\]): Nobody is over .*? (\d of 9)", text) == [
            ("check [0]", "2 of 9"),
            ("check [1]", "3 of 9"),
        ]

    def test_a_run_without_the_operators(self, airflow):
        assert "No contribution bounding in this run" in page_of(
            airflow.run(airflow.dag("task(lambda: 1, task_id='t')()"))
        )


@pytest.mark.slow
@pytest.mark.parametrize("form", ["installed", "mounted", "both"])
def test_the_plugin_loads_once_with_no_error_and_nothing_heavy(tmp_path, form):
    environment = os.environ | {"AIRFLOW__CORE__PLUGINS_FOLDER": str(tmp_path / "plugins")}
    if form != "installed":
        shutil.copytree(PROJECT / "plugins", tmp_path / "plugins", ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "packages").mkdir()  # everything that is installed, except this package
    for package in Path(sysconfig.get_path("purelib")).iterdir():
        if "contribution_bounding" not in package.name:
            (tmp_path / "packages" / package.name).symlink_to(package)
    program = f"""
import sys, warnings
if {form == "mounted"}:
    sys.path.append({str(tmp_path / "packages")!r})
from airflow import plugins_manager, settings
settings.prepare_syspath_for_config_and_plugins()
warnings.filterwarnings("error", module="contribution_bounding")
names = [plugin["name"] for plugin in plugins_manager.get_plugin_info()]
import contribution_bounding.operators as operators
heavy = {{"numba", "pandas", "pyspark", "great_expectations"}} & set(sys.modules)
is_mounted = {str(tmp_path)!r} in operators.__file__
print(names.count("contribution_bounding"), plugins_manager.get_import_errors(), heavy, is_mounted)
"""
    output = subprocess.check_output(
        [sys.executable, "-Sc" if form == "mounted" else "-c", program], env=environment, text=True, cwd=tmp_path
    )
    assert output.splitlines()[-1] == f"1 {{}} set() {form == 'mounted'}"
