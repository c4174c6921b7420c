"""Columns with one value for each record: ids, weights and ranks."""

from __future__ import annotations

import logging

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.core.columns import DEFAULT_ID_COLUMN
from contribution_bounding.errors import BoundingError
from contribution_bounding.options import name_and_flag
from contribution_bounding.ownership.id_sets import as_texts, find_rows
from contribution_bounding.ownership.id_types import as_ids, refuse_long
from contribution_bounding.ownership.limits import MAX_LOCAL_RECORDS, MAX_WEIGHT, USE_SPARK, require_memory
from contribution_bounding.ownership.paths import ColumnPath, Walk, match_path
from contribution_bounding.runtime.machine import usable_memory
from contribution_bounding.tables.conversion import is_text, sortable, without_dictionary
from contribution_bounding.tables.originals import find_record_column
from contribution_bounding.tables.periods import is_period
from contribution_bounding.tables.refusals import Place, refuse_first
from contribution_bounding.tables.source import Source

log = logging.getLogger(__name__)

NUMBER = r"^[+-]?((\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|inf)$"
BAD_WEIGHT = f"a weight must not be negative or infinite, nor above {MAX_WEIGHT:g}."
ISO_DAY = r"^\d{4}-\d\d-\d\d"
NOT_ADDABLE = "order 'optimal' adds weights up, so they must be numbers. To prefer late times, use order 'weight'."


def find_id_column(source: Source, name: str, *, needed_for: str | None = None) -> str | None:
    """Return the name of the id column, or None where row positions have to serve.

    Also refuse a source that is too large for the local engine.
    """
    if source.row_count > MAX_LOCAL_RECORDS:
        raise BoundingError(f"{source.name} has more than {MAX_LOCAL_RECORDS:,} records, the local limit. {USE_SPARK}")
    require_memory(source, usable_memory())
    if found := find_id_path(source, name):
        return found
    if source.row_count and (needed_for or name != DEFAULT_ID_COLUMN):
        reason = f"Real record ids are needed for {needed_for}. " if needed_for else ""
        return source.require(name, reason + id_advice() + advise_on_header(source))
    return None


def find_id_path(source: Source, name: str) -> str | None:
    """Return the source's own spelling of the id column, or `name` itself if that is a path into one of its columns."""
    is_path = any(path.inner for path in match_path(source.schema.names, name))
    return source.find(name) or (name if is_path else None)


def resolve_id_path(source: Source, name: str) -> ColumnPath:
    """Return the column that holds the ids which `find_id_path` has found, with any path into it."""
    return ColumnPath(name) if name in source.schema.names else match_path(source.schema.names, name)[0]


def ids_in(column: pa.Array, path: ColumnPath, place: Place) -> pa.Array:
    """Return the record id that each value of a column is, or has at the path."""
    if not path.inner:
        return as_ids(column, place)
    walk = Walk(path, place)
    found = [(at.rows, as_ids(at.values, walk.place_in(at)).cast(pa.string())) for at in walk.find_values(column)]
    rows = np.concatenate([rows for rows, _ in found])
    is_not_one = np.bincount(rows, minlength=len(column)) != 1
    refuse_first(pa.array(is_not_one), place, f"the path {path.inner} must lead to exactly one record id.")
    return pa.concat_arrays([ids for _, ids in found]).take(np.argsort(rows))


def id_advice() -> str:
    """Return the sentence that tells a user how to name the id column."""
    return f"Name them with {name_and_flag('id_column')}."


def advise_on_header(source: Source) -> str:
    """Return a sentence on files without a header, if the source's column names may really be its first record."""
    if source.names_are_safe or find_record_column(source.schema.names):
        return ""
    return f" If the files have no header, list their columns in {name_and_flag('column_names')}."


def warn_of_positions(source: Source) -> None:
    """Warn that row positions serve as record ids, unless the source is empty."""
    if source.row_count:
        log.warning(
            "%s has no column '%s', so row positions serve as ids and the result depends on row order. If the "
            "records have ids, name their column with %s.",
            source.name,
            DEFAULT_ID_COLUMN,
            name_and_flag("id_column"),
        )


