"""The Great Expectations suite. It sees only anonymous numbers, and only counts are taken from its results."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import great_expectations as gx
import great_expectations.expectations as gxe
from great_expectations.data_context.types.base import (
    DataContextConfig,
    InMemoryStoreBackendDefaults,
    ProgressBarsConfig,
)
from great_expectations.expectations.expectation_configuration import ExpectationConfiguration

from contribution_bounding.data.inputs import is_spark_frame
from contribution_bounding.errors import BoundingError, TransientError

Check = dict[str, Any]  # name, description, expectation, passed, violations
COUNTS_ONLY = {"result_format": "BASIC", "partial_unexpected_count": 0}
FLAGS = {
    "owners_known": "Every record's owners are known",
    "in_extract": "Every record is in the extract",
    "same_owners": "Every record has the owners that it had",
    "not_withdrawn": "No withdrawn record has come back",
}


@dataclass(frozen=True)
class Rule:
    name: str
    description: str
    expectations: Sequence[Any]
    is_own: bool = False


def judge(users: Any, records: Any, user_count: int, fewest: dict[str, tuple[str, int]]) -> list[Check]:
    """Validate two pandas or Spark frames. `fewest` names lower limits on the number of records."""
    user_rules = [Rule("within_capacity", "No user is over their capacity", _at_most("records", user_count))]
    if "lifetime_records" in users.columns:
        description = "No new record takes a user over their lifetime capacity"
        user_rules.append(Rule("within_lifetime_capacity", description, _at_most("lifetime_records", user_count)))

    unique = gxe.ExpectColumnValuesToBeUnique(column="id_number")
    record_rules = [Rule("unique_ids", "Record ids are unique", [unique])]
    for column in filter(lambda name: name in records.columns, FLAGS):
        holds = gxe.ExpectColumnValuesToBeBetween(column=column, min_value=1)
        record_rules.append(Rule(column, FLAGS[column], [holds, gxe.ExpectColumnValuesToNotBeNull(column=column)]))
    for name, (description, count) in fewest.items():
        record_rules.append(Rule(name, description, [gxe.ExpectTableRowCountToBeBetween(min_value=count)]))
    return _validate(users, user_rules, COUNTS_ONLY) + _validate(records, record_rules, COUNTS_ONLY)


def _at_most(column: str, user_count: int) -> list[Any]:
    # The comparison alone passes on an empty frame and on nulls.
    return [
        gxe.ExpectColumnPairValuesAToBeGreaterThanB(column_A="capacity", column_B=column, or_equal=True),
        gxe.ExpectColumnValuesToNotBeNull(column="capacity"),
        gxe.ExpectColumnValuesToNotBeNull(column=column),
        gxe.ExpectTableRowCountToEqual(value=user_count),
    ]


def judge_contents(given: Any, load: Callable[[list[str] | None], Any]) -> list[Check]:
    """A user's own expectations, on the columns that they name. Their arguments and findings are not kept."""
    given = given() if callable(given) else given
    items = getattr(given, "expectations", given)
    items = items if isinstance(items, list | tuple) else [items]
    checks = []
    for number, item in enumerate(items, 1):
        expectation = _as_expectation(item, number)
        arguments = expectation.configuration.kwargs
        columns = [arguments[key] for key in ("column", "column_A", "column_B") if key in arguments]
        columns += arguments.get("column_list", []) if "table" not in expectation.expectation_type else []
        description = f"Own expectation {number}" + (f", on {', '.join(columns)}" if columns else "")
        frame = load(columns if columns and not arguments.get("row_condition") else None)
        rule = Rule(f"own_{number}", description, [expectation], is_own=True)
        checks += [check | {"violations": None} for check in _validate(frame, [rule], "BOOLEAN_ONLY")]
    return checks


def _as_expectation(item: Any, number: int) -> Any:
    if isinstance(item, gxe.Expectation):
        return item
    try:
        return ExpectationConfiguration(type=item["type"], kwargs=item.get("kwargs", {})).to_domain_obj()
    except Exception:
        raise BoundingError(
            f"expectations, item {number}: neither an Expectation nor a valid {{'type': ..., 'kwargs': ...}}."
        ) from None


def _validate(frame: Any, rules: Sequence[Rule], result_format: Any) -> list[Check]:
    with _silenced():
        batch = _as_batch(frame)
        checks = []
        for rule in rules:
            results = [batch.validate(item, result_format=result_format) for item in rule.expectations]
            broke = any(map(_raised, results))
            if broke and not rule.is_own:  # such as a lost executor, which says nothing about the records
                raise TransientError(f"Great Expectations could not evaluate the check {rule.name}.")
            violations = results[0].result.get("unexpected_count")
            checks.append(
                {
                    "name": rule.name,
                    "description": rule.description + (" (it could not be evaluated)" if broke else ""),
                    "expectation": rule.expectations[0].expectation_type,
                    "passed": all(bool(result.success) for result in results),
                    "violations": None if violations is None else int(violations),
                }
            )
    return checks


def _raised(result: Any) -> bool:
    """Errors are caught and reported as failures, either on the result or for each of its metrics."""
    info = result.exception_info or {}
    return any(item["raised_exception"] for item in ([info] if "raised_exception" in info else info.values()))


def _as_batch(frame: Any) -> Any:
    config = DataContextConfig(
        store_backend_defaults=InMemoryStoreBackendDefaults(init_temp_docs_sites=False),
        analytics_enabled=False,
        progress_bars=ProgressBarsConfig(globally=False),
    )
    sources = gx.get_context(project_config=config, mode="ephemeral").data_sources
    source = sources.add_spark("source", persist=False) if is_spark_frame(frame) else sources.add_pandas("source")
    definition = source.add_dataframe_asset("frame").add_batch_definition_whole_dataframe("all")
    return definition.get_batch({"dataframe": frame})


@contextmanager
def _silenced() -> Iterator[None]:
    """Great Expectations logs and warns with the text of errors, which can quote a value."""
    logger = logging.getLogger("great_expectations")
    before = logger.level
    logger.setLevel(logging.CRITICAL + 1)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logger.setLevel(before)
