"""From an operator's argument to a location or a Spark cluster, through its Airflow connection."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

from contribution_bounding.compat import ObjectStoragePath, bundle_storage
from contribution_bounding.connect.backends import Cluster
from contribution_bounding.connect.stores import find_connection, locate_with_connection
from contribution_bounding.core.dataset import Dataset
from contribution_bounding.core.storage import Location
from contribution_bounding.errors import BoundingError
from contribution_bounding.options.parsing import is_unset


def is_path(value: object) -> bool:
    """Tell whether a value is a path or a URI."""
    return isinstance(value, str | os.PathLike | ObjectStoragePath) and not is_unset(value)


def uri_of(value: Any) -> str:
    """Return a path as text, with its connection if it is Airflow's `ObjectStoragePath`."""
    if isinstance(value, ObjectStoragePath) and value.protocol not in ("", "file", "local"):
        return f"{value.protocol}://{f'{value.conn_id}@' if value.conn_id else ''}{value.path}"
    return str(value.path if isinstance(value, ObjectStoragePath) else value)


def uri_in(value: Any, name: str) -> str:
    """Return the URI in an argument, which may be an upstream task's result."""
    value = value.get("uri") if isinstance(value, Mapping) else value
    if hasattr(value, "shape") or isinstance(value, list):
        raise BoundingError(
            f"{name} was given records, and not their location. Have the upstream task write a file, and return its "
            "path. If it returned the records, they are now in Airflow's XCom: delete that entry."
        )
    if not is_path(value):
        raise BoundingError(f"{name} must be a path, a URI or the result of an upstream task.")
    return uri_of(value)


def locate_argument(value: Any, name: str, written: Any) -> Location:
    """Find the place that an argument names. `written` is that argument before it was rendered."""
    uri = uri_in(value, name)
    # A run id or a form value must not lead out of the folder that the DAG's author chose.
    if _steps_up(uri) > (_steps_up(written) if is_path(written) else 0):
        raise BoundingError(f"{name} was given '..' in its path by a template or a task, which is refused.")
    return locate_with_connection(uri)


def _steps_up(path: Any) -> int:
    return len(re.findall(r"(?<![^/])\.\.(?![^/])", unquote(uri_of(path))))


def find_cluster(conn_id: str | None) -> Cluster:
    """Return the cluster of a `spark` or `spark_connect` connection. Extras named `spark.*` are its settings."""
    if not conn_id:
        return Cluster()
    connection = find_connection(conn_id)
    extras = connection.extra_dejson
    address = f"{connection.host or ''}{f':{connection.port}' if connection.port else ''}"
    if not connection.host or connection.conn_type not in ("spark", "spark_connect"):
        raise BoundingError(f"The connection '{conn_id}' needs a host, and the type spark or spark_connect.")
    if connection.conn_type == "spark_connect":
        login = {"user_id": connection.login, "token": connection.password, "use_ssl": extras.get("use_ssl")}
        given = "".join(f";{name}={quote(str(value), safe='')}" for name, value in login.items() if value)
        address = f"sc://{address.removeprefix('sc://')}{'/' if given else ''}{given}"
    elif connection.port and "://" not in address:
        address = f"spark://{address}"
    return Cluster(address, {name: str(value) for name, value in extras.items() if name.startswith("spark.")})


def dataset_at(root: Location) -> Dataset:
    """Return the dataset that a task publishes to. Refuse one in the folder where Airflow keeps DAG bundles."""
    storage = bundle_storage()
    if storage is not None and root.is_local and Path(root.path).resolve().is_relative_to(storage.resolve()):
        raise BoundingError(
            f"{root} lies in the folder of Airflow's DAG bundles, whose files Airflow replaces and deletes. A refresh "
            "would start a new dataset, without the opt-outs and the budget. Set BOUNDING_OUTPUT, or the task's "
            "destination, to a folder or URI that lasts."
        )
    return Dataset(root, locate_with_connection)
