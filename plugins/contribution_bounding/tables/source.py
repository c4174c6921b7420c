"""A table that can be read several times, a few columns at a time, and that knows where each row came from."""

from __future__ import annotations

import difflib
import os
import re
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from contribution_bounding.core.columns import fold, match_names
from contribution_bounding.errors import BoundingError
from contribution_bounding.tables.conversion import common_type, convert, plain_type

BATCH_ROWS = 1 << 17
Reader = Callable[[list[str]], Iterable[pa.RecordBatch]]


@dataclass(frozen=True)
class Part:
    """Consecutive rows of one file or query that share a schema."""

    name: str
    schema: pa.Schema
    row_count: int
    read: Reader
    first_row: int = 0
    # Without a header row, a text file's first record would pass for column names.
    names_are_safe: bool = True
    origins: Sequence[tuple[str, int]] = ()  # of an extract: the files that it was copied from, with their rows
    describe_row: Callable[[int], str] | None = None  # where a row stands, if its name and number would not say
    read_chosen: Callable[[list[str], np.ndarray], Iterable[pa.RecordBatch]] | None = None  # if that spares work


def with_columns(part: Part, added: pa.Schema, make: Callable[[int, int], Sequence[pa.Array]]) -> Part:
    """Return the part with more columns. `make(start, count)` gives their values for those rows of the file."""

    def read(columns: list[str]) -> Iterator[pa.RecordBatch]:
        start = part.first_row
        for batch in part.read([name for name in columns if name not in added.names] or part.schema.names[:1]):
            yield pa.RecordBatch.from_arrays(
                [*batch.columns, *make(start, len(batch))], batch.schema.names + added.names
            )
            start += len(batch)

    return replace(part, schema=pa.schema([*part.schema, *added]), read=read, read_chosen=None)


def number_batches(batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[int, pa.RecordBatch]]:
    """Yield each batch with the number of its first row."""
    start = 0
    for batch in batches:
        yield start, batch
        start += len(batch)


def header_forms(path: str) -> set[str]:
    """Return the folded names that a column can have in a header: `authors[].id` is itself, or lies in `authors`."""
    return {fold(path), fold(re.split(r"[.\[]", path)[0])}


