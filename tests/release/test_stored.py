"""Datasets that the release wrote still open and go on, and each order keeps the records that it kept."""

import json
import os
import shutil
import subprocess
import sys
from importlib.metadata import version
from itertools import product

import pytest

from contribution_bounding import BoundingError
from contribution_bounding.cli import main
from contribution_bounding.core.documents import MATCHING_VERSION
from contribution_bounding.core.storage import locate
from tests.pipeline.test_requests import command, open_versions
from tests.release import facts, stories
from tests.release.releases import HERE, RELEASES
from tests.support.helpers import ORDERS, PROJECT, manifests, need_trainer, read_version, table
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
def test_a_further_run_publishes_what_the_release_would(release, name, stored, published, airflow):
    dataset, released = stored(name), published[name][-1]
    found = as_released(stories.make_run(airflow, dataset, released["version"]), released)
    digest, released_digest = found.pop("capacities_sha256"), released.pop("capacities_sha256")
    assert found == released
    assert (digest is None) == (released_digest is None)
    if digest and release in RELEASES[:2]:
        assert digest != released_digest, "Their digest had no salt, and confirmed a guess."
    assert main(["check", str(dataset)]) == 0


@pytest.mark.slow
@pytest.mark.parametrize("name", stories.RUNS)
def test_the_latest_stored_version_opens_for_training(name, stored, published, trainer):
    printed = subprocess.check_output([trainer.python, "-c", OPEN, stored(name)])
    assert json.loads(printed) == published[name][-2]["ids"]


