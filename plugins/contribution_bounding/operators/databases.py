"""Databases behind Airflow connections."""

from __future__ import annotations

import importlib.util
from typing import Any
from urllib.parse import quote, urlencode

from contribution_bounding.connect.stores import find_connection
from contribution_bounding.errors import BoundingError
from contribution_bounding.tables.sql.query import Database

# By the type of a connection. One of type postgres comes here only if it is to Redshift.
DIALECTS = {
    name: name for name in ("sqlite", "mysql", "snowflake", "databricks", "oracle", "trino", "presto", "redshift")
}
DIALECTS |= {"postgres": "redshift", "athena": "trino", "gcpbigquery": "bigquery", "mssql": "tsql", "mariadb": "mysql"}


def open_database(conn_id: str | None) -> Database:
    """Return the database behind a connection. Nothing connects until a query runs."""
    from airflow.providers.common.sql.hooks.sql import DbApiHook

    if not conn_id:
        raise BoundingError("A query needs conn_id: the Airflow connection of its database.")
    connection, name = find_connection(conn_id), f"the connection '{conn_id}'"
    if connection.conn_type == "postgres" and not importlib.util.find_spec("adbc_driver_postgresql"):
        raise BoundingError(f"PostgreSQL, behind {name}, needs the extra 'postgres'.")
    try:
        hook = _hook_of(connection)
    except Exception:
        hook = None
    if not isinstance(hook, DbApiHook):
        raise BoundingError(f"No SQL provider is installed for {name}, of type '{connection.conn_type}'.")
    if connection.conn_type == "postgres" and not hook.connection_extra.get("redshift"):
        return Database(name, lambda: _connect_adbc(hook), "postgres")
    if connection.conn_type == "gcpbigquery":
        return Database(name, lambda: connect_bigquery(hook), "bigquery")
    return Database(name, hook.get_conn, DIALECTS.get(connection.conn_type))


def _hook_of(connection: Any) -> Any:
    if connection.conn_type != "databricks":
        return connection.get_hook()
    # That type of connection gives the hook for jobs.
    return importlib.import_module("airflow.providers.databricks.hooks.databricks_sql").DatabricksSqlHook(
        connection.conn_id
    )


def connect_bigquery(hook: Any) -> Any:
    """Connect through the hook's client. The hook's own cursor pastes parameters into legacy SQL, and loses types."""
    location = hook.location if isinstance(hook.location, str) else None
    client = hook.get_client(project_id=hook.project_id, location=location or None)
    return importlib.import_module("google.cloud.bigquery.dbapi").connect(client, prefer_bqstorage_client=False)


def _connect_adbc(hook: Any) -> Any:
    from adbc_driver_postgresql import dbapi

    url = hook.sqlalchemy_url
    settings = {"host": url.host, "port": url.port, "user": url.username, "password": url.password}
    # Extras such as sslmode must reach libpq here too, as they do through the hook.
    extras = {name: value for name, value in hook.connection_extra.items() if name not in hook.ignored_extra_options}
    settings |= {"dbname": url.database, **url.query, **extras}
    given = {name: value for name, value in settings.items() if value not in (None, "")}
    return dbapi.connect(f"postgresql://?{urlencode(given, quote_via=quote)}")
