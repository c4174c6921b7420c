"""What the pipeline needs to know of the Airflow run."""

from __future__ import annotations

from typing import Any

from contribution_bounding.compat import Context, run_times, task_states
from contribution_bounding.core.documents import Publisher
from contribution_bounding.errors import BoundingError
from contribution_bounding.times import RunTimes

FINISHED_STATES = ("success", "failed", "skipped", "upstream_failed")


def run_of(context: Context, task_id: str) -> Publisher:
    task = context["ti"]
    return Publisher.of(task.dag_id, task.run_id, task_id, -1 if task.map_index is None else task.map_index)


def times_of(context: Context) -> RunTimes:
    return RunTimes(*run_times(context["dag_run"]))


def has_finished(context: Context, task_id: str) -> bool:
    return any(state in FINISHED_STATES for state in task_states(context, task_id, run_of(context, task_id).map_index))


def returned_by(context: Context, task_id: str) -> Any:
    return context["ti"].xcom_pull(task_ids=task_id, map_indexes=run_of(context, task_id).map_index)


def refuse_unknown_conf(context: Context) -> None:
    known = sorted(context["dag"].params)
    if unknown := sorted(set(context["dag_run"].conf or {}) - set(known)):
        raise BoundingError(f"The run's conf has unknown keys: {', '.join(unknown)}. Known: {', '.join(known)}.")
