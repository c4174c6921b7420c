"""Storage and databases behind Airflow connections."""

from __future__ import annotations

import importlib.util
from typing import Any
from urllib.parse import quote, urlencode

from airflow.sdk import BaseHook
from airflow.sdk.exceptions import AirflowNotFoundException
from airflow.sdk.io import attach

from contribution_bounding.data.sql import Database
from contribution_bounding.data.storage import Location, locate, split_uri
from contribution_bounding.errors import BoundingError
from contribution_bounding.spark.session import Cluster


def locate_with_connection(uri: str) -> Location:
    scheme, conn_id, path = split_uri(uri)
    if not scheme:
        return locate(uri)
    if conn_id:
        find_connection(conn_id)  # an unknown id would silently fall back on the machine's own credentials
    try:
        filesystem = attach(scheme, conn_id or None).fs
    except (ImportError, ValueError):
        raise BoundingError(f"No driver for {scheme}:// is installed. For S3, add the extra 's3'.") from None
    return Location(filesystem, path, f"{scheme}://{conn_id}@" if conn_id else f"{scheme}://")


def find_connection(conn_id: str) -> Any:
    try:
        return BaseHook.get_connection(conn_id)
    except AirflowNotFoundException:
        raise BoundingError(f"The Airflow connection '{conn_id}' is not defined.") from None


def find_cluster(conn_id: str | None) -> Cluster:
    """A connection of type `spark` or `spark_connect`. Extras whose names start with `spark.` are settings."""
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


def open_database(conn_id: str | None) -> Database:
    from airflow.providers.common.sql.hooks.sql import DbApiHook

    if not conn_id:
        raise BoundingError("A query needs conn_id: the Airflow connection of its database.")
    connection, name = find_connection(conn_id), f"the connection '{conn_id}'"
    if connection.conn_type == "postgres" and not importlib.util.find_spec("adbc_driver_postgresql"):
        raise BoundingError(f"PostgreSQL, behind {name}, needs the extra 'postgres'.")
    try:
        hook = connection.get_hook()
    except Exception:
        hook = None
    if not isinstance(hook, DbApiHook):
        raise BoundingError(f"No SQL provider is installed for {name}, of type '{connection.conn_type}'.")
    if connection.conn_type == "postgres" and not hook.connection_extra.get("redshift"):
        return Database(name, lambda: _connect_adbc(hook), "$n")
    return Database(name, hook.get_conn, hook.placeholder)


def _connect_adbc(hook: Any) -> Any:
    from adbc_driver_postgresql import dbapi

    url = hook.sqlalchemy_url
    settings = {"host": url.host, "port": url.port, "user": url.username, "password": url.password}
    # Extras such as sslmode must reach libpq here too, as they do through the hook.
    extras = {name: value for name, value in hook.connection_extra.items() if name not in hook.ignored_extra_options}
    settings |= {"dbname": url.database, **url.query, **extras}
    given = {name: value for name, value in settings.items() if value not in (None, "")}
    return dbapi.connect(f"postgresql://?{urlencode(given, quote_via=quote)}")
