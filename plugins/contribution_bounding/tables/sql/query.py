"""A query, and the database that it runs on."""

from __future__ import annotations

import re
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import closing, suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar

import pyarrow as pa

from contribution_bounding.core.errors import TransientError
from contribution_bounding.core.storage import Location
from contribution_bounding.errors import BoundingError
from contribution_bounding.tables.reading import Reading
from contribution_bounding.tables.source import Source, Spool
from contribution_bounding.tables.sql import dbapi, postgres
from contribution_bounding.tables.sql.binding import parse
from contribution_bounding.tables.writing import write_file

Result = TypeVar("Result")
AS_LIST = Reading(is_lookup_table=True)
ABOUT_THE_QUERY = re.compile(
    r'no such (table|column|function): [\w.]+|near "\w+": syntax error|syntax error at or near "\w+"'
    r'|(relation|column) "?[\w.]+"? does not exist|permission denied for \w+ \w+'
    r"|operator does not exist: [\w ]+ \S+ [\w ]+|Unknown column '[\w.]+'|Table '[\w.]+' doesn't exist"
)
MYSQL_MISTAKES = (1052, 1054, 1064, 1142, 1143, 1146, 1305, 1630)


@dataclass(frozen=True)
class Database:
    """A way to connect to a database, its SQL dialect, and an event that cancels its queries."""

    name: str
    connect: Callable[[], Any]
    dialect: str | None  # as sqlglot names it; `postgres` means a connection of ADBC
    cancelled: threading.Event = field(default_factory=threading.Event)


@dataclass(frozen=True)
class Query:
    """SQL text with its parameters, and the database to run it on."""

    database: Database
    role: str  # the argument that gave it, for errors
    sql: str = field(repr=False)
    parameters: Mapping[str, Any] = field(repr=False)

    @property
    def is_untyped(self) -> bool:
        """Whether column types must be inferred from the values, as they must for any database but PostgreSQL."""
        return self.database.dialect != "postgres"

    def source(self, defaults: Mapping[str, Any] | None = None, reading: Reading = AS_LIST) -> Source:
        """Run the query and return its result as a source. `defaults` stand in for parameters not given."""
        name = f"the result of {self.role}"
        return Source(name, self._run(defaults, reading, lambda rows: Spool().add(name, rows, names_are_safe=True)))

    def export(self, destination: Location, defaults: Mapping[str, Any], reading: Reading = AS_LIST) -> int:
        """Run the query, write its result to a file, and return the number of rows."""
        if self.is_untyped:  # the types of the columns that are looked up are known only once every row was seen
            source = self.source(defaults, reading)
            return write_file(destination, source.schema, source.batches(), source.row_count)
        return self._run(defaults, reading, lambda rows: write_file(destination, next(rows).schema, rows))

    def _run(
        self, defaults: Mapping[str, Any] | None, reading: Reading, take: Callable[[Iterator[pa.RecordBatch]], Result]
    ) -> Result:
        """Connect, run the query, and return what `take` makes of its batches."""
        database = self.database
        statement = parse(self.sql, {**(defaults or {}), **self.parameters}, database.dialect, self.role)
        try:
            connection = database.connect()
        except (BoundingError, ImportError):
            raise
        except Exception as error:
            raise TransientError(
                f"Could not connect with {database.name} ({type(error).__name__}). Check its address and login."
            ) from None
        with closing(connection):
            if self.is_untyped:
                batches = dbapi.read(connection, statement, database.dialect, self.role, reading)
                with closing(self._guard(batches)) as rows:
                    return take(rows)
            with closing(connection.cursor()) as cursor:
                return self._run_cancellably(lambda: take(self._guard(postgres.read(cursor, statement))), cursor)

    def _guard(self, batches: Iterator[pa.RecordBatch]) -> Any:
        """Pass the batches on until the query is cancelled, and keep values and logins out of the driver's errors."""
        try:
            for batch in batches:
                if self.database.cancelled.is_set():
                    raise TransientError(f"{self.role} was cancelled.")
                yield batch
        except (BoundingError, TransientError, MemoryError):
            raise
        except Exception as error:
            raise redact_error(error, f"{self.role} failed on {self.database.name}") from None

    def _run_cancellably(self, work: Callable[[], Result], cursor: Any) -> Result:
        """Do the work on another thread, and cancel the query on the server if this thread is interrupted or told to.

        Python handles no signal on a thread that waits in the driver.
        """
        with ThreadPoolExecutor(1) as pool:
            future = pool.submit(work)
            try:
                while not wait([future], 0.2).done and not self.database.cancelled.is_set():
                    pass
            finally:
                while not future.done():
                    self.database.cancelled.set()
                    with suppress(Exception):
                        cursor.adbc_cancel()
                    wait([future], 0.2)
            return future.result()


def redact_error(error: Exception, what: str) -> Exception:
    """Return an error that is safe to log: a `BoundingError` if a retry cannot help, or else a `TransientError`."""
    state = str(getattr(error, "sqlstate", None) or "")
    about_query = ABOUT_THE_QUERY.search(str(error)) if state[:2] in ("", "42") else None
    if about_query:
        return BoundingError(f"{what}: {about_query[0]}.")
    code = f", SQLSTATE {state}" if re.fullmatch(r"\w{5}", state) else ""
    message = f"{what} ({type(error).__name__}{code}). The database's message is withheld, as it may quote data."
    is_final = (
        state[:2] in ("22", "42")
        or type(error).__name__ in ("ProgrammingError", "DataError")
        or getattr(error, "sqlite_errorcode", 0) == 1
        or next(iter(error.args), None) in MYSQL_MISTAKES
    )
    return BoundingError(message) if is_final else TransientError(message)
