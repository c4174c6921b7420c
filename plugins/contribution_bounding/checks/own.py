"""A user's own expectations, on the records. Their arguments and findings may quote contents, and are not kept."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from contribution_bounding.checks.suite import as_batch, has_raised, silenced
from contribution_bounding.core.documents import FAILED_EXPECTATION, Check
from contribution_bounding.core.storage import Location
from contribution_bounding.errors import BoundingError

with silenced():
    from great_expectations.expectations import Expectation
    from great_expectations.expectations.expectation_configuration import ExpectationConfiguration

ON_ROW_COUNT = ("expect_table_row_count_to_be_between", "expect_table_row_count_to_equal")
ON_COLUMN_NAMES = ("expect_column_to_exist", "expect_table_column_count_", "expect_table_columns_to_match_")
Load = Callable[[Sequence[str] | None, bool], Any]  # these columns or all, with their rows or without


def judge_contents(given: Any, parameters: Mapping[str, Any] | None, load: Load) -> tuple[list[Check], list[str]]:
    """Run a user's own expectations, and return the checks and the warnings.

    A failed expectation whose severity is less than critical gives a warning in place of a check.
    """
    with silenced():
        items, defaults = _unpack_suite(given() if callable(given) else given)
        expectations = [_as_expectation(item, number) for number, item in enumerate(items, 1)]
    if not isinstance(parameters, Mapping | None):
        raise BoundingError("suite_parameters must be a mapping from names to values.")
    values = {**defaults, **(parameters or {})}
    checks, warnings = [], []
    for number, expectation in enumerate(expectations, 1):
        if absent := sorted(set(expectation.suite_parameter_options) - values.keys()):
            raise BoundingError(f"expectations, item {number}: suite_parameters lacks '{absent[0]}'. Add it.")
        check, was_evaluated = _run_expectation(expectation, number, values, load)
        if check.passed or not was_evaluated or expectation.severity == "critical":
            checks.append(check)
        else:
            warnings.append(
                f"{FAILED_EXPECTATION}{check.description} ({check.expectation}). Its severity lets the run go on."
            )
    return checks, warnings


def _unpack_suite(given: Any) -> tuple[Sequence[Any], Mapping[str, Any]]:
    """Return the expectations in `given`, and the values that their suite has for its parameters."""
    if isinstance(given, Location):
        given = _read_suite(given)
    if isinstance(given, Mapping) and "expectations" in given:
        items, parameters = given["expectations"], given.get("suite_parameters")
    else:
        items, parameters = getattr(given, "expectations", given), getattr(given, "suite_parameters", None)
    return items if isinstance(items, list | tuple) else [items], parameters or {}


def _read_suite(file: Location) -> Any:
    if not file.exists():
        raise BoundingError(f"expectations: {file} does not exist. Give the path or URI of a suite's JSON file.")
    try:
        return json.loads(file.fs.cat_file(file.path))
    except (ValueError, IsADirectoryError):
        raise BoundingError(f"expectations: {file} is not a suite's JSON file. Save the suite as JSON.") from None


def _as_expectation(item: Any, number: int) -> Any:
    if isinstance(item, Expectation):
        return item
    try:
        kwargs = dict(item.get("kwargs", {}))
        severity: Any = kwargs.pop("severity", None) or item.get("severity") or "critical"
        return ExpectationConfiguration(type=item["type"], kwargs=kwargs, severity=severity).to_domain_obj()
    except Exception:
        raise BoundingError(
            f"expectations, item {number}: neither an Expectation nor a valid {{'type': ..., 'kwargs': ...}}."
        ) from None


def _run_expectation(expectation: Any, number: int, parameters: dict[str, Any], load: Load) -> tuple[Check, bool]:
    """Run one expectation on the columns that it needs. Return its check, and whether it could be evaluated."""
    kind, arguments = expectation.expectation_type, expectation.configuration.kwargs
    columns = [arguments[key] for key in ("column", "column_A", "column_B") if key in arguments]
    columns += arguments.get("column_list", []) if "table" not in kind else []
    # A condition, or somebody's own class, may read columns that its arguments do not name.
    if arguments.get("row_condition") or not type(expectation).__module__.startswith("great_expectations."):
        frame = load(None, True)
    elif kind.startswith(ON_COLUMN_NAMES):
        frame = load(None, False)
    else:
        frame = load(columns if columns or kind in ON_ROW_COUNT else None, True)
    with silenced():
        try:
            result = as_batch(frame).validate(
                expectation, result_format="BOOLEAN_ONLY", expectation_parameters=parameters
            )
            passed, was_evaluated = bool(result.success), not has_raised(result)
        except ValueError:  # a parameter's value that does not suit the expectation
            passed = was_evaluated = False
    description = f"Own expectation {number}" + (f", on {', '.join(columns)}" if columns else "")
    description += "" if was_evaluated else " (it could not be evaluated)"
    return Check(name=f"own_{number}", description=description, expectation=kind, passed=passed), was_evaluated
