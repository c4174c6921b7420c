"""What was approved is what is published, less anybody who has opted out since."""

import os
import time
from pathlib import Path

import pytest

from contribution_bounding import BoundingError
from tests.operators.test_reruns import STEPS, Tasks, scheduler  # noqa: F401
from tests.pipeline.test_requests import MODES, command
from tests.support.helpers import manifests, read_version, table, write


@pytest.fixture
def capacities(tmp_path):
    (file := tmp_path / "capacities.csv").write_text("user_id,capacity\nnobody,0\n")
    return file


def latest_owners(tmp_path):
    return read_version(tmp_path / "dataset", manifests(tmp_path / "dataset")[-1])["owners"].to_pylist()


def wait_for_approval(tmp_path, capacities, *arguments, **more):
    write(tmp_path / "in.parquet", table([["a", "x"], ["x"], ["y"]], weight=[3, 2, 1]))
    options = {"capacities": str(capacities), "order": "weight", "weight_column": "weight", "approved_after": "check"}
    tasks = Tasks(tmp_path, *arguments, **options | more)
    assert tasks.run(*STEPS[:3]).records == 2
    return tasks


def age(folder, days):
    for file in Path(folder.path).rglob("*"):
        os.utime(file, (time.time() - days * 86400,) * 2)


@MODES
@pytest.mark.parametrize(("approved_after", "owners"), [("check", [["y"]]), (None, [["x"], ["y"]])])
def test_an_opt_out_in_the_run_s_own_table_is_read_before_publication(
    tmp_path, capacities, mode, approved_after, owners
):
    tasks = wait_for_approval(tmp_path, capacities, "run", mode, approved_after=approved_after)
    capacities.write_text("user_id,capacity\na,0\n")
    tasks.run("publish")
    assert latest_owners(tmp_path) == owners
    assert ("have taken out: 1." in str(tasks.reports)) == bool(approved_after)
    assert command("lookup", tmp_path / "dataset", users=["a"])[0]["opted_out"]


def test_unchanged_tables_cause_no_second_selection(tmp_path, capacities):
    (aliases := tmp_path / "aliases.csv").write_text("alias,user_id\nold,y\n")
    tasks = wait_for_approval(tmp_path, capacities, aliases=str(aliases), exempt=["bot"])
    tasks.run("publish")
    assert tasks.worked == list(STEPS)


@MODES
def test_a_withdrawal_meanwhile_only_takes_records_out(tmp_path, capacities, mode):
    write(tmp_path / "in.parquet", table([["b"]], [9], weight=[1]))
    Tasks(tmp_path, "first", mode).run(*STEPS)
    write(tmp_path / "in.parquet", table([["a", "x"], ["x"], ["y"]], weight=[3, 2, 1]))
    tasks = Tasks(tmp_path, "run", mode, "check", order="weight", weight_column="weight")
    tasks.run(*STEPS[:3])
    command("withdraw", tmp_path / "dataset", "--max-share-withdrawn=1", users=["a", "b"])
    tasks.run("publish")
    assert latest_owners(tmp_path) == [["y"]]


def test_another_run_s_records_are_not_published_under_this_approval(tmp_path, capacities):
    tasks = wait_for_approval(tmp_path, capacities, "run", "append")
    write(tmp_path / "in.parquet", table([["b"]], [9], weight=[1]))
    Tasks(tmp_path, "other", "append").run(*STEPS)
    with pytest.raises(BoundingError, match=r"Another run has added a version, .* approve again"):
        tasks.run("publish")


@pytest.mark.parametrize("approved_after", STEPS[:3])
def test_staging_outlasts_other_teardowns_for_two_weeks_and_is_never_made_again(tmp_path, approved_after):
    write(tmp_path / "in.parquet", table([["a"]]))
    done = STEPS.index(approved_after) + 1
    short, long = (Tasks(tmp_path, name, approved_after=approved_after) for name in ("short", "long"))
    for tasks, days in ((short, 3), (long, 15)):
        tasks.run(*STEPS[:done])
        age(tasks.staging.folder, days)
    write(tmp_path / "in.parquet", table([["a"], ["b"], ["c"]]))
    Tasks(tmp_path, "other").tear_down()
    assert short.run(*STEPS[done:]).records == 1
    with pytest.raises(BoundingError, match=r"staging is gone, .* nobody has approved"):
        long.run(*STEPS[done:])


def test_an_extract_that_was_cleared_alone_gives_the_approved_ids_no_other_contents(tmp_path, capacities):
    tasks = wait_for_approval(tmp_path, capacities)
    tasks.run("extract")
    capacities.write_text("user_id,capacity\na,0\n")
    with pytest.raises(BoundingError, match="The source was extracted again"):
        tasks.run("publish")


@pytest.mark.parametrize("approved_after", ["extract", "check"])
def test_an_update_that_was_overtaken_before_its_approval(tmp_path, capacities, approved_after):
    write(tmp_path / "in.parquet", table([["a"], ["b"]], at=["2025-06-01"] * 2))
    update = {"on_changed": "update", "time_column": "at", "capacities": str(capacities)}
    tasks = Tasks(tmp_path, "run", "append", approved_after, **update)
    tasks.run("extract")
    Tasks(tmp_path, "other", "append", **update).run(*STEPS)
    if approved_after == "extract":
        with pytest.raises(BoundingError, match="approve again"):
            tasks.run("bound")
        return
    tasks.run("bound", "check")
    capacities.write_text("user_id,capacity\na,0\n")
    tasks.run("publish")
    assert latest_owners(tmp_path) == [["b"]]