class Source:
    """Parts under one schema: a column that a part lacks is null there, and differing types are widened."""

    def __init__(self, name: str, parts: Sequence[Part], snapshot: str | None = None) -> None:
        self.name = name
        self.snapshot = snapshot  # of a table that has a history
        self.parts = parts
        self.row_count = sum(part.row_count for part in parts)
        self.names_are_safe = all(part.names_are_safe for part in parts)
        types: dict[str, pa.DataType] = {}
        self._own_names: list[dict[str, str]] = []
        for part in parts:
            names = part.schema.names
            if len(set(names)) < len(names):
                second = next(number for number, name in enumerate(names) if names.index(name) < number)
                raise BoundingError(f"{part.name}: column {second + 1} has the same name as an earlier one. Rename it.")
            own = match_names(types, names)
            for name, own_name in own.items():
                types[name] = common_type(types.get(name, pa.null()), plain_type(part.schema.field(own_name).type))
            self._own_names.append(own)
        # Metadata is left behind: what pandas wrote there describes the rows before bounding.
        self.schema = pa.schema(types)

    @classmethod
    def from_table(cls, name: str, table: pa.Table) -> Source:
        """Wrap a table in memory as a source of one part."""

        def read(columns: list[str]) -> Iterable[pa.RecordBatch]:
            return table.select(columns).to_batches(BATCH_ROWS)  # type: ignore[no-any-return]

        return cls(name, [Part(name, table.schema, table.num_rows, read)])

    def find(self, name: str) -> str | None:
        """Return this source's own spelling of a column name, or None if it has no such column."""
        if name in self.schema.names:
            return name
        return next((column for column in self.schema.names if fold(column) == fold(name)), None)

    def require(self, name: str, advice: str = "") -> str:
        """Return this source's own spelling of a column name, or refuse it with a hint and the caller's `advice`."""
        column = self.find(name)
        if column is not None:
            return column
        if self.names_are_safe and not any(column.startswith("__") for column in self.schema.names):
            hint = f" Its columns are: {', '.join(self.schema.names[:30])}."
        else:
            near = difflib.get_close_matches(name, self.schema.names, 1, 0.8)
            hint = f" Did you mean '{near[0]}'?" if near else ""
        raise BoundingError(f"{self.name} has no column '{name}'.{hint} {advice}".rstrip())

    def place(self, row: int, column: str | None = None) -> str:
        """Say for an error message where a row stands, counting a file's records from 1."""
        for part in self.parts:
            if row < part.row_count:
                where = f"{part.name}, row {part.first_row + row + 1}"
                if part.describe_row:
                    where = part.describe_row(part.first_row + row)
                elif part.origins:
                    ends = np.cumsum([rows for _, rows in part.origins])
                    where += f" (from {part.origins[int(np.searchsorted(ends, row, 'right'))][0]})"
                return f"{where}, column '{column}'" if column else where
            row -= part.row_count
        raise IndexError("row is beyond the source")

    def batches(self, columns: Sequence[str] | None = None) -> Iterator[pa.RecordBatch]:
        """Yield all rows in order and in the source's types, with the given columns or else all of them."""
        return self.where(None, columns)

    def where(self, chosen: np.ndarray | None, columns: Sequence[str] | None = None) -> Iterator[pa.RecordBatch]:
        """Yield the rows that are marked in `chosen`, as `batches` yields all."""
        schema = self.schema if columns is None else pa.schema(map(self.schema.field, dict.fromkeys(columns)))
        start = 0
        for part, own_names in zip(self.parts, self._own_names, strict=True):
            flags, start = None if chosen is None else chosen[start : start + part.row_count], start + part.row_count
            wanted = [own_names[name] for name in schema.names if name in own_names]
            if not wanted:
                count = part.row_count if flags is None else int(flags.sum())
                yield pa.RecordBatch.from_arrays([pa.nulls(count, field.type) for field in schema], schema=schema)
                continue
            if flags is not None and part.read_chosen:
                batches, flags = part.read_chosen(wanted, flags), None
            else:
                batches = part.read(wanted)
            for first, batch in number_batches(batches):
                arrays = [_convert_column(batch, own_names.get(field.name), field, part) for field in schema]
                rows = pa.RecordBatch.from_arrays(arrays, schema=schema)
                yield rows if flags is None else rows.filter(pa.array(flags[first : first + len(rows)]))

    def column(self, name: str) -> pa.ChunkedArray:
        """Read one whole column into memory."""
        chunks = [batch.column(0) for batch in self.batches([name])]
        return pa.chunked_array(chunks, self.schema.field(name).type)


class Fragment(Source):
    """Some rows of a table that is read in pieces, whose row numbers are unknown."""

    def place(self, row: int, column: str | None = None) -> str:
        """Name the table and the column for an error message, without a row number."""
        return f"{self.name}, column '{column}'"


def _convert_column(batch: pa.RecordBatch, own_name: str | None, field: pa.Field, part: Part) -> pa.Array:
    try:
        return convert(pa.nulls(len(batch)) if own_name is None else batch.column(own_name), field.type)
    except pa.ArrowException:
        raise BoundingError(
            f"{part.name}, column '{field.name}': its type differs from that in other rows or files, "
            "and no type holds all values exactly. Export the column with one type throughout."
        ) from None


class Spool:
    """Parsed batches in a temporary file that has no name, so that not even a kill leaves data behind."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def add(self, name: str, batches: Iterable[pa.RecordBatch], *, names_are_safe: bool) -> list[Part]:
        """Store the batches of one file or query, and return a part for each that reads it back."""
        parts, first_row = [], 0
        for batch in batches:
            places = {}
            for number, column in enumerate(batch.schema.names):
                data = batch.select([number]).serialize()
                places[column] = (self._file.tell(), len(data))
                self._file.write(data)
            read = partial(self._read, batch.schema, places)
            parts.append(Part(name, batch.schema, len(batch), read, first_row, names_are_safe))
            first_row += len(batch)
        self._file.flush()
        return parts

    def _read(
        self, schema: pa.Schema, places: dict[str, tuple[int, int]], columns: list[str]
    ) -> Iterator[pa.RecordBatch]:
        arrays = []
        for column in columns:
            offset, size = places[column]
            data = pa.py_buffer(os.pread(self._file.fileno(), size, offset))
            arrays.append(pa.ipc.read_record_batch(data, pa.schema([schema.field(column)])).column(0))
        yield pa.RecordBatch.from_arrays(arrays, columns)
