"""Retries and clears in any order, with the group's real tasks and no scheduler."""

import os
import time
from datetime import UTC, datetime
from types import SimpleNamespace
from unittest import mock

import pytest

from contribution_bounding import BoundingError
from contribution_bounding.compat import DAG, IS_AIRFLOW_2, BaseOperator
from contribution_bounding.core.documents import Publisher, to_json
from contribution_bounding.core.errors import TransientError
from contribution_bounding.core.storage import locate
from contribution_bounding.operators import contribution_bounding_group, runs
from contribution_bounding.operators.base import BoundingOperator
from contribution_bounding.operators.step_call import StepCall
from contribution_bounding.pipeline.staging import Staging
from contribution_bounding.results.steps import read_result
from tests.pipeline.test_requests import command
from tests.support.helpers import manifests, read_version, table, write

STEPS = ("extract", "bound", "check", "publish")
RUN = StepCall.run


class Tasks:
    """One run. It keeps what each task returned, as XCom does."""

    def __init__(self, folder, run_id="run", mode="replace", approved_after=None, **more):
        with DAG("dag", schedule=None) as self.dag:
            places = {"source": "in.parquet", "destination": "dataset", "staging": "staging"}
            arguments = {name: str(folder / path) for name, path in places.items()}
            contribution_bounding_group(**arguments, capacity=1, mode=mode, prefix_group_id=False, **more)
            if approved_after:
                before, after = map(self.dag.get_task, STEPS[STEPS.index(approved_after) :][:2])
                before >> BaseOperator(task_id="ask") >> BaseOperator(task_id="approve") >> after
        self.returned, self.worked, self.reports, self.is_torn_down = {}, [], [], False
        self.context = {
            "ti": SimpleNamespace(
                dag_id="dag", run_id=run_id, map_index=-1, xcom_push=lambda *given: self.reports.append(given)
            ),
            "outlet_events": mock.MagicMock(),
            "dag_run": SimpleNamespace(run_type="manual"),
            "tasks": self,
        }
        self.staging = self.dag.get_task("extract").find_group(self.context).staging
        self.returned["prepare_staging"] = self.dag.get_task("prepare_staging").run_task(self.context)

    def run(self, *names):
        for name in names:
            task = self.dag.get_task(name).prepare_for_execution()
            task.render_template_fields(self.context)
            self.returned[name] = task.run_task(self.context)
        return read_result(self.returned[name])

    def tear_down(self):
        self.dag.get_task("remove_staging").run_task(self.context)
        self.is_torn_down, self.worked = True, []


@pytest.fixture(autouse=True)
def scheduler(monkeypatch):
    """What the tasks would ask Airflow for comes from `Tasks`."""

    def render(task, context):
        if previous := task.pipeline["previous"]:
            task.source = context["tasks"].returned.get(previous)

    def render_earlier(task, arguments, context):
        if arguments.source is not None and not isinstance(arguments.source, str):
            arguments.source = context["tasks"].returned.get(arguments.source.operator.task_id)

    def run(call):
        call.context["tasks"].worked.append(call.step)
        return RUN(call)

    monkeypatch.setattr(BoundingOperator, "render_template_fields", render)
    monkeypatch.setattr(BoundingOperator, "render_template", render_earlier)
    monkeypatch.setattr(StepCall, "run", run)
    monkeypatch.setattr(runs, "run_times", lambda run: (datetime(2026, 1, 1, tzinfo=UTC),))
    monkeypatch.setattr(runs, "has_finished", lambda context, task_id: context["tasks"].is_torn_down)
    monkeypatch.setattr(runs, "returned_by", lambda context, task_id: context["tasks"].returned[task_id])


@pytest.fixture
def tasks(tmp_path):
    write(tmp_path / "in.parquet", table(["a", "a", "b"]))
    return Tasks(tmp_path)


def test_each_step_works_once_and_its_result_survives_json(tasks):
    published = tasks.run(*STEPS)
    assert (tasks.worked, published.version, published.records) == (list(STEPS), 1, 2)
    kinds = [type(read_result(tasks.returned[name])).__name__ for name in STEPS]
    assert kinds == ["Extracted", "Bounded", "Checked", "Published"]
    assert read_result(tasks.returned["publish"]) == published


