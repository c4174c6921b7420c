"""Every check can fail."""

import json

import great_expectations.expectations as gxe
import pandas as pd
import pyarrow as pa
import pytest

from contribution_bounding import BoundingError
from contribution_bounding.checks.suite import FLAGS, judge
from contribution_bounding.core.errors import TransientError
from contribution_bounding.results.steps import Figures
from tests.support.helpers import MARKER, manifests, table, write
from tests.support.pipeline import Attempt

ONE_USER = Figures(records=1, users=1, max_contribution=1, records_added=1, records_missing_owner=0)
RECORDS = table([["a"], ["a", MARKER], ["b"], ["c"]], text=["w", "x", MARKER, "z"])


@pytest.mark.parametrize(
    ("corrupted", "failing"),
    [
        (RECORDS.take([0, 2]), set()),
        (RECORDS, {"within_capacity"}),
        (table([["b"], ["B "]], [2, 3]), {"within_capacity", "same_owners"}),
        (table([["a"], ["x"]], [0, 1]), {"same_owners"}),
        (table([["a"]], [1]), {"same_owners"}),
        (table([["z"]], [9]), {"in_extract"}),
        (table([["b"], ["c"]], [2, 2]), {"unique_ids", "in_extract"}),
        (table([["b", None]], [2]), {"owners_known"}),
        (RECORDS.slice(0, 0), {"not_empty"}),
    ],
)
def test_a_corrupted_file_fails_the_right_checks_and_is_not_published(tmp_path, corrupted, failing):
    attempt = Attempt(tmp_path, RECORDS, capacity=1).bound()
    write(attempt.bounded_path, corrupted)
    assert attempt.check().failed == failing
    assert MARKER not in json.dumps(attempt.checked)
    if failing:
        with pytest.raises(BoundingError, match="did not pass"):
            attempt.publish()
        assert not (tmp_path / "dataset").exists()


def test_an_opt_out_that_arrives_after_bounding_stops_publication(tmp_path):
    capacities = write(tmp_path / "caps.parquet", pa.table({"user_id": ["b"], "capacity": [1]}))
    attempt = Attempt(tmp_path, RECORDS, capacity=1, capacities=capacities).bound()
    write(capacities, pa.table({"user_id": ["b"], "capacity": [0]}))
    assert attempt.check().failed == {"within_capacity"}


@pytest.mark.parametrize(("minimum", "failing"), [(0.75, set()), (0.76, {"min_share_kept"})])
def test_the_minimum_share(tmp_path, minimum, failing):
    assert Attempt(tmp_path, RECORDS, capacity=1).bound().check(min_share_kept=minimum).failed == failing


def test_one_violation_among_many_fails_each_check():
    count = 20_000
    limits = ["capacity", "group_capacity"]
    counts = ["records", "lifetime_records", "group_records"]
    users = pd.DataFrame(1, range(count), [*limits, *counts])
    records = pd.DataFrame(1, range(count), list(FLAGS)).assign(id_number=range(count))
    users.loc[7, counts], records.loc[7] = 2, 0
    figures = Figures(records=count, users=count, max_contribution=2, records_added=count, records_missing_owner=0)
    checks = judge(users, records, figures, "warn", {})
    assert [check.passed for check in checks] == [False] * (len(counts) + 1 + len(FLAGS))


@pytest.mark.parametrize("users", [{"capacity": [None], "records": [None]}, {"capacity": [], "records": []}])
def test_missing_counts_do_not_pass_for_a_cap_that_holds(users):
    checks = judge(pd.DataFrame(users), pd.DataFrame({"id_number": [0]}), ONE_USER, "warn", {})
    assert [check.name for check in checks if not check.passed] == ["within_capacity"]


def test_of_own_expectations_only_pass_or_fail_is_kept(tmp_path, caplog, capfd):
    expectations = [
        gxe.ExpectColumnValuesToNotBeNull(column="text"),
        {"type": "expect_column_values_to_not_be_in_set", "kwargs": {"column": "text", "value_set": [MARKER]}},
        gxe.ExpectColumnMeanToBeBetween(column="text", min_value=0),
        gxe.ExpectColumnValuesToNotBeNull(column="absent"),
        gxe.ExpectTableColumnsToMatchOrderedList(column_list=["record_id", "owners", "text"]),
    ]
    attempt = Attempt(tmp_path, RECORDS, capacity=1).bound().check(expectations=lambda: expectations)
    assert attempt.failed == {"own_2", "own_3", "own_4"}
    assert [check["violations"] for check in attempt.checked["checks"][-5:]] == [None] * 5
    assert MARKER not in json.dumps(attempt.checked) + caplog.text + "".join(capfd.readouterr())
    with pytest.raises(BoundingError, match="expectations, item 1"):
        attempt.check(expectations=[{"type": "expect_miracles"}])


def test_records_without_ids_are_traced_by_position(tmp_path):
    Attempt(tmp_path, RECORDS.drop_columns("record_id"), capacity=1).complete()
    assert manifests(tmp_path / "dataset")[0]["records"] == 3


def test_kept_records_with_missing_owners_are_counted_in_the_manifest(tmp_path):
    manifest = Attempt(tmp_path, table([["a", None], [], ["b"]]), capacity=1, on_missing_owner="keep").complete()
    assert (manifest["records"], manifest["records_missing_owner"]) == (3, 2)


def test_an_error_inside_a_check_is_not_taken_for_a_violation():
    with pytest.raises(TransientError, match="could not evaluate the check within_capacity"):
        judge(pd.DataFrame({"capacity": [1]}), pd.DataFrame({"id_number": [0]}), ONE_USER, "warn", {})
