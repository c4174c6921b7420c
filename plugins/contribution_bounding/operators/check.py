"""The operator that checks."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from airflow.sdk import Context

from contribution_bounding import wording
from contribution_bounding.errors import BoundingError
from contribution_bounding.operators.base import ChecksFailedError, Result
from contribution_bounding.operators.capped import CappedStep
from contribution_bounding.options import is_unset, share


class CheckContributionBoundsOperator(CappedStep):
    """Recount a bounded file, and judge it with Great Expectations. A failed check is not retried.

    Returns `uri`, `summary`, `checks` and the checked `max_contribution`. Given the bounding task's result
    it inherits that task's options, except `capacities`, `capacities_sql` and `missing_values`: those hold
    user ids, so they never pass through XCom and must be given again.

    :param source: the bounded records: a path, a URI or an upstream task's result (templated)
    :param capacity: the most records that one user may own (templated)
    :param extract: the records before bounding, to compare ids and owners with (templated)
    :param min_share_kept: fail if less than this share, from 0 to 1, was kept (templated)
    :param expectations: your own, on the records: Expectation objects, `{"type": ..., "kwargs": ...}` dicts,
        or a function that returns either. Only pass or fail is kept.

    It also takes the arguments of `ContributionBoundingOperator` that describe ids, owners and capacities.
    """

    step = "check"
    template_fields: Sequence[str] = (*CappedStep.template_fields, "extract", "min_share_kept")

    def __init__(
        self,
        *,
        source: Any,
        extract: Any = None,
        min_share_kept: float | str | None = None,
        expectations: Any = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(source=source, **kwargs)
        self.extract = extract
        self.min_share_kept = min_share_kept
        self.expectations = expectations

    def run(self, context: Context) -> Result:
        minimum = None if is_unset(self.min_share_kept) else share("min_share_kept", self.min_share_kept)
        return run_checks(self, self.extract, minimum, self.expectations)


def run_checks(
    task: CappedStep, extract: Any = None, min_share_kept: float | None = None, expectations: Any = None
) -> Result:
    from contribution_bounding.checks.verdict import describe_failures
    from contribution_bounding.publishing.dataset import Dataset
    from contribution_bounding.steps.check import CheckRequest, describe_checked

    before, options, capacities = task.upstream, task.options(), task.capacities_source()
    if before.get("capacities_sha256") and capacities is None:
        raise BoundingError("These records were bounded with per-user capacities. Give them to this task too.")
    if before.get("options", {}).get("missing_values_sha256") and not options.missing_values:
        raise BoundingError("These records were bounded with missing_values. Give them to this task too.")
    extract = before.get("extract_uri") if is_unset(extract) else extract
    appends = before.get("mode") == "append"
    request = CheckRequest(
        bounded=task.locate(task.source),
        options=options,
        capacities=capacities,
        ownership=task.ownership_place(),
        extract=None if extract is None else task.locate(extract, "extract"),
        min_share_kept=min_share_kept,
        expectations=expectations,
        dataset=Dataset(task.locate(before["dataset"], "dataset")) if appends else None,
        base=before.get("base"),
        seen_before=before["summary"]["records_seen_before"] if appends else 0,
    )
    result = describe_checked(before, request, task.steps().check_bounded(request)) | task.engine_choice()
    for line in wording.check_lines(result):
        task.log.info("%s", line)
    if not all(check["passed"] for check in result["checks"]):
        raise ChecksFailedError(describe_failures(result["checks"]), result)
    return result
