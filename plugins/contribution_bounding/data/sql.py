"""Queries as Arrow batches, with named parameters that are bound and never pasted into the text."""

from __future__ import annotations

import re
import sqlite3
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import pyarrow as pa

from contribution_bounding.data.source import Source, Spool
from contribution_bounding.data.storage import Location
from contribution_bounding.data.values import is_list, to_arrow
from contribution_bounding.data.writing import write_file
from contribution_bounding.errors import BoundingError, TransientError

FIRST_FETCH_ROWS, FETCH_ROWS, FETCH_BYTES = 100, 20_000, 16 * 2**20
# Strings, quoted names, comments and casts are matched so that they are left alone.
TOKENS = re.compile(
    r"""\b[eE]'(?:[^'\\]|\\.)*'|'[^']*'|"[^"]*"|`[^`]*`|--[^\n]*|/\*.*?\*/|(\$[A-Za-z_]*\$).*?\1|::+"""
    r"|(?<![\w\]]):(?P<name>[A-Za-z_]\w*)",
    re.DOTALL,
)
# A database quotes values and logins in its messages, except in those about the text of the query.
ABOUT_THE_QUERY = re.compile(
    r'no such (table|column|function): [\w.]+|near "\w+": syntax error|syntax error at or near "\w+"'
    r'|(relation|column) "?[\w.]+"? does not exist|permission denied for \w+ \w+'
)


@dataclass(frozen=True)
class Database:
    name: str
    connect: Callable[[], Any]
    placeholder: str  # "?", "%s", or "$n" for ADBC, which delivers Arrow itself

    def source(self, role: str, sql: str, parameters: Mapping[str, Any]) -> Source:
        name = f"the result of {role}"
        with self._batches(role, sql, parameters) as batches:
            return Source(name, Spool().add(name, batches, names_are_safe=True))

    def export(self, role: str, sql: str, parameters: Mapping[str, Any], destination: Location) -> int:
        if self.placeholder != "$n":  # types are known only once every row was seen
            source = self.source(role, sql, parameters)
            return write_file(destination, source.schema, source.batches(), source.row_count)
        with self._batches(role, sql, parameters) as batches:
            return write_file(destination, next(batches).schema, batches)

    @contextmanager
    def _batches(self, role: str, sql: str, parameters: Mapping[str, Any]) -> Iterator[Iterator[pa.RecordBatch]]:
        """The first batch is empty and names the columns."""
        text, values = bind(sql, parameters, self.placeholder, role)
        try:
            connection = self.connect()
        except (BoundingError, ImportError):
            raise
        except Exception as error:
            raise TransientError(
                f"Could not connect with {self.name} ({type(error).__name__}). Check its address and login."
            ) from None
        with closing(connection), closing(self._fetch(connection, role, text, values)) as batches:
            yield batches

    def _fetch(self, connection: Any, role: str, text: str, values: list[Any]) -> Any:
        if isinstance(connection, sqlite3.Connection):
            values = [_sqlite_value(value) for value in values]
        try:
            with closing(_streaming_cursor(connection)) as cursor:
                if self.placeholder == "$n":
                    yield from _arrow_batches(cursor, text, values)
                    return
                cursor.execute(text, *([values] if values else []))
                if cursor.description is None:
                    raise BoundingError(f"{role} must be a query that returns rows.")
                yield from _row_batches(cursor)
        except (BoundingError, MemoryError):
            raise
        except Exception as error:
            raise _without_values(error, f"{role} failed on {self.name}") from None


def bind(sql: str, parameters: Mapping[str, Any], placeholder: str, role: str) -> tuple[str, list[Any]]:
    """Turn each `:name` into the driver's placeholder, and list the values in that order."""
    values: list[Any] = []

    def substitute(token: re.Match[str]) -> str:
        if token["name"] is None:
            return token[0]
        if token["name"] not in parameters:
            raise BoundingError(f"{role} uses :{token['name']}, which is not among the parameters.")
        values.append(parameters[token["name"]])
        return f"${len(values)}" if placeholder == "$n" else placeholder

    sql = sql.strip().rstrip(";")
    text = TOKENS.sub(substitute, sql.replace("%", "%%") if placeholder == "%s" else sql)
    return text if values else sql, values


