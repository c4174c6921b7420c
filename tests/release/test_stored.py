"""Datasets that the release wrote still open and go on, and each order keeps the records that it kept."""

import json
import shutil
import subprocess

import pytest

from contribution_bounding import BoundingError
from contribution_bounding.cli import main
from contribution_bounding.tables.storage import locate
from tests.release import facts, stories
from tests.release.releases import HERE, RELEASES
from tests.support.helpers import ORDERS, need_trainer, read_version, table
from tests.support.pipeline import Attempt

SELECTIONS = [f"{name}, {order}" for name in stories.selection_inputs() for order in ORDERS]
OPEN = """
import sys, bounded_training
print(sorted(bounded_training.open_version(sys.argv[1]).to_arrow()["record_id"].to_pylist()))
"""


def as_released(found, released):
    """Without the fields that were added since."""
    return {key: as_released(found[key], item) for key, item in released.items()} if type(released) is dict else found


@pytest.fixture(params=RELEASES)
def release(request):
    return request.param


@pytest.fixture
def stored(release, tmp_path):
    return lambda name: shutil.copytree(HERE / release / "datasets" / name, tmp_path / name)


@pytest.fixture
def published(release):
    return json.loads((HERE / release / "expected/datasets.json").read_text())


@pytest.mark.parametrize("case", SELECTIONS)
def test_each_order_keeps_the_same_records(release, case):
    released = json.loads((HERE / release / "expected/selections.json").read_text())[case]
    assert as_released(stories.select(*case.split(", ")), released) == released


@pytest.mark.parametrize("name", stories.RUNS)
def test_every_stored_version_verifies(name, stored, published):
    dataset = stored(name)
    for released in published[name][:-1]:
        code, found = facts.call(main, f"check {dataset} --dataset-version {released['version']}")
        assert (code, found["records"], found["max_contribution"]) == (0, len(released["ids"]), 3)


@pytest.mark.slow
@pytest.mark.parametrize("name", stories.RUNS)
def test_a_further_run_publishes_what_the_release_would(name, stored, published, airflow):
    dataset, released = stored(name), published[name][-1]
    assert as_released(stories.make_run(airflow, dataset, released["version"]), released) == released
    assert main(["check", str(dataset)]) == 0


@pytest.mark.slow
@pytest.mark.parametrize("name", stories.RUNS)
def test_the_latest_stored_version_opens_for_training(name, stored, published):
    printed = subprocess.check_output([need_trainer().with_name("python"), "-c", OPEN, stored(name)])
    assert json.loads(printed) == published[name][-2]["ids"]


@pytest.mark.slow
def test_stored_withdrawals_and_a_stored_budget_bind_the_trainer(stored, published, tmp_path):
    def trainer(line):
        command = [need_trainer(), *line.split(), "--json"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
        return done.stderr if done.returncode else json.loads(done.stdout)["composed_epsilon"]

    train = "--output models --sample-rate 0.1 --steps 5 --epsilon"
    assert "has withdrawn records" in trainer(f"train {stored('append')} --dataset-version 1 {train} 1")
    assert "past its total of 2.1" in trainer(f"train {stored('spent')} {train} 2")
    assert [trainer("spent spent"), trainer(f"train spent {train} 0.3")] == published["composed_epsilon"]


@pytest.mark.parametrize("release", ["d51de4b"])
def test_spellings_that_now_merge_get_no_fresh_capacity_and_are_not_taken_for_a_change(stored, tmp_path):
    def attempt(owners):
        records = table(owners, cc=["\\N"] * len(owners))
        return Attempt(tmp_path, records, root=root, mode="append", capacity=2, owner_columns=["owners", "cc"])

    root = locate(stored("spelt"))
    manifest = attempt([*stories.SPELT, "Roy A", "Wu C", "Oz E; Li B"]).complete()
    assert (manifest["summary"]["records_seen_before"], manifest["matching_version"]) == (4, 2)
    assert read_version(root.path, manifest)["record_id"].to_pylist() == [0, 1, 2, 3, 5, 6]
    with pytest.raises(BoundingError, match="other owners"):
        attempt(["Roy A; Ng F"]).bound()
