"""A user's own expectations are judged as Great Expectations would on the whole table."""

import json
import subprocess
import sys

import great_expectations as gx
import great_expectations.expectations as gxe
import pytest

from contribution_bounding import BoundingError
from contribution_bounding.checks.own import judge_contents
from contribution_bounding.core.storage import locate
from contribution_bounding.tables.source import Source
from tests.support.helpers import MARKER, table
from tests.support.pipeline import Attempt

RECORDS = table([["a"], ["b"], ["c"]], text=["w", MARKER, None])
AT_LEAST = gxe.ExpectTableRowCountToBeBetween(min_value={"$PARAMETER": "fewest"})


@pytest.fixture
def attempt(tmp_path):
    return Attempt(tmp_path, RECORDS, capacity=1).bound()


@pytest.mark.parametrize(
    ("expectation", "holds"),
    [
        (gxe.ExpectTableRowCountToEqual(value=3), True),
        (gxe.ExpectTableRowCountToBeBetween(max_value=2), False),
        (gxe.ExpectColumnToExist(column="text", column_index=2), True),
        (gxe.ExpectColumnToExist(column="text", column_index=1), False),
        (gxe.ExpectTableColumnCountToEqual(value=3), True),
        (gxe.ExpectTableColumnsToMatchSet(column_set=["text"]), False),
    ],
)
def test_one_on_the_table_s_shape_loads_no_contents(attempt, monkeypatch, expectation, holds):
    real, loaded = Source.column, []
    monkeypatch.setattr(Source, "column", lambda source, name: loaded.append(name) or real(source, name))
    assert attempt.check(expectations=[expectation]).failed == (set() if holds else {"own_1"})
    assert "text" not in loaded


@pytest.mark.parametrize("severity", ["warning", "info"])
def test_a_lesser_severity_warns_and_the_version_is_published(attempt, severity, caplog):
    as_dict = {"type": "expect_column_values_to_not_be_null", "kwargs": {"column": "text"}, "severity": severity}
    manifest = attempt.check(
        expectations=[gxe.ExpectTableRowCountToEqual(value=9, severity=severity), as_dict]
    ).publish()
    assert manifest["warnings"][1] == (
        "Failed: Own expectation 2, on text (expect_column_values_to_not_be_null). Its severity lets the run go on."
    )
    assert (len(manifest["warnings"]), {check["passed"] for check in manifest["checks"]}) == (2, {True})
    assert manifest["warnings"][0] in caplog.text
    broken = gxe.ExpectColumnValuesToNotBeNull(column="absent", severity=severity)
    assert attempt.check(expectations=[broken]).failed == {"own_1"}


def test_a_suite_and_its_file_with_parameters(attempt, tmp_path):
    suite = gx.ExpectationSuite("mine", expectations=[AT_LEAST.copy()], suite_parameters={"fewest": 4})
    (tmp_path / "suite.json").write_text(json.dumps(suite.to_json_dict()))
    for given in (suite, locate(tmp_path / "suite.json")):
        assert attempt.check(expectations=given).failed == {"own_1"}
        assert attempt.check(expectations=given, suite_parameters={"fewest": 3}).failed == set()
    assert attempt.check(expectations=suite, suite_parameters={"fewest": MARKER}).failed == {"own_1"}


def test_what_is_missing_is_named(tmp_path):
    with pytest.raises(BoundingError, match="item 1: suite_parameters lacks 'fewest'"):
        judge_contents([AT_LEAST], None, None)
    with pytest.raises(BoundingError, match="does not exist"):
        judge_contents(locate(tmp_path / "suite.json"), None, None)


@pytest.mark.slow
@pytest.mark.system
def test_importing_great_expectations_logs_nothing():
    program = "import logging; logging.basicConfig(level='INFO'); import contribution_bounding.checks.own"
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, check=True).stderr == b""


@pytest.mark.parametrize(
    ("kind", "arguments", "holds"),
    [
        ("expect_column_values_to_not_be_in_set", {"value_set": [2**53 + 1]}, False),
        ("expect_column_values_to_not_be_in_set", {"value_set": [2**53 + 2]}, True),
        ("expect_column_values_to_be_unique", {}, True),
        ("expect_column_values_to_be_of_type", {"type_": "int64"}, True),
        ("expect_column_values_to_be_between", {"min_value": 0, "max_value": 2**60}, True),
        ("expect_column_values_to_not_be_null", {}, False),
        ("expect_column_max_to_be_between", {"min_value": 1}, True),
    ],
)
def test_integers_beside_a_null_are_judged_as_integers(tmp_path, kind, arguments, holds):
    attempt = Attempt(tmp_path, table(["a", "b", "c"], number=[2**53, 2**53 + 1, None]), capacity=1).bound()
    own = {"type": kind, "kwargs": {"column": "number", **arguments}}
    assert attempt.check(expectations=[own]).failed == (set() if holds else {"own_1"})
    assert "could not be evaluated" not in attempt.checked["checks"][-1]["description"]
