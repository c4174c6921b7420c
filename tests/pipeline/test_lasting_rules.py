"""Sequences of runs and commands in which a rule about a person could be forgotten."""

import contextlib

import pytest

from contribution_bounding import BoundingError
from contribution_bounding.core.commit import RaceLostError
from contribution_bounding.errors import NothingToDo
from contribution_bounding.pipeline.check import CheckRequest, check
from contribution_bounding.results.steps import StepResult
from tests.pipeline.test_requests import MODES, ROWS, command, dataset, open_versions, run  # noqa: F401
from tests.support.helpers import MARKER, manifests, table
from tests.support.pipeline import LOCAL, Attempt

# ruff: noqa: F811


@MODES
def test_a_run_that_waits_to_publish_lifts_no_opt_out_that_came_meanwhile(run, dataset, mode):
    run({3: ["c"]}, 1, mode).complete()
    waiting = run(ROWS, 9, mode, capacities={"z": 1}).bound().check()
    with contextlib.suppress(NothingToDo):
        run({3: ["c"]}, 5, mode, capacities={MARKER: 0}).bound()
    with pytest.raises(RaceLostError):
        waiting.publish()
    assert open_versions(dataset) == {1: [3]}


@pytest.mark.parametrize("opts_out", ["before the check", "after the check"])
def test_a_check_that_knows_no_dataset_lifts_only_what_came_before_it(run, dataset, opts_out):
    run({3: ["c"]}, 1, "replace").complete()
    late, opting_out = run(ROWS, 9, "replace"), run({3: ["c"]}, 5, "replace", capacities={MARKER: 0})
    if opts_out == "before the check":
        opting_out.bound()
    request = CheckRequest(late.extract, late.options, StepResult(uri=late.extract.uri), {"z": 1})
    late.result = check(request, LOCAL)
    if opts_out == "before the check":
        assert late.publish()["opt_outs_lifted"] == 1
        return
    opting_out.bound()
    with pytest.raises(BoundingError, match="opted out"):
        late.publish()


@pytest.mark.parametrize("pattern", [r"user\d+", r"\w+@\w+"])
@pytest.mark.parametrize("way", ["withdraw", "capacities of the first run"])
def test_a_pattern_that_would_void_an_opt_out_is_refused(run, dataset, way, pattern):
    rows, capacities = {1: ["user5@example.org"], 2: ["user6@example.org"]}, {"user5@example.org": 0}
    if way == "withdraw":
        run(rows, 1, "replace").complete()
        command("withdraw", dataset, users=capacities)
        capacities = None
    with pytest.raises(BoundingError, match="owner_pattern matches only a part of the id of 1 of") as refusal:
        run(rows, 2, "replace", capacities=capacities, owner_pattern=pattern).bound()
    assert "user5" not in str(refusal.value)
    assert run(rows, 2, "replace", capacities=capacities, owner_pattern=r"[\w.]+@[\w.]+").complete()["records"] == 1


def test_records_are_not_withdrawn_by_their_row_position(tmp_path, dataset):
    without_ids = table([["a"], ["b"], ["c"]]).drop_columns("record_id")
    Attempt(tmp_path, without_ids, capacity=1).complete()
    command("withdraw", dataset, users=["c"])
    assert "has no record ids" in command("withdraw", dataset, records=[1], code=2)
    assert open_versions(dataset) == {2: [0, 1]}


def test_a_run_without_ids_cannot_publish_a_withdrawn_record_again(run, dataset, tmp_path):
    run(ROWS, 1, "replace").complete()
    command("withdraw", dataset, records=[3])
    with pytest.raises(BoundingError, match="withdrawn by their id cannot be found"):
        Attempt(tmp_path, table([["c"]]).drop_columns("record_id"), capacity=1, day=2).bound()


def test_a_warning_outlasts_a_withdrawal(tmp_path, dataset):
    records = table([["a"], ["b"]], cc=["c", "d"])
    Attempt(tmp_path, records, capacity=1, owner_columns=["owners", "cc"]).complete()
    (warning,) = Attempt(tmp_path, records, capacity=1, day=2).complete()["warnings"]
    command("withdraw", dataset, users=["a"])
    assert "does not read the owners in cc" in warning
    assert manifests(dataset)[2]["warnings"] == [warning]


@MODES
def test_a_withdrawal_of_everybody_needs_confirming(run, dataset, mode):
    run(ROWS, 1, mode).complete()
    assert "withdraw 3 of the 3 records" in command("withdraw", dataset, users=["b", "c"], code=2)
    assert "withdraw 2 of the 3" in command("withdraw", dataset, "--max-share-withdrawn=0.5", users=["b"], code=2)
    assert open_versions(dataset) == {1: [1, 2, 3]}
    assert command("withdraw", dataset, "--max-share-withdrawn=1", users=["b", "c"])["records_withdrawn"] == 3


@MODES
def test_a_whole_id_is_found_in_a_version_whose_pattern_cut_it(run, dataset, mode):
    rows = {1: ["user5@example.org"], 2: ["user6@example.org"]}
    run(rows, 1, mode, owner_pattern=r"user\d+").complete()
    assert command("withdraw", dataset, users=["user5@example.org"])["unmatched"] == 0
    run(rows | {3: ["user5@example.org"], 4: ["user7@example.org"]}, 2, mode, owner_pattern=r"user\d+").complete()
    assert open_versions(dataset) == {2: [2], 3: [2, 4]}


def test_a_pattern_in_upper_case_is_held_against_the_stored_opt_outs(run, dataset):
    with pytest.raises(BoundingError, match="owner_pattern matches only a part"):
        run({1: ["U123-A"]}, 1, "replace", capacities={"U123-A": 0}, owner_pattern=r"U\d+").bound()


def test_readmitting_one_user_lifts_no_opt_out_of_an_id_inside_theirs(run, dataset):
    run({1: ["jane@x.org"], 2: ["bo@x.org"]}, 1, "replace", owner_pattern=r"\w+@[\w.]+").complete()
    command("withdraw", dataset, users=["jane@x.org"])
    assert command("readmit", dataset, users=["mary-jane@x.org"]) == {"opt_outs_lifted": 0}


def test_a_run_lifts_no_opt_out_that_came_between_its_bounding_and_its_check(run, dataset):
    run({3: ["c"]}, 1, "replace").complete()
    late = run(ROWS, 9, "replace", capacities={"z": 1}).bound()
    run({3: ["c"]}, 5, "replace", capacities={MARKER: 0}).bound()
    with pytest.raises(RaceLostError):
        late.check().publish()
