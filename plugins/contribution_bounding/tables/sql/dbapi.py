"""Any other database, through its DB-API driver."""

from __future__ import annotations

import sys
from collections.abc import Iterator, Mapping
from contextlib import closing
from datetime import UTC, datetime
from typing import Any

import pyarrow as pa

from contribution_bounding.errors import BoundingError
from contribution_bounding.tables.originals import records_to_batch
from contribution_bounding.tables.reading import Reading
from contribution_bounding.tables.sql.binding import PLACEHOLDERS, Statement

FETCH_ROWS = 5_000
IN_UTC = {
    "mysql": "SET SESSION time_zone = '+00:00', group_concat_max_len = 1073741824",
    "redshift": "SET timezone TO 'UTC'",
    "snowflake": "ALTER SESSION SET TIMEZONE = 'UTC'",
    "oracle": "ALTER SESSION SET TIME_ZONE = '+00:00'",
}
# By driver, since Athena has Trino's dialect but not this command, and DuckDB has no provider that names a dialect.
DRIVER_IN_UTC = {"duckdb": "SET TimeZone = 'UTC'", "trino": "SET TIME ZONE 'UTC'"}
# These put their values in by pattern, where other drivers use Python's % and so need a literal one doubled.
LEAVE_PERCENT = ("mysql", "pymssql")
LIST_WAS_CUT = 1260


def read(
    connection: Any, statement: Statement, dialect: str | None, role: str, reading: Reading
) -> Iterator[pa.RecordBatch]:
    """Run the statement and yield its rows in batches. An empty result gives one batch that names the columns."""
    module = type(connection).__module__
    driver = module.partition(".")[0].lstrip("_")
    statement = Statement(statement.pieces, [_adapt_parameter(value, dialect) for value in statement.values])
    with closing(_streaming_cursor(connection, driver)) as cursor:
        if dialect in IN_UTC:
            cursor.execute(IN_UTC[dialect])
        if driver in DRIVER_IN_UTC:
            cursor.execute(DRIVER_IN_UTC[driver])
            cursor.fetchall()  # Trino applies it only once the result was read
        style = find_paramstyle(module.lstrip("_"))
        if driver == "redshift_connector":  # in its usual style, a % must be doubled outside quotes, but not inside
            cursor.paramstyle = style = "qmark"
        cursor.execute(*statement.arguments(style, doubles_percent=driver not in LEAVE_PERCENT))
        if cursor.description is None:
            raise BoundingError(f"{role} must be a query that returns rows, such as a SELECT.")
        names, is_empty = [column[0] for column in cursor.description], True
        if len(set(names)) < len(names):
            raise BoundingError(f"{role} has two columns of the same name. Rename one.")
        while rows := cursor.fetchmany(FETCH_ROWS):
            is_empty = False
            records = [dict(row) if isinstance(row, Mapping) else dict(zip(names, row, strict=True)) for row in rows]
            yield records_to_batch(records, reading, f"the result of {role}")
        if is_empty:
            yield pa.RecordBatch.from_arrays([pa.nulls(0)] * len(names), names)
        if dialect == "mysql":
            _refuse_cut_lists(cursor, role)


def find_paramstyle(module: str) -> str:
    """Return the parameter style that the driver declares, in the connection's module or a package above that."""
    while module:
        if (style := getattr(sys.modules.get(module), "paramstyle", None)) in PLACEHOLDERS:
            return str(style)
        module = module.rpartition(".")[0]
    return "format"


def _adapt_parameter(value: Any, dialect: str | None) -> Any:
    if not isinstance(value, datetime) or dialect not in ("sqlite", "mysql"):
        return value
    # Neither has times with a zone. For SQLite this is the text that its own `datetime()` gives.
    return (value.astimezone(UTC) if value.tzinfo else value).replace(tzinfo=None).isoformat(" ")


def _streaming_cursor(connection: Any, driver: str) -> Any:
    """Open a cursor, on the server for MySQLdb and pymysql, whose default cursors hold the whole result in memory."""
    if driver in ("MySQLdb", "pymysql"):
        return connection.cursor(__import__(f"{driver}.cursors", fromlist=["SSCursor"]).SSCursor)
    return connection.cursor()


def _refuse_cut_lists(cursor: Any, role: str) -> None:
    cursor.execute("SHOW WARNINGS")
    if any(row[1] == LIST_WAS_CUT for row in cursor.fetchall()):
        raise BoundingError(f"{role}: the database cut a GROUP_CONCAT short, so owners are missing. Use ownership_sql.")
