"""Ids of records and users, from a column of any type to whole numbers or text."""

from __future__ import annotations

import uuid

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.ownership.limits import MAX_ID_BYTES
from contribution_bounding.tables.conversion import bytes_as_text, cast, is_text
from contribution_bounding.tables.refusals import Place, refuse_first

LOST_DIGITS = "a number that has lost digits as a float. Export ids as text or integers."
NOT_AN_ID = "is not an id. Check that this is the right column, or export ids as text."


def as_user_ids(values: pa.Array, place: Place) -> pa.Array:
    """Convert a column to user ids, as `as_ids` does, but also recognise UUIDs in binary columns of any width.

    Sixteen bytes that are not text are a UUID, as databases store it. Record ids keep their stored form.
    """
    if values.type not in (pa.binary(), pa.large_binary()):
        return as_ids(values, place)
    texts = [(value, bytes_as_text(value)) for value in values.to_pylist()]
    is_uuid = (
        len(value or b"") == 16 and (text == value.hex() or not str(text).isprintable()) for value, text in texts
    )
    return pa.array(
        [str(uuid.UUID(bytes=value)) if flag else text for (value, text), flag in zip(texts, is_uuid, strict=True)],
        pa.string(),
    )


def as_ids(values: pa.Array, place: Place) -> pa.Array:
    """Convert a column to ids, as int64 or as text, and refuse values that cannot be ids.

    Whole numbers become int64 where their type allows it, which is faster and means the same as their text.
    """
    kind = values.type
    if pa.types.is_dictionary(kind):
        return as_ids(values.dictionary_decode(), place)
    if kind == pa.binary(16):
        return pa.array([value and str(uuid.UUID(bytes=value)) for value in values.to_pylist()], pa.string())
    if isinstance(kind, pa.BaseExtensionType):
        return as_ids(values.storage, place)
    if pa.types.is_null(kind) or (pa.types.is_integer(kind) and kind != pa.uint64()):
        return values.cast(pa.int64())
    if is_text(kind) or kind == pa.uint64():
        return cast(values, pa.string())
    if pa.types.is_floating(kind):
        exact_below = 2.0 ** (np.finfo(kind.to_pandas_dtype()).nmant + 1)
        values = values.cast(pa.float64())
        values = pc.if_else(pc.is_nan(values), None, values)
        refuse_first(pc.greater_equal(pc.abs(values), exact_below), place, LOST_DIGITS)
        refuse_first(pc.not_equal(pc.floor(values), values), place, f"a float with a fraction {NOT_AN_ID}")
        return values.cast(pa.int64())
    if pa.types.is_decimal(kind):
        refuse_first(pc.not_equal(pc.floor(values), values), place, f"a number with a fraction {NOT_AN_ID}")
        return values.cast(pa.decimal256(76, 0)).cast(pa.string())
    if pa.types.is_binary(kind) or pa.types.is_large_binary(kind) or pa.types.is_fixed_size_binary(kind):
        return pa.array([bytes_as_text(value) for value in values.to_pylist()], pa.string())
    refuse_first(values.is_valid(), place, "ids must be text or whole numbers. Cast the column, or name another.")
    return pa.nulls(len(values), pa.int64())


def refuse_long(ids: pa.Array, place: Place) -> None:
    """Refuse the first id that is longer than `MAX_ID_BYTES`."""
    if is_text(ids.type):
        too_long = pc.greater(pc.binary_length(ids), MAX_ID_BYTES)
        refuse_first(too_long, place, f"an id is longer than {MAX_ID_BYTES:,} bytes. Is this the right column?")