@pytest.mark.parametrize("name", STEPS)
def test_once_a_run_has_published_each_step_only_reports_that_version(tasks, name):
    published = tasks.run(*STEPS)
    tasks.tear_down()
    assert (tasks.run(name), tasks.worked) == (published, [])


def test_a_step_whose_input_is_gone_does_the_earlier_ones_again_and_leaves_no_staging(tasks, tmp_path):
    tasks.run("extract", "bound", "check")
    tasks.tear_down()
    write(tmp_path / "in.parquet", table(["x"]))
    tasks.run("publish")
    assert (tasks.worked, tasks.staging.folder.exists()) == (list(STEPS), False)
    assert read_version(tmp_path / "dataset", manifests(tmp_path / "dataset")[0])["owners"].to_pylist() == ["x"]


@pytest.mark.parametrize("overtaken_before", [2, 3])
def test_the_loser_of_a_race_bounds_again_and_extracts_only_once(tasks, tmp_path, overtaken_before):
    slow, fast = (Tasks(tmp_path, name, "append") for name in ("slow", "fast"))
    slow.run(*STEPS[:overtaken_before])
    write(tmp_path / "in.parquet", table(["a"], [7]))
    fast.run(*STEPS)
    assert (slow.run(*STEPS[overtaken_before:]).version, slow.worked.count("extract")) == (2, 1)
    assert read_version(tmp_path / "dataset", manifests(tmp_path / "dataset")[1])["record_id"].to_pylist() == [7, 2]


@pytest.mark.parametrize("overtaken_before", [1, 2, 3])
def test_an_update_that_is_overtaken_reads_its_source_again(tasks, tmp_path, overtaken_before):
    def start(name, text):
        write(tmp_path / "in.parquet", table(["a"], [7], at=["2025-12-31"], text=[text]))
        return Tasks(tmp_path, name, "append", on_changed="update", time_column="at", window_start="2025-12-31")

    (slow := start("slow", "older")).run(*STEPS[:overtaken_before])
    start("fast", "newer").run(*STEPS)
    assert slow.run(*STEPS[overtaken_before:]).version == 2
    assert read_version(tmp_path / "dataset", manifests(tmp_path / "dataset")[1])["text"].to_pylist() == ["newer"]


def test_a_run_that_loses_every_race_leaves_it_to_a_retry(tasks, tmp_path):
    slow, real = Tasks(tmp_path, "slow", "append"), StepCall.run
    slow.run("extract", "bound")

    def overtaken(call):
        if call.context["tasks"] is slow and call.step == "check":
            write(tmp_path / "in.parquet", table([name := f"other{len(slow.worked)}"], [100 + len(slow.worked)]))
            Tasks(tmp_path, name, "append").run(*STEPS)
        return real(call)

    with (
        mock.patch.object(StepCall, "run", overtaken),
        pytest.raises(TransientError, match="4 times in a row"),
    ):
        slow.run("check")
    assert slow.run("check", "publish").version == 5


def test_a_worker_with_another_disk_is_refused_before_it_extracts(tasks, tmp_path):
    assert Tasks(tmp_path, "another run").returned["prepare_staging"] == tasks.returned["prepare_staging"]
    tasks.dag.get_task("extract").pipeline["staging"] = str(tmp_path / "another disk")
    with pytest.raises(BoundingError, match="Set staging to a URI"):
        tasks.run("extract")
    assert (tasks.worked, (tmp_path / "another disk").exists()) == ([], False)


def test_a_mode_that_could_never_be_published_is_refused_before_extraction(tasks, tmp_path):
    tasks.run(*STEPS)
    later = Tasks(tmp_path, "later", "append")
    with pytest.raises(BoundingError, match="cannot switch"):
        later.run("extract")
    assert later.worked == []


