"""From an operator's argument to a location."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from typing import Any
from urllib.parse import unquote

from contribution_bounding.compat import ObjectStoragePath
from contribution_bounding.core.storage import Location
from contribution_bounding.errors import BoundingError
from contribution_bounding.operators.connections import locate_with_connection
from contribution_bounding.options.parsing import is_unset


def is_path(value: object) -> bool:
    return isinstance(value, str | os.PathLike | ObjectStoragePath) and not is_unset(value)


def uri_of(value: Any) -> str:
    if isinstance(value, ObjectStoragePath) and value.protocol not in ("", "file", "local"):
        return f"{value.protocol}://{f'{value.conn_id}@' if value.conn_id else ''}{value.path}"
    return str(value.path if isinstance(value, ObjectStoragePath) else value)


def uri_in(value: Any, name: str) -> str:
    value = value.get("uri") if isinstance(value, Mapping) else value
    if not is_path(value):
        raise BoundingError(f"{name} must be a path, a URI or the result of an upstream task.")
    return uri_of(value)


def locate_argument(value: Any, name: str, written: Any) -> Location:
    uri = uri_in(value, name)
    # A run id or a form value must not lead out of the folder that the DAG's author chose.
    if _steps_up(uri) > (_steps_up(written) if is_path(written) else 0):
        raise BoundingError(f"{name} was given '..' in its path by a template or a task, which is refused.")
    return locate_with_connection(uri)


def _steps_up(path: Any) -> int:
    return len(re.findall(r"(?<![^/])\.\.(?![^/])", unquote(uri_of(path))))
