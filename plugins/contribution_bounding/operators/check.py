"""The operator that checks."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from contribution_bounding.compat import Context
from contribution_bounding.operators.capped import CappedStep
from contribution_bounding.operators.paths import is_path
from contribution_bounding.options.parsing import is_unset, parse_share
from contribution_bounding.results.steps import Checked


class CheckContributionBoundsOperator(CappedStep):
    """Recount a bounded file, and judge it with Great Expectations. A failed check is not retried.

    Returns `uri`, `summary`, `checks` and the checked `max_contribution`. Given the bounding task's result
    it inherits that task's options, except capacities, aliases and `missing_values`: those hold
    user ids, so they never pass through XCom and must be given again.

    :param source: the bounded records: a path, a URI or an upstream task's result (templated)
    :param capacity: the most records that one user may own (templated)
    :param extract: the records before bounding, to compare ids and owners with (templated)
    :param min_share_kept: fail if less than this share, from 0 to 1, was kept (templated)
    :param expectations: your own, on the records: Expectation objects, `{"type": ..., "kwargs": ...}` dicts,
        a suite, the path of a suite's JSON file, or a function that returns one of the first three. Only pass or
        fail is kept. One whose severity is `warning` or `info` does not stop publication
    :param suite_parameters: values for their `$PARAMETER`s; Airflow stores these, so give no user id (templated)

    It also takes the arguments of `ContributionBoundingOperator` that describe ids, owners and capacities.
    """

    step = "check"
    template_fields: Sequence[str] = (*CappedStep.template_fields, "extract", "min_share_kept", "suite_parameters")

    def __init__(
        self,
        *,
        source: Any,
        extract: Any = None,
        min_share_kept: float | str | None = None,
        expectations: Any = None,
        suite_parameters: Mapping[str, Any] | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(source=source, **kwargs)
        self.extract = extract
        self.min_share_kept = min_share_kept
        self.expectations = expectations
        self.suite_parameters = suite_parameters

    def run(self, context: Context) -> Checked:
        from contribution_bounding.pipeline.check import check

        minimum = None if is_unset(self.min_share_kept) else parse_share("min_share_kept", self.min_share_kept)
        is_file = is_path(self.expectations)
        request = self.check_request(
            context,
            self.extract,
            min_share_kept=minimum,
            expectations=self.locate(self.expectations, "expectations") if is_file else self.expectations,
            suite_parameters=self.suite_parameters,
        )
        return check(request, self.backend())
