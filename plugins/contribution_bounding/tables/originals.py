"""Records of a source that declares no types, held as the text of each.

Types that were inferred from all records would let a dropped one shape the output. So such a source has one column
with each record whole, beside the few that are looked up, and is typed only once it is known what is kept.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable, Sequence
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa

from contribution_bounding.errors import BoundingError
from contribution_bounding.tables.conversion import is_sequence, items_of, mend_surrogates, to_arrow
from contribution_bounding.tables.reading import Reading

JSON_RECORD = "__json_record"  # as it stood in its file
TYPED_ROW = "__typed_row"  # JSON, with a tag on each value that JSON lacks
TAG = "__type"
TAGS: dict[type, tuple[Callable[[Any], Any], Callable[[Any], Any]]] = {
    datetime: (datetime.isoformat, datetime.fromisoformat),
    date: (date.isoformat, date.fromisoformat),
    time: (time.isoformat, time.fromisoformat),
    timedelta: (lambda span: span // timedelta(microseconds=1), lambda count: timedelta(microseconds=count)),
    Decimal: (str, Decimal),
    bytes: (bytes.hex, bytes.fromhex),
}
Record = dict[str, Any]


def find_record_column(names: Iterable[str]) -> str | None:
    """Return the name of the column that holds each record whole, or None if there is no such column."""
    return next((name for name in names if name in (JSON_RECORD, TYPED_ROW)), None)


def records_to_batch(
    records: Sequence[Record], reading: Reading, name: str, texts: Sequence[str] | None = None
) -> pa.RecordBatch:
    """Return a batch of the columns that are looked up, and one that holds each record whole.

    `texts` are the records as JSON, where they came as such. With a lookup table, every key becomes a column
    instead.
    """
    keys = dict.fromkeys(key for record in records for key in record)
    try:
        wanted = [key for key in keys if reading.is_lookup_table or reading.wants(key)]
        columns = {mend_surrogates(key): to_arrow([record.get(key) for record in records]) for key in wanted}
    except BoundingError as error:
        raise BoundingError(f"{name}: {error}") from None
    if reading.is_lookup_table and columns:
        return pa.RecordBatch.from_pydict(columns)
    if texts is None:
        columns[TYPED_ROW] = pa.array(list(map(_encode, records)), pa.string())
    else:
        columns[JSON_RECORD] = pa.array(texts, pa.string())
    return pa.RecordBatch.from_pydict(columns)


def records_in(batch: pa.RecordBatch) -> list[Record]:
    """Return the rows of a batch as dictionaries, decoded from the column of whole records if it has one."""
    if (column := find_record_column(batch.schema.names)) is None:
        rows: list[Record] = batch.to_pylist()
        return rows
    texts = batch.column(column).to_pylist()
    records: list[Record] = json.loads(f"[{','.join(texts)}]", object_hook=_untag if column == TYPED_ROW else None)
    return records


def _tag(value: object) -> object:
    """Return a value that JSON lacks as an object that names its type, or else as a list or text."""
    value = bytes(value) if isinstance(value, bytearray | memoryview) else value
    for kind, (write, _) in TAGS.items():
        if isinstance(value, kind):
            return {TAG: kind.__name__, "value": write(value)}
    if isinstance(value, np.ndarray | np.generic):  # as Databricks gives an ARRAY
        is_in_nanoseconds = value.dtype.kind in "mM" and "ns" in value.dtype.name  # which Python would get as numbers
        return (value.astype(value.dtype.name.replace("ns", "us")) if is_in_nanoseconds else value).tolist()
    return sorted(value) if isinstance(value, set) else items_of(value) if is_sequence(type(value)) else str(value)


def _untag(item: Record) -> Any:
    """Return the value that `_tag` wrote as this object, or any other object as it is."""
    if TAG not in item:
        return item
    return next((read(item["value"]) for kind, (_, read) in TAGS.items() if kind.__name__ == item[TAG]), item)


_encode = json.JSONEncoder(default=_tag).encode