def read_record_ids(source: Source, column: str | None) -> pa.ChunkedArray:
    """Return the record ids as int64 or text, never null. Without a `column`, return the row positions."""
    if column is None:
        return pa.chunked_array([np.arange(source.row_count, dtype=np.int64)])
    chunks, start, path = [], 0, resolve_id_path(source, column)
    for batch in source.batches([path.column]):

        def place(row: int, start: int = start) -> str:
            return source.place(start + row, column)

        ids = ids_in(batch.column(0), path, place)
        blank = pc.equal(ids, "").fill_null(True) if is_text(ids.type) else ids.is_null()
        refuse_first(blank, place, "the record id is empty. Give every record an id.")
        refuse_long(ids, place)
        chunks.append(ids)
        start += len(ids)
    chunks = [chunk for chunk in chunks if len(chunk)]
    return pa.chunked_array(chunks, chunks[0].type if chunks else pa.int64())


def positions_in(ids: pa.ChunkedArray, among: pa.ChunkedArray) -> np.ndarray:
    """Return the first position of each id in `among`, or -1. `7` and `"7"` are the same id."""
    if ids.type == among.type == pa.int64():
        return np.array(pc.index_in(ids, value_set=among).fill_null(-1), np.int32)
    texts = as_texts(ids)
    return np.array(find_rows(texts, texts if among is ids else as_texts(among)), np.int32)


def read_ranking(source: Source, column: str, direction: str, *, allow_missing: bool = False) -> np.ndarray:
    """Read numbers or times as dense ranks, so that no digit is lost to a float. Missing values come last."""

    def place(row: int) -> str:
        return source.place(row, column)

    values = _make_sortable(source.column(column))
    if is_text(values.type):
        values = _parse_numbers(values, place)
    if pa.types.is_floating(values.type):
        values = pc.if_else(pc.is_nan(values), None, pc.add(values.cast(pa.float64()), 0.0))
    if not allow_missing:
        refuse_first(values.is_null(), place, "the value is missing. Fill it in.")
    if values.null_count == len(values):
        return np.zeros(len(values), np.int64)
    if not (pa.types.is_primitive(values.type) or pa.types.is_decimal(values.type)):
        raise BoundingError(f"{place(0)}: the values must be numbers or times.")
    return np.array(pc.rank(values, sort_keys=direction, tiebreaker="dense"), np.int64)


def read_weights(source: Source, column: str) -> np.ndarray:
    """Read a column as floats that can be added up. Refuse times, and missing, negative or huge values."""

    def place(row: int) -> str:
        return source.place(row, column)

    values = source.column(column)
    if is_period(without_dictionary(values.type)) and len(values):
        raise BoundingError(f"{place(0)}: {NOT_ADDABLE}")
    values = _make_sortable(values)
    values = _parse_numbers(values, place) if is_text(values.type) else values
    refuse_first(values.is_null(nan_is_null=True), place, "the value is missing. Fill it in.")
    is_number_or_time = pa.types.is_primitive(values.type) or pa.types.is_decimal(values.type)
    if pa.types.is_temporal(values.type) or not is_number_or_time:
        raise BoundingError(f"{place(0)}: {NOT_ADDABLE}")
    # Through text, a decimal becomes the nearest float, as it does on Spark.
    values = values.cast(pa.string()) if pa.types.is_decimal(values.type) else values
    weights: np.ndarray = values.cast(pa.float64(), safe=False).to_numpy() + 0.0
    refuse_first(pa.array((weights < 0) | (weights > MAX_WEIGHT)), place, BAD_WEIGHT)
    return weights


def _make_sortable(values: pa.ChunkedArray) -> pa.ChunkedArray:
    """Decode any dictionary, and cast the values to a type that Arrow can sort."""
    kind = sortable(values.type)
    chunks = [chunk.dictionary_decode() if pa.types.is_dictionary(chunk.type) else chunk for chunk in values.chunks]
    return pa.chunked_array([chunk.cast(kind) for chunk in chunks], kind)


def _parse_numbers(texts: pa.ChunkedArray, place: Place) -> pa.ChunkedArray:
    """Parse texts as integers, floats or times, whichever first fits them all. A blank becomes null."""
    texts = pc.utf8_trim_whitespace(texts.cast(pa.large_string()))
    texts = pc.if_else(pc.equal(texts, ""), None, texts)
    for kind in (pa.int64(), pa.float64(), pa.timestamp("us"), pa.timestamp("us", "UTC")):
        try:
            return texts.cast(kind)
        except pa.ArrowInvalid:
            continue
    if pc.all(pc.match_substring_regex(texts, ISO_DAY)).as_py():
        raise BoundingError(f"{place(0)}: the times must be valid, to the microsecond, and all have a zone or none.")
    is_number = pc.match_substring_regex(texts, NUMBER)
    row = max(0, pc.index(is_number, False).as_py())
    raise BoundingError(f"{place(row)}: not a number like 1234.5, nor an ISO 8601 time. Correct the value.")
