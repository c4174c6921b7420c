"""From an operator's argument to a location or a Spark cluster, through its Airflow connection."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

from contribution_bounding.backends import Cluster
from contribution_bounding.compat import AirflowNotFoundException, BaseHook, ObjectStoragePath, attach, bundle_storage
from contribution_bounding.core.dataset import Dataset
from contribution_bounding.core.storage import Location, account_in, locate, split_uri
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


def locate_with_connection(uri: str) -> Location:
    """Find a place, with the credentials of the connection that its URI names."""
    scheme, conn_id, path = split_uri(uri)
    account = account_in(uri)
    if not scheme or (account and not conn_id):
        return locate(uri)
    if conn_id:
        find_connection(conn_id)  # an unknown id would silently fall back on the machine's own credentials
    try:
        filesystem = attach("abfs" if account else scheme, conn_id or None).fs
    except (ImportError, ValueError):
        raise BoundingError(f"No driver for {scheme}:// is installed. For S3, add the extra 's3'.") from None
    return Location(filesystem, path, f"{scheme}://{conn_id}@" if conn_id else f"{scheme}://", account=account)


def find_connection(conn_id: str) -> Any:
    """Return an Airflow connection, and refuse an id that is not defined."""
    try:
        return BaseHook.get_connection(conn_id)
    except AirflowNotFoundException:
        raise BoundingError(f"The Airflow connection '{conn_id}' is not defined. Add it, or mend its id.") from None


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
    """Return the dataset that a task publishes to. Refuse one inside the checkout of a DAG bundle."""
    storage = bundle_storage()
    if storage is not None and root.is_local:
        checkout = rf"{re.escape(str(storage.resolve()))}/[^/]+/(versions/[^/]+|tracking_repo)/"
        if re.match(checkout, str(Path(root.path).resolve())):
            raise BoundingError(
                f"{root} lies in the checkout of a DAG bundle, which Airflow replaces and deletes. Each commit would "
                "start a new dataset, without the opt-outs and the budget. Set BOUNDING_OUTPUT, or the task's "
                "destination, to a folder or URI that lasts."
            )
    return Dataset(root)