def test_staging_is_private_is_not_chosen_by_a_run_id_and_is_never_inside_the_dataset(tmp_path):
    staging = Staging(locate(tmp_path / "staging"), Publisher.of("dag", "../../elsewhere", "publish"))
    assert staging.file("a", locate(tmp_path / "dataset")).parent.parent == staging.root
    assert [folder.stat().st_mode & 0o777 for folder in (tmp_path / "staging").glob("run-*")] == [0o700]
    with pytest.raises(BoundingError, match="must not be inside destination"):
        staging.file("a", locate(tmp_path))


def test_another_author_s_result_needs_only_a_uri():
    assert to_json(read_result({"uri": "/x", "window": "7d", "summary": 3})) == to_json(read_result({"uri": "/x"}))
    with pytest.raises(BoundingError, match="not a whole result"):
        read_result({"uri": "/x", "ledger_sha256": None})


def test_a_publisher_that_dies_after_its_commit_prunes_in_its_retry(tasks, tmp_path):
    tasks.run(*STEPS)
    later = Tasks(tmp_path, "later")
    later.dag.get_task("publish").keep_versions = 1
    killed = mock.patch("contribution_bounding.pipeline.publish._finish", side_effect=ConnectionError)
    with killed, pytest.raises(ConnectionError):
        later.run(*STEPS)
    published = later.run("publish")
    assert list(map(str, tmp_path.glob("dataset/versions/*"))) == [published.uri]


def test_a_later_teardown_removes_stale_staging_and_the_stale_run_can_still_finish(tasks, tmp_path):
    stale, recent = Tasks(tmp_path, "stale"), Tasks(tmp_path, "recent")
    for other in (stale, recent):
        other.run("extract")
    foreign = write(tmp_path / "staging/run-of-my-own/notes.parquet", table(["a"]))
    for file in (foreign, *tmp_path.glob(f"staging/{stale.staging.folder.name}/**/*")):
        os.utime(file, (time.time() - 25 * 3600,) * 2)
    tasks.tear_down()
    assert not stale.staging.folder.exists()
    assert recent.staging.folder.exists()
    assert foreign.exists()
    assert stale.run("bound", "check", "publish").records == 2


def test_a_withdrawal_between_bounding_and_the_check_makes_the_run_bound_again(tasks, tmp_path):
    Tasks(tmp_path, "first").run(*STEPS)
    tasks.run("extract", "bound")
    (owner, *_), *_ = read_version(tmp_path / "dataset", manifests(tmp_path / "dataset")[0])["owners"].to_pylist()
    command("withdraw", tmp_path / "dataset", users=[owner])
    assert tasks.run("check", "publish").version == 3
    assert tasks.worked.count("bound") == 2


@pytest.mark.skipif(IS_AIRFLOW_2, reason="it has no DAG bundles")
def test_a_dataset_inside_a_dag_bundle_is_refused(tmp_path, monkeypatch):
    monkeypatch.setenv("AIRFLOW__DAG_PROCESSOR__DAG_BUNDLE_STORAGE_PATH", str(tmp_path / "bundles"))
    # Git has a checkout for each commit. An S3 bundle is one folder, and the default destination is in it or beside it.
    for folder in ("git/versions/0a1b2c/output", "git/tracking_repo/output", "s3/output", "output"):
        with pytest.raises(BoundingError, match=r"folder of Airflow's DAG bundles.* Set BOUNDING_OUTPUT"):
            Tasks(tmp_path / "bundles" / folder).run("extract")
    write(tmp_path / "bundles-data/in.parquet", table(["a"]))
    assert Tasks(tmp_path / "bundles-data").run(*STEPS).version == 1


def test_a_new_dataset_is_announced_first_or_refused_before_anything_is_extracted(tasks, tmp_path, caplog):
    strict = Tasks(tmp_path, "strict", must_exist="true")
    with pytest.raises(BoundingError, match="must_exist forbids"):
        strict.run("extract")
    assert not list(tmp_path.rglob("records.parquet"))
    caplog.clear()
    tasks.run("extract")
    assert "starts a new dataset" in caplog.messages[0]