@pytest.mark.slow
def test_stored_withdrawals_and_a_stored_budget_bind_the_trainer(stored, published, trainer, tmp_path):
    def run(line):
        command = [trainer.command, *line.split(), "--json"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
        return done.stderr if done.returncode else json.loads(done.stdout)["composed_epsilon"]

    train = "--output models --sample-rate 0.1 --steps 5 --epsilon"
    assert "records were withdrawn" in run(f"train {stored('append')} --dataset-version 1 {train} 1")
    assert "past its total of 2.1" in run(f"train {stored('spent')} {train} 2")
    assert [run("spent spent"), run(f"train spent {train} 0.3")] == published["composed_epsilon"]


@pytest.mark.parametrize("release", ["2d15830"])
@pytest.mark.parametrize("name", ["ruled", "scored/dataset"])
def test_every_version_of_format_3_that_was_not_erased_verifies(stored, name):
    dataset = stored(name)
    versions = [item["version"] for item in command("versions", dataset) if not item["pruned"]]
    assert versions
    for number in versions:
        found = command("check", dataset, f"--dataset-version={number}")
        assert found["records"] == manifests(dataset)[number - 1]["records"]


@pytest.mark.parametrize("release", ["d51de4b"])
def test_spellings_that_now_merge_get_no_fresh_capacity_and_are_not_taken_for_a_change(stored, tmp_path):
    def attempt(owners):
        records = table(owners, cc=["\\N"] * len(owners))
        return Attempt(tmp_path, records, root=root, mode="append", capacity=2, owner_columns=["owners", "cc"])

    root = locate(stored("spelt"))
    manifest = attempt([*stories.SPELT, "Roy A", "Wu C", "Oz E; Li B"]).complete()
    assert (manifest["summary"]["records_seen_before"], manifest["matching_version"]) == (4, MATCHING_VERSION)
    assert read_version(root.path, manifest)["record_id"].to_pylist() == [0, 1, 2, 3, 5, 6]
    with pytest.raises(BoundingError, match="other owners"):
        attempt(["Roy A; Ng F"]).bound()


@pytest.mark.parametrize("release", ["d51de4b"])
@pytest.mark.parametrize("mode", ["append", "replace"])
class TestOddOwnersOfFormat1:
    def test_sixteen_bytes_are_the_same_user_in_the_next_run(self, stored, tmp_path, mode):
        root = locate(stored(f"binary-{mode}"))
        records = table([*stories.BINARY_OWNERS, stories.BINARY_OWNERS[0], [b"new"]])
        opt_out = {stories.BINARY_USERS[1].hex: 0}  # as that release knew the user
        attempt = Attempt(tmp_path, records, root=root, mode=mode, capacity=2, exact_ids=True, capacities=opt_out)
        kept = read_version(root.path, attempt.complete())["record_id"].to_pylist()
        assert kept == ([0, 3, 5] if mode == "append" else [0, 3, 4, 5])

    @pytest.mark.parametrize(("user", "staying"), [(0, [2, 3]), (2, [0, 1])])
    @pytest.mark.parametrize("form", [str, lambda user: user.hex])
    def test_sixteen_bytes_are_withdrawn_in_either_form(self, stored, mode, form, user, staying):
        dataset, users = stored(f"binary-{mode}"), [form(stories.BINARY_USERS[user])]
        command("withdraw", dataset, users=users)
        assert open_versions(dataset) == {2: staying}
        assert command("check", dataset)["passed"]
        assert command("readmit", dataset, users=users) == {"opt_outs_lifted": 1}

    def test_a_version_with_the_owner_null_verifies_and_goes_on(self, stored, tmp_path, mode):
        dataset = stored(f"null-{mode}")
        assert command("check", dataset)["passed"]
        command("withdraw", dataset, users=["ana"])
        assert open_versions(dataset) == {2: [1, 2, 3]}
        assert command("check", dataset)["passed"]
        attempt = Attempt(tmp_path, table([*stories.NULL_OWNERS, "dee"]), root=locate(dataset), mode=mode, capacity=2)
        kept = read_version(dataset, attempt.complete())["record_id"].to_pylist()
        assert kept == ([1, 2, 3, 4] if mode == "append" else [3, 4])


@pytest.mark.parametrize("release", ["d51de4b"])
def test_a_snapshot_of_format_1_that_was_deleted_by_hand_counts_as_pruned(stored):
    dataset = stored("replace")
    shutil.rmtree(dataset / manifests(dataset)[0]["path"])
    assert command("withdraw", dataset, users=["user0"])["versions_closed"] == [1, 2]
    assert [item["pruned"] for item in command("versions", dataset)] == [True, False, False]


def test_this_release_has_a_number_of_its_own(stored, tmp_path):
    written_now = Attempt(tmp_path, table(["a"]), capacity=1).complete()["written_by"]
    assert written_now == version("airflow-provider-contribution-bounding")
    assert written_now != manifests(stored("replace"))[0]["written_by"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("release", "later_format", "has_such_a_version"),
    [*product(RELEASES[:2], [3], [False, True]), *product(RELEASES, [4], [False]), (RELEASES[2], 4, True)],
)
def test_a_release_refuses_a_dataset_of_a_later_format(release, tmp_path, later_format, has_such_a_version):
    archive = subprocess.run(["git", "archive", release], cwd=PROJECT, capture_output=True, check=False)
    if archive.returncode:
        pytest.skip(f"this checkout's history lacks {release}")
    subprocess.run(["tar", "-x"], input=archive.stdout, cwd=tmp_path, check=True)
    Attempt(tmp_path, table(["a", "b"]), capacity=2).complete()
    new_rule = {"aliases": {"a": "b"}} if later_format == 3 else {"registry": tmp_path / "registry"}
    attempt = Attempt(tmp_path, table(["a", "b"]), capacity=2, day=2, **new_rule).bound()
    if has_such_a_version:
        attempt.check().publish()

    programs = {
        "plugins": [sys.executable, "-m", "contribution_bounding", "versions", "dataset"],
        "include/training": [need_trainer().with_name("python"), "-c", OPEN, "dataset"],
    }
    for package, program in programs.items():
        environment = os.environ | {"PYTHONPATH": str(tmp_path / package)}
        done = subprocess.run(program, cwd=tmp_path, env=environment, capture_output=True, text=True, check=False)
        assert "format version that this release does not know" in done.stderr
