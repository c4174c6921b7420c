"""The Great Expectations suite. It sees only anonymous numbers, and only counts are taken from its results."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from contribution_bounding.core.documents import Check
from contribution_bounding.core.errors import TransientError
from contribution_bounding.results.steps import Figures
from contribution_bounding.tables.frames import is_spark_frame


@contextmanager
def silenced() -> Iterator[None]:
    """Keep Great Expectations out of the log, since it logs the text of errors, which can quote a value."""
    logger = logging.getLogger("great_expectations")
    before = logger.level
    logger.setLevel(logging.CRITICAL + 1)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logger.setLevel(before)


with silenced():
    import great_expectations as gx
    import great_expectations.expectations as gxe
    from great_expectations.data_context.types.base import (
        DataContextConfig,
        InMemoryStoreBackendDefaults,
        ProgressBarsConfig,
    )

COUNTS_ONLY = {"result_format": "BASIC", "partial_unexpected_count": 0}
FLAGS = {
    "owners_known": "Every record's owners are known",
    "owners_listed": "Every owner who is charged is in known_users",
    "in_extract": "Every record is in the extract",
    "same_owners": "Every record has the owners that it had",
    "not_withdrawn": "No withdrawn record has come back",
    "not_expired": "No record is older than retain_for",
}


@dataclass(frozen=True)
class Rule:
    """A named check, which passes if all of its expectations hold."""

    name: str
    description: str
    expectations: Sequence[Any]


def judge(
    users: Any, records: Any, figures: Figures, on_suspect_ids: str, fewest: dict[str, tuple[str, int]]
) -> list[Check]:
    """Validate two pandas or Spark frames. `fewest` names lower limits on the number of records."""
    user_count = figures.users
    user_rules = [Rule("within_capacity", "No user is over their capacity", _expect_at_most("records", user_count))]
    if "lifetime_records" in users.columns:
        description = "No new record takes a user over their lifetime capacity"
        within = _expect_at_most("lifetime_records", user_count)
        user_rules.append(Rule("within_lifetime_capacity", description, within))

    if "group_records" in users.columns:
        within = _expect_at_most("group_records", user_count, "group_capacity")
        user_rules.append(Rule("within_group_capacity", "No user is over their capacity in a group", within))

    unique = gxe.ExpectColumnValuesToBeUnique(column="id_number")
    record_rules = [Rule("unique_ids", "Record ids are unique", [unique])]
    for column in filter(lambda name: name in records.columns, FLAGS):
        holds = gxe.ExpectColumnValuesToBeInSet(column=column, value_set=[1])  # "between" is evaluated row by row
        # Earlier records of an append dataset may have been kept with unknown owners.
        is_of_new = column == "owners_known" and "lifetime_records" in users.columns
        description = "Every new record's owners are known" if is_of_new else FLAGS[column]
        record_rules.append(Rule(column, description, [holds, gxe.ExpectColumnValuesToNotBeNull(column=column)]))
    for name, (description, count) in fewest.items():
        record_rules.append(Rule(name, description, [gxe.ExpectTableRowCountToBeBetween(min_value=count)]))
    checks = _validate(users, user_rules) + _validate(records, record_rules)
    if (cells := figures.cells_with_opted_out_address) is not None:
        description = "No owner cell holds the address of somebody who has opted out"
        checks.append(Check(name="no_opted_out_address", description=description, passed=not cells, violations=cells))
    if on_suspect_ids == "error":
        count = figures.suspect_ids + figures.suspect_cells
        checks.append(
            Check(name="no_suspect_ids", description="No user id is suspect", passed=not count, violations=count)
        )
    return checks


def _expect_at_most(column: str, user_count: int, limit: str = "capacity") -> list[Any]:
    """Return the expectations that `column` is at most `limit` for every user, and that no user or value is missing."""
    # The comparison alone passes on an empty frame and on nulls.
    return [
        gxe.ExpectColumnPairValuesAToBeGreaterThanB(column_A=limit, column_B=column, or_equal=True),
        gxe.ExpectColumnValuesToNotBeNull(column=limit),
        gxe.ExpectColumnValuesToNotBeNull(column=column),
        gxe.ExpectTableRowCountToEqual(value=user_count),
    ]


def _validate(frame: Any, rules: Sequence[Rule]) -> list[Check]:
    """Evaluate the rules on a frame, and return a check for each."""
    with silenced():
        # As one suite, since each validation hashes the whole frame. A suite holds equal expectations only once.
        distinct = {
            _identify_expectation(item): item.copy(update={"meta": {"name": _identify_expectation(item)}})
            for rule in rules
            for item in rule.expectations
        }
        batch = as_batch(frame)
        outcome = batch.validate(
            gx.ExpectationSuite("rules", expectations=list(distinct.values())), result_format=COUNTS_ONLY
        )
        by_name = {result.expectation_config.meta["name"]: result for result in outcome.results}
        checks = []
        for rule in rules:
            results = [by_name[_identify_expectation(item)] for item in rule.expectations]
            if any(map(has_raised, results)):  # such as a lost executor, which says nothing about the records
                raise TransientError(f"Great Expectations could not evaluate the check {rule.name}. Try again.")
            violations = results[0].result.get("unexpected_count")
            checks.append(
                Check(
                    name=rule.name,
                    description=rule.description,
                    expectation=rule.expectations[0].expectation_type,
                    passed=all(bool(result.success) for result in results),
                    violations=None if violations is None else int(violations),
                )
            )
    return checks


def _identify_expectation(expectation: Any) -> str:
    """Return a text that is the same for equal expectations."""
    return f"{expectation.expectation_type} {sorted(expectation.configuration.kwargs.items())}"


def has_raised(result: Any) -> bool:
    """Tell whether an expectation raised an error instead of being evaluated.

    Great Expectations catches errors and reports them as failures, either on the result or for each of its metrics.
    """
    info = result.exception_info or {}
    return any(item["raised_exception"] for item in ([info] if "raised_exception" in info else info.values()))


def as_batch(frame: Any) -> Any:
    """Wrap a pandas or Spark frame as a Great Expectations batch, in an in-memory context without analytics."""
    config = DataContextConfig(
        store_backend_defaults=InMemoryStoreBackendDefaults(init_temp_docs_sites=False),
        analytics_enabled=False,
        progress_bars=ProgressBarsConfig(globally=False),
    )
    sources = gx.get_context(project_config=config, mode="ephemeral").data_sources
    source = sources.add_spark("source", persist=False) if is_spark_frame(frame) else sources.add_pandas("source")
    definition = source.add_dataframe_asset("frame").add_batch_definition_whole_dataframe("all")
    return definition.get_batch({"dataframe": frame})
