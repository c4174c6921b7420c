"""What a DAG's author wrote for an argument, before templates and upstream tasks had their say."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from contribution_bounding.compat import BaseOperator, XComArg, constructor_arguments, is_from_mapping


def as_written(task: BaseOperator, name: str) -> Any:
    declared: Any = task.dag.task_dict.get(task.task_id)
    if not is_from_mapping(task):
        return getattr(declared, name, None)
    given = constructor_arguments(task)
    if name not in given:
        return None
    # Expanded arguments reach the constructor with their upstream tasks' results already in place.
    expanded = declared.expand_input.value
    if isinstance(expanded, Mapping):
        return _upstream_in(expanded.get(name)) or given[name]
    defaults = (task.dag.default_args, getattr(declared.task_group, "default_args", {}), declared.partial_kwargs)
    if any(name in fixed and fixed[name] == given[name] for fixed in defaults):
        return given[name]
    sets = expanded if isinstance(expanded, list) else [expanded]
    return _upstream_in([item.get(name) if isinstance(item, Mapping) else item for item in sets]) or given[name]


def _upstream_in(values: Any) -> XComArg | None:
    items = values if isinstance(values, list | tuple) else [values]
    return next((item for item in items if isinstance(item, XComArg)), None)
