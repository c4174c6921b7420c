"""What the operators need to know of the Airflow run, and of a task that is mapped."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from typing import Any

from contribution_bounding.compat import Context, XComArg, partition_of, run_times, task_states
from contribution_bounding.core.documents import Publisher
from contribution_bounding.errors import BoundingError
from contribution_bounding.options.times import RunTimes

FINISHED_STATES = ("success", "failed", "skipped", "upstream_failed")


def identify(context: Context, task_id: str) -> Publisher:
    """Identify a task of this run, at the running task's map index."""
    task = context["ti"]
    return Publisher.of(task.dag_id, task.run_id, task_id, -1 if task.map_index is None else task.map_index)


def times_of(context: Context) -> RunTimes:
    """Return the times of this run."""
    return RunTimes(*run_times(context["dag_run"]), *partition_of(context["dag_run"]))


def is_scheduled(context: Context) -> bool:
    """Tell whether the DAG's timetable has started this run, as a scheduled run or a backfill."""
    return context["dag_run"].run_type in ("scheduled", "backfill")


def has_finished(context: Context, task_id: str) -> bool:
    """Tell whether another task of this run has ended."""
    states = task_states(context, task_id, identify(context, task_id).map_index)
    return any(state in FINISHED_STATES for state in states)


def returned_by(context: Context, task_id: str) -> Any:
    """Return the result of another task of this run."""
    return context["ti"].xcom_pull(task_ids=task_id, map_indexes=identify(context, task_id).map_index)


def conf_of(context: Context) -> Mapping[str, Any]:
    """Return what the run was triggered with. A context that a unit test has made may have no run."""
    return getattr(context.get("dag_run"), "conf", None) or {}


def refuse_unknown_conf(context: Context) -> None:
    """Refuse a key in the run's conf that is no Param of the DAG, which Airflow would ignore."""
    known = sorted(context["dag"].params)
    if unknown := sorted(set(conf_of(context)) - set(known)):
        advice = f"Known: {', '.join(known)}." if known else "This DAG has no Params, so it takes no conf."
        raise BoundingError(f"The run's conf has unknown keys: {', '.join(unknown)}. {advice}")


def constructor_names(operator_class: type) -> set[str]:
    """Return the names that an operator's constructors take, with those of a user's subclass."""
    constructors = [vars(kind)["__init__"] for kind in operator_class.__mro__[:-1] if "__init__" in vars(kind)]
    return {name for function in constructors for name in inspect.signature(function).parameters} - {"self", "kwargs"}


def is_index_of_mapped_task(kwargs: Mapping[str, Any]) -> bool:
    """Tell from a constructor's arguments whether Airflow is building one index of a task that the DAG has already."""
    declared: Any = getattr(kwargs.get("dag"), "task_dict", {}).get(kwargs.get("task_id"))
    return hasattr(declared, "expand_input") and declared.task_group.group_id == kwargs["task_group"].group_id


def as_written_for_mapping(declared: Any, name: str, given: Mapping[str, Any]) -> Any:
    """Return what was written for an argument of a mapped task, whose constructor got upstream results in its place."""
    if name not in given:
        return None
    expanded = declared.expand_input.value
    if isinstance(expanded, Mapping):  # from `expand`
        return _first_upstream(expanded.get(name)) or given[name]
    defaults = (declared.dag.default_args, getattr(declared.task_group, "default_args", {}), declared.partial_kwargs)
    if any(name in fixed and fixed[name] == given[name] for fixed in defaults):
        return given[name]
    sets = expanded if isinstance(expanded, list) else [expanded]  # from `expand_kwargs`
    return _first_upstream([item.get(name) if isinstance(item, Mapping) else item for item in sets]) or given[name]


def _first_upstream(values: Any) -> XComArg | None:
    items = values if isinstance(values, list | tuple) else [values]
    return next((item for item in items if isinstance(item, XComArg)), None)
