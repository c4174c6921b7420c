"""PostgreSQL through ADBC, which delivers Arrow itself."""

from __future__ import annotations

import enum
import uuid
from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from contribution_bounding.tables.conversion import is_list
from contribution_bounding.tables.sql.binding import Statement

FIRST_FETCH_ROWS, MOST_FETCH_ROWS, FETCH_BYTES = 100, 100_000, 16 * 2**20
READABLE = (None, "uuid", "numeric", "json", "jsonb")
TEXTS = ("text", "character", "character varying", "bit", "name")


def read(cursor: Any, statement: Statement) -> Iterator[pa.RecordBatch]:
    """Run the statement and yield its rows in batches. The first batch is empty and names the columns."""
    # ADBC streams only queries without parameters, and holds any other result whole. A server-side cursor streams all.
    cursor.adbc_statement.set_options(**{"adbc.postgresql.use_copy": "false"})
    values = [item.value if isinstance(item, enum.Enum) else item for item in statement.values]
    values = [str(item) if isinstance(item, uuid.UUID) else item for item in values]
    text = _with_parameter_types(cursor, statement, values)
    cursor.execute("SET LOCAL cursor_tuple_fraction = 1")  # plan for all rows, not for the first
    cursor.execute("SET LOCAL TIME ZONE 'UTC'")

    def fetch(rows: int) -> pa.Table:
        cursor.execute(f"FETCH {rows} FROM extracted")
        return cursor.fetch_arrow_table()

    cursor.execute(f"DECLARE extracted NO SCROLL CURSOR FOR {text}", values or None)
    if (readable := _with_readable_columns(cursor, text, values, fetch(0).schema)) != text:
        cursor.execute("CLOSE extracted")
        cursor.execute(f"DECLARE extracted NO SCROLL CURSOR FOR {readable}", values or None)
    table = fetch(FIRST_FETCH_ROWS)
    yield _to_portable_batch(
        pa.RecordBatch.from_arrays([pa.nulls(0, field.type) for field in table.schema], schema=table.schema)
    )
    while len(table):
        yield from map(_to_portable_batch, table.to_batches())
        table = fetch(max(1, min(MOST_FETCH_ROWS, FETCH_BYTES * len(table) // (table.nbytes + 1))))


def _with_parameter_types(cursor: Any, statement: Statement, values: list[Any]) -> str:
    """Return the query with each text parameter cast to the type that PostgreSQL takes it for.

    A template renders every value as text, and ADBC binds it as text.
    """
    plain = statement.text("${}".format)
    if not any(isinstance(value, str) for value in values):
        return plain
    try:
        cursor.execute(f"PREPARE asked AS {plain}")
    except cursor.connection.DatabaseError:  # it cannot tell; a real mistake shows again
        cursor.connection.rollback()
        return plain
    cursor.execute("SELECT unnest(parameter_types)::text FROM pg_prepared_statements WHERE name = 'asked'")
    kinds = [row[0] for row in cursor.fetchall()]
    cursor.execute("DEALLOCATE asked")
    casts = [isinstance(value, str) and kind not in TEXTS for value, kind in zip(values, kinds, strict=True)]
    return statement.text(lambda n: f"CAST(${n} AS {kinds[n - 1]})" if casts[n - 1] else f"${n}")


def _with_readable_columns(cursor: Any, text: str, values: list[Any], schema: pa.Schema) -> str:
    """Return the query with money cast to numeric, and with the types that Arrow lacks cast to text.

    Of a type that Arrow lacks, ADBC gives the bytes on the wire, and of money its cents.
    """
    if not len(schema):
        return text
    columns = [f"c{number}" for number in range(len(schema))]
    query = f"({text}\n) AS given({', '.join(columns)})"
    kinds = ", ".join(f"pg_typeof({column})::text" for column in columns)
    cursor.execute(
        f"SELECT {kinds} FROM (SELECT) one LEFT JOIN (SELECT * FROM {query} LIMIT 0) empty ON true", values or None
    )
    chosen = [_select_readably(*each) for each in zip(columns, cursor.fetchone(), schema, strict=True)]
    if chosen == columns:
        return text
    names = ['"' + name.replace('"', '""') + '"' for name in schema.names]
    return f"SELECT {', '.join(f'{value} AS {name}' for value, name in zip(chosen, names, strict=True))} FROM {query}"


def _select_readably(column: str, kind: str, field: pa.Field) -> str:
    item, brackets = (field.type.value_field, "[]") if is_list(field.type) else (field, "")
    if kind.removesuffix("[]") == "money":
        return f"{column}::numeric{brackets}"
    is_raw = _type_name(item) not in READABLE or (item.type == pa.binary() and not kind.startswith(("bytea", "uuid")))
    if not is_raw:
        return column
    if kind == "inet":  # its cast to text adds /32
        return f"abbrev({column})"
    return f"{column}::text::text[]" if kind.endswith("[]") else f"{column}::text"


def _to_portable_batch(batch: pa.RecordBatch) -> pa.RecordBatch:
    return pa.RecordBatch.from_arrays(list(map(_to_portable_column, batch.columns, batch.schema)), batch.schema.names)


def _to_portable_column(column: pa.Array, field: pa.Field) -> pa.Array:
    """Convert what plain readers cannot open: intervals, and ADBC's extension types for uuid, numeric and jsonb."""
    kind = column.type
    if is_list(kind):
        items = _to_portable_column(column.values, kind.value_field)
        return pa.ListArray.from_arrays(column.offsets, items, mask=column.is_null())
    if _type_name(field) == "uuid":
        raw = getattr(column, "storage", column).to_pylist()
        return pa.array([value and str(uuid.UUID(bytes=value)) for value in raw], pa.string())
    if isinstance(kind, pa.BaseExtensionType):
        return column.storage
    if pa.types.is_interval(kind):
        spans = [span and f"P{span.months}M{span.days}DT{span.nanoseconds / 1e9:f}S" for span in column.to_pylist()]
        return pa.array(spans, pa.string())
    return column


def _type_name(field: pa.Field) -> str | None:
    """Return PostgreSQL's name for a type that Arrow lacks. Older releases of Arrow leave it in the metadata."""
    noted = (field.metadata or {}).get(b"ADBC:postgresql:typname", b"").decode()
    extension = getattr(field.type, "extension_name", "").removeprefix("arrow.")
    return noted or getattr(field.type, "type_name", extension) or None
