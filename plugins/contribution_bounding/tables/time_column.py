"""A column of times, as microseconds since 1970 in UTC, and the rows that it puts in a window."""

from __future__ import annotations

from datetime import datetime

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.errors import BoundingError
from contribution_bounding.options.times import Window, parse_time
from contribution_bounding.tables.conversion import is_text, without_dictionary
from contribution_bounding.tables.refusals import Place, refuse_first
from contribution_bounding.tables.source import Source

MICROSECONDS = pa.timestamp("us", "UTC")
LAST_UNIX_SECOND = 10**11  # in the year 5138: anything larger is in another unit
NO_TIME = np.iinfo(np.int64).max  # it lies in no window, and never expires


def as_microseconds(time: datetime) -> int:
    """Return a time as `read_times` does."""
    return int(pa.scalar(time, MICROSECONDS).value)


def flag_within(window: Window, times: np.ndarray) -> np.ndarray:
    """Flag the times that lie in the window."""
    start, end = map(as_microseconds, window.parameters().values())
    return (start <= times) & (times < end)


def read_times(source: Source, name: str, *, allow_missing: bool = False) -> np.ndarray:
    """Return the time of each row, from the column `name`. One that is missing is refused, or else is `NO_TIME`."""
    times, first = np.empty(source.row_count, np.int64), 0
    column = source.require(name, "time_column names it.") if source.row_count else name
    for batch in source.batches([column]) if source.row_count else ():

        def place(row: int, first: int = first) -> str:
            return source.place(first + row, column)

        found = _as_times(batch.column(0), place)
        if not allow_missing:
            refuse_first(found.is_null(), place, "the time is missing. Fill it in, or remove the row.")
        times[first : first + len(batch)] = found.cast(pa.int64()).fill_null(NO_TIME).to_numpy()
        first += len(batch)
    return times


def _as_times(values: pa.Array, place: Place) -> pa.Array:
    """Convert timestamps, dates, ISO 8601 text or Unix seconds to microseconds in UTC."""
    values = values.cast(without_dictionary(values.type))
    if is_text(values.type):
        values = _parse_texts(values, place)
    if pa.types.is_integer(values.type) or pa.types.is_floating(values.type):
        seconds = values.cast(pa.float64(), safe=False)
        unusable = pc.invert(pc.less(pc.abs(seconds), LAST_UNIX_SECOND))
        refuse_first(unusable, place, "a time given as a number must be in Unix seconds.")
        values = pc.floor(pc.multiply(seconds, 1e6)).cast(pa.int64())
    elif not (pa.types.is_timestamp(values.type) or pa.types.is_date(values.type) or pa.types.is_null(values.type)):
        raise BoundingError(f"{place(0)}: not a time. Give timestamps, dates, ISO 8601 text or Unix seconds.")
    return values.cast(MICROSECONDS, safe=False)


def _parse_texts(texts: pa.Array, place: Place) -> pa.Array:
    # Eight digits may be a date like 20260131 as well as a second in 1970.
    refuse_first(pc.match_substring_regex(texts, r"^\s*\d{8}\s*$"), place, "write this date as 2026-01-31.")
    for kind in (pa.float64(), MICROSECONDS, pa.timestamp("us")):
        try:
            return texts.cast(kind)
        except pa.ArrowInvalid:
            continue
    times = []
    for row, text in enumerate(texts.to_pylist()):
        try:
            times.append(parse_time("the time", text) if text and text.strip() else None)
        except BoundingError as error:
            raise BoundingError(f"{place(row)}: {error}") from None
    return pa.array(times, MICROSECONDS)
