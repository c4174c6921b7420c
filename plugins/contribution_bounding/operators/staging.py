"""The first and the last task of the group."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from contribution_bounding.compat import BaseOperator, Context
from contribution_bounding.core.documents import to_json
from contribution_bounding.operators.failures import outcome_of
from contribution_bounding.operators.membership import staging_of
from contribution_bounding.results.reports import REPORT_KEY, Report


class StagingOperator(BaseOperator):
    template_fields: Sequence[str] = ("pipeline",)

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.pipeline: dict[str, Any] = {}


class PrepareStagingOperator(StagingOperator):
    """Mark the disk that staging is on, so that workers who share none are refused before anything is extracted."""

    def execute(self, context: Context) -> str | None:
        try:
            return staging_of(self, context).mark_disk()
        except Exception as error:
            outcome, failure = outcome_of(error)
        chain = self.pipeline["publisher"]
        report = Report(task_id=self.task_id, step="extract", chain=chain, outcome=outcome, message=str(failure))
        context["ti"].xcom_push(REPORT_KEY, to_json(report))
        raise failure


class RemoveStagingOperator(StagingOperator):
    """Remove the run's staging, which holds unbounded personal data, however the run ended."""

    def execute(self, context: Context) -> None:
        try:
            staging_of(self, context).remove()
            return
        except Exception as error:
            _, failure = outcome_of(error)
        raise failure