def _sqlite_value(value: Any) -> Any:
    """SQLite has no time type; this is the text that its own `datetime()` gives."""
    if isinstance(value, datetime):
        return (value.astimezone(UTC) if value.tzinfo else value).replace(tzinfo=None).isoformat(" ")
    return value


def _streaming_cursor(connection: Any) -> Any:
    """The default cursors of these drivers hold the whole result in memory."""
    driver = type(connection).__module__.partition(".")[0]
    if driver in ("MySQLdb", "pymysql"):
        return connection.cursor(__import__(f"{driver}.cursors", fromlist=["SSCursor"]).SSCursor)
    return connection.cursor()


def _row_batches(cursor: Any) -> Iterator[pa.RecordBatch]:
    names = [column[0] for column in cursor.description]
    yield pa.RecordBatch.from_arrays([pa.nulls(0)] * len(names), names)
    while rows := cursor.fetchmany(FETCH_ROWS):
        rows = [tuple(row.values()) for row in rows] if isinstance(rows[0], Mapping) else rows
        yield pa.RecordBatch.from_arrays([to_arrow(column) for column in zip(*rows, strict=True)], names)


def _arrow_batches(cursor: Any, text: str, values: list[Any]) -> Iterator[pa.RecordBatch]:
    # ADBC streams only queries without parameters, and holds any other result whole. A server-side cursor streams all.
    cursor.adbc_statement.set_options(**{"adbc.postgresql.use_copy": "false"})
    cursor.execute("SET LOCAL cursor_tuple_fraction = 1")  # plan for all rows, not for the first
    cursor.execute(f"DECLARE extracted NO SCROLL CURSOR FOR {text}", values or None)

    def fetch(rows: int) -> pa.Table:
        cursor.execute(f"FETCH {rows} FROM extracted")
        return cursor.fetch_arrow_table()

    table = fetch(FIRST_FETCH_ROWS)
    yield _portable(pa.RecordBatch.from_arrays([pa.nulls(0, f.type) for f in table.schema], table.schema.names))
    while len(table):
        yield from map(_portable, table.to_batches())
        table = fetch(max(1, min(5 * FETCH_ROWS, FETCH_BYTES * len(table) // (table.nbytes + 1))))


def _portable(batch: pa.RecordBatch) -> pa.RecordBatch:
    return pa.RecordBatch.from_arrays([_plain(column) for column in batch.columns], batch.schema.names)


def _plain(column: pa.Array) -> pa.Array:
    """ADBC gives uuid, numeric and jsonb as extension types, and intervals, which plain readers cannot open."""
    kind = column.type
    if is_list(kind):
        return pa.ListArray.from_arrays(column.offsets, _plain(column.values), mask=column.is_null())
    if kind == pa.uuid() or getattr(kind, "type_name", None) == "uuid":
        raw = column.storage.to_pylist()
        return pa.array([value and str(uuid.UUID(bytes=value)) for value in raw], pa.string())
    if isinstance(kind, pa.BaseExtensionType):
        return column.storage
    if pa.types.is_interval(kind):
        spans = [span and f"P{span.months}M{span.days}DT{span.nanoseconds / 1e9:f}S" for span in column.to_pylist()]
        return pa.array(spans, pa.string())
    return column


def _without_values(error: Exception, what: str) -> Exception:
    state = str(getattr(error, "sqlstate", None) or "")
    about_query = ABOUT_THE_QUERY.search(str(error)) if state[:2] in ("", "42") else None
    if about_query:
        return BoundingError(f"{what}: {about_query[0]}.")
    code = f", SQLSTATE {state}" if re.fullmatch(r"\w{5}", state) else ""
    message = f"{what} ({type(error).__name__}{code}). The database's message is withheld, as it may quote data."
    final = state[:2] in ("22", "42") or type(error).__name__ in ("ProgrammingError", "DataError")
    return BoundingError(message) if final or getattr(error, "sqlite_errorcode", 0) == 1 else TransientError(message)
