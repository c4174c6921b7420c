"""Retries and clears in any order, with the real steps and no Airflow."""

from dataclasses import dataclass, field
from datetime import UTC, datetime

import pytest

from contribution_bounding import BoundingError
from contribution_bounding.core.dataset import Dataset
from contribution_bounding.core.documents import Publisher, to_json
from contribution_bounding.core.errors import TransientError
from contribution_bounding.core.storage import locate
from contribution_bounding.options import Options
from contribution_bounding.pipeline.bound import BoundRequest, bound
from contribution_bounding.pipeline.chain import Chain
from contribution_bounding.pipeline.check import CheckRequest, check
from contribution_bounding.pipeline.extract import ExtractRequest, extract
from contribution_bounding.pipeline.publish import PublishRequest, publish
from contribution_bounding.pipeline.staging import Staging
from contribution_bounding.pipeline.target import Target
from contribution_bounding.results.reports import STEPS
from contribution_bounding.results.steps import read_result
from contribution_bounding.times import RunTimes
from tests.support.helpers import manifests, read_version, table, write
from tests.support.pipeline import LOCAL

OPTIONS, TIMES = Options.parse(capacity=1), RunTimes(datetime(2026, 1, 1, tzinfo=UTC))


class Tasks:
    """One run. It keeps what each task returned, as XCom does."""

    def __init__(self, folder, run_id="run", mode="replace"):
        self.source, self.dataset, self.mode = locate(folder / "in.parquet"), locate(folder / "dataset"), mode
        self.staging = Staging(locate(folder / "staging"), Publisher.of("dag", run_id, "publish"))
        self.returned, self.worked, self.is_torn_down = {}, [], False
        self.disk_mark = self.staging.mark_disk()

    def run(self, *names):
        chain = Chain(self.staging, lambda: self.dataset, self.mode, locate, lambda: self.is_torn_down, self.disk_mark)
        for name in names:
            self.returned[name] = to_json(result := chain.run(Task(name, self)))
        return result

    def tear_down(self):
        self.staging.remove()
        self.is_torn_down, self.worked = True, []


@dataclass
class Task:
    name: str
    tasks: Tasks = field(repr=False)

    @property
    def step(self):
        return self.name

    def previous(self):
        return Task(STEPS[STEPS.index(self.name) - 1], self.tasks) if self.name != "extract" else None

    def received(self):
        returned = self.previous() and self.tasks.returned.get(self.previous().name)
        return returned and read_result(returned)

    def run_on(self, before):
        tasks = self.tasks
        tasks.worked.append(self.name)
        base = Target(Dataset(tasks.dataset), tasks.mode, TIMES.of_run)
        if self.name == "publish":
            return publish(PublishRequest(before, Dataset(tasks.dataset), tasks.staging.run, TIMES, locate), LOCAL)
        if self.name == "check":
            return check(CheckRequest(locate(before.uri), OPTIONS, before, target=base), LOCAL)
        file = tasks.staging.file(f"{self.name}.parquet", tasks.dataset)
        if self.name == "bound":
            return bound(BoundRequest(locate(before.uri), OPTIONS, file, target=base, before=before), LOCAL)
        return extract(ExtractRequest(tasks.source, file, OPTIONS, TIMES.window(tasks.mode)), LOCAL)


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


def test_a_run_that_loses_every_race_leaves_it_to_a_retry(tasks, tmp_path, monkeypatch):
    slow, real = Tasks(tmp_path, "slow", "append"), Task.run_on
    slow.run("extract", "bound")

    def overtaken(task, before):
        if task.tasks is slow and task.name == "check":
            write(tmp_path / "in.parquet", table([name := f"other{len(slow.worked)}"], [100 + len(slow.worked)]))
            Tasks(tmp_path, name, "append").run(*STEPS)
        return real(task, before)

    monkeypatch.setattr(Task, "run_on", overtaken)
    with pytest.raises(TransientError, match="4 times in a row"):
        slow.run("check")
    monkeypatch.undo()
    assert slow.run("check", "publish").version == 5


def test_a_worker_with_another_disk_is_refused_before_it_extracts(tasks, tmp_path):
    assert Tasks(tmp_path, "another run").disk_mark == tasks.disk_mark
    tasks.staging = Staging(locate(tmp_path / "another disk"), tasks.staging.run)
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
