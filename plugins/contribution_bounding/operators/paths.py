"""From an operator's argument to a location."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote

from airflow.sdk import BaseOperator, ObjectStoragePath

from contribution_bounding.errors import BoundingError
from contribution_bounding.options import is_unset

if TYPE_CHECKING:
    from contribution_bounding.data.storage import Location


def is_path(value: object) -> bool:
    return isinstance(value, str | os.PathLike | ObjectStoragePath) and not is_unset(value)


def uri_of(value: Any) -> str:
    if isinstance(value, ObjectStoragePath) and value.protocol not in ("", "file", "local"):
        return f"{value.protocol}://{f'{value.conn_id}@' if value.conn_id else ''}{value.path}"
    return str(value.path if isinstance(value, ObjectStoragePath) else value)


def as_written(task: BaseOperator, name: str) -> Any:
    """An argument before its template was rendered."""
    return getattr(task.dag.task_dict.get(task.task_id), name, None)


def locate_argument(value: Any, name: str, written: Any) -> Location:
    from contribution_bounding.operators.connections import locate_with_connection

    value = value.get("uri") if isinstance(value, Mapping) else value
    if not is_path(value):
        raise BoundingError(f"{name} must be a path, a URI or the result of an upstream task.")
    # A run id or a form value must not lead out of the folder that the DAG's author chose.
    if _steps_up(value) > (_steps_up(written) if is_path(written) else 0):
        raise BoundingError(f"{name} was given '..' in its path by a template or a task, which is refused.")
    return locate_with_connection(uri_of(value))


def _steps_up(path: Any) -> int:
    return len(re.findall(r"(?<![^/])\.\.(?![^/])", unquote(uri_of(path))))
