"""From any error to one that is safe to log, and that tells Airflow whether to retry."""

from __future__ import annotations

from contribution_bounding.compat import AirflowFailException, AirflowSkipException
from contribution_bounding.core.errors import TransientError, describe_safely
from contribution_bounding.errors import BoundingError, NothingToDo


def outcome_of(error: Exception) -> tuple[str, Exception]:
    """The outcome for the report, and what to raise."""
    if isinstance(error, NothingToDo):
        return "skipped", AirflowSkipException(str(error))
    if isinstance(error, BoundingError):
        return "refused", AirflowFailException(str(error))
    return "failed", TransientError(describe_safely(error))
