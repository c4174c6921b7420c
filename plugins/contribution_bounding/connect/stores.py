"""Find a place through the Airflow connection that its URI names."""

from __future__ import annotations

from typing import Any

from contribution_bounding.compat import AirflowNotFoundException, BaseHook, attach
from contribution_bounding.core.storage import Location, account_in, locate, split_uri
from contribution_bounding.errors import BoundingError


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
