"""Python values to Arrow, and one type for a column whose type varies. No value loses digits on the way."""

from __future__ import annotations

import enum
import itertools
import json
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.errors import BoundingError
from contribution_bounding.tables.periods import is_period, period_texts
from contribution_bounding.tables.refusals import MAX_JSON_FIELDS, MAX_NESTING, TOO_DEEP, TOO_MANY_KEYS

NULL_KINDS = ("MaskedConstant", "NAType", "NaTType")


def is_list(kind: pa.DataType) -> bool:
    """Tell whether this is any of Arrow's list types, or a map, which is a list of pairs."""
    return bool(pa.types.is_nested(kind) and hasattr(kind, "value_type"))


def is_sequence(kind: type) -> bool:
    """Tell whether values of this Python type hold several items, as lists, sets and the arrays of any library do."""
    is_one_value = issubclass(kind, str | bytes | bytearray | memoryview | Mapping | enum.Enum)
    return hasattr(kind, "__len__") and hasattr(kind, "__iter__") and not is_one_value


def items_of(value: Any) -> Sequence[Any]:
    """Return the items of a value whose type `is_sequence`."""
    if type(value) is list:
        return value
    convert = getattr(value, "to_pylist", None) or (
        None if isinstance(value, np.ndarray) else getattr(value, "tolist", None)
    )
    return convert() if convert else list(value)


def is_text(kind: pa.DataType) -> bool:
    """Tell whether this is any of Arrow's string types."""
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def without_dictionary(kind: pa.DataType) -> pa.DataType:
    """Return the type of a dictionary's values, or any other type as it is."""
    return kind.value_type if pa.types.is_dictionary(kind) else kind


def sortable(kind: pa.DataType) -> pa.DataType:
    """Return a type with the same values that Arrow can rank and number."""
    kind = without_dictionary(kind)
    kind = getattr(kind, "storage_type", kind)
    return pa.decimal128(kind.precision, kind.scale) if pa.types.is_decimal(kind) and kind.bit_width < 128 else kind


def plain_type(kind: pa.DataType, *, dictionaries: bool = True) -> pa.DataType:
    """Return the type without view types, and also without dictionaries if `dictionaries` is false.

    Arrow cannot filter a view, and its buffers hold the rows that were left out.
    """
    if "_view" not in str(kind) and (dictionaries or "dictionary<" not in str(kind)):
        return kind
    inner = partial(plain_type, dictionaries=dictionaries)
    if pa.types.is_dictionary(kind):
        value_type = inner(kind.value_type)
        return pa.dictionary(kind.index_type, value_type, kind.ordered) if dictionaries else value_type
    if pa.types.is_map(kind):
        return pa.map_(inner(kind.key_type), inner(kind.item_type))
    if is_list(kind):
        return pa.large_list(inner(kind.value_type))
    if pa.types.is_struct(kind):
        return pa.struct([(field.name, inner(field.type)) for field in kind])
    return {pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary()}.get(kind, kind)


def plain_batch(batch: pa.RecordBatch) -> pa.RecordBatch:
    """Return the batch without view types, and without dictionaries, which a `Spool` cannot store."""
    arrays = [convert(array, plain_type(array.type, dictionaries=False)) for array in batch.columns]
    return pa.RecordBatch.from_arrays(arrays, batch.schema.names)


def plain_batches(schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Yield an empty batch that gives the columns, and then each batch, all without views or dictionaries."""
    yield plain_batch(pa.RecordBatch.from_arrays([pa.nulls(0, field.type) for field in schema], schema.names))
    yield from map(plain_batch, batches)


def cast(values: pa.Array, kind: pa.DataType) -> pa.Array:
    """Cast with Arrow, or through Python values where Arrow has no such cast."""
    try:
        return values.cast(kind)
    except pa.ArrowNotImplementedError:  # older releases of Arrow cannot cast from its view types
        return pa.array(values.to_pylist(), kind)


def utf8_and_offsets(values: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """Return a non-empty array's values as UTF-8 bytes and offsets: value i is `utf8[offsets[i]:offsets[i + 1]]`."""
    texts = values.cast(pa.large_string())
    _, offsets, utf8 = texts.buffers()
    return np.frombuffer(utf8, np.uint8), np.frombuffer(offsets, np.int64)[texts.offset :][: len(texts) + 1]


def as_text(value: Any) -> str | None:
    """Return a value as text: lists, objects and booleans become JSON, and text and None stay as they are."""
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, dict | bool) or is_sequence(type(value)):
        return json.dumps(value, ensure_ascii=False, default=to_json_value)
    return str(to_json_value(value))


def to_json_value(value: Any) -> Any:
    """Return a stand-in for a value that `json` cannot write: a list, a number, None, or text (hex for bytes)."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if is_sequence(type(value)):
        return items_of(value)
    if _is_null(value) and not isinstance(value, float):
        return None
    return value.hex() if isinstance(value, bytes) else str(value)


def bytes_as_text(value: bytes | None) -> str | None:
    """Decode the bytes as UTF-8, or write them in hexadecimal if they are not UTF-8."""
    if value is None:
        return None
    try:
        return value.decode()
    except UnicodeDecodeError:
        return value.hex()


def mend_surrogates(text: str) -> str:
    """Replace each half of a surrogate pair with U+FFFD. A cut through an emoji leaves one, and it is not Unicode."""
    return text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")


def texts_to_arrow(texts: Sequence[str | None]) -> pa.Array:
    """Return the texts as a string array, with U+FFFD for any half of a surrogate pair."""
    try:
        return pa.array(texts, pa.string())
    except UnicodeError:
        return pa.array([text and mend_surrogates(text) for text in texts], pa.string())


def to_arrow(values: Sequence[Any], depth: int = 0) -> pa.Array:
    """Convert Python values to an array of their type. A mixture, which Arrow's own inference refuses, becomes text."""
    if depth > MAX_NESTING:
        raise BoundingError(f"{TOO_DEEP}.")
    kinds = set(map(type, values)) - {type(None)}
    if any(kind.__name__ in NULL_KINDS or (issubclass(kind, float | np.floating) and len(kinds) > 1) for kind in kinds):
        values = [None if _is_null(value) else value for value in values]
        kinds = set(map(type, values)) - {type(None)}
    if kinds and all(map(is_sequence, kinds)):
        lists = (
            [() if value is None else items_of(value) for value in values]
            if kinds != {list}
            else [value or () for value in values]
        )
        offsets, items = np.cumsum([0, *map(len, lists)]), list(itertools.chain.from_iterable(lists))
        return pa.ListArray.from_arrays(offsets, to_arrow(items, depth + 1), mask=_nulls(values))
    if kinds == {dict}:
        names = list(dict.fromkeys(itertools.chain.from_iterable(filter(None, values))))
        if len(names) > MAX_JSON_FIELDS:
            raise BoundingError(f"objects have {TOO_MANY_KEYS}.")
        fields = [to_arrow([value.get(name) if value else None for value in values], depth + 1) for name in names]
        if not names:
            return pa.nulls(len(values))  # Parquet cannot hold an object without fields
        return pa.StructArray.from_arrays(fields, list(map(str, names)), mask=_nulls(values))
    if len(kinds) <= 1 or all(issubclass(kind, float | int | np.number) and kind is not bool for kind in kinds):
        try:
            return pa.array(values)
        except (pa.ArrowException, OverflowError, UnicodeError):
            pass  # too large for 64 bits, or a type that Arrow lacks
    return texts_to_arrow([as_text(value) for value in values])


def _is_null(value: Any) -> bool:
    """Tell whether this is one of the ways in which pandas and NumPy spell a missing value."""
    return type(value).__name__ in NULL_KINDS or (isinstance(value, float | np.floating) and math.isnan(value))


def _nulls(values: Sequence[Any]) -> pa.Array:
    return pa.array([value is None for value in values], pa.bool_())


def common_type(first: pa.DataType, second: pa.DataType) -> pa.DataType:
    """Return a type for the values of both types, or string if Arrow has no other."""
    if first == second or pa.types.is_null(second):
        return first
    if pa.types.is_null(first):
        return second
    first, second = without_dictionary(first), without_dictionary(second)
    if is_list(first) and is_list(second):
        return pa.list_(common_type(first.value_type, second.value_type))
    if pa.types.is_struct(first) and pa.types.is_struct(second):
        fields = {field.name: field.type for field in first}
        for field in second:
            fields[field.name] = common_type(fields.get(field.name, pa.null()), field.type)
        return pa.struct(fields)
    if pa.uint64() not in (first, second):
        try:
            schemas = [pa.schema({"value": kind}) for kind in (first, second)]
            return pa.unify_schemas(schemas, promote_options="permissive").field(0).type
        except pa.ArrowException:
            pass
    return pa.string()


def convert(array: pa.Array, kind: pa.DataType, write: Callable[[Any], str | None] = as_text) -> pa.Array:
    """Convert to a type that `common_type` chose. `write` turns a value into text, where that is the type."""
    if array.type == kind:
        return array
    if pa.types.is_null(array.type):
        return pa.nulls(len(array), kind)
    if pa.types.is_null(kind):
        return pa.nulls(len(array))
    if is_list(kind) and not pa.types.is_map(kind):
        offsets = np.concatenate([[0], pc.list_value_length(array).fill_null(0).to_numpy().cumsum()])
        items = convert(pc.list_flatten(array), kind.value_type, write)
        return pa.LargeListArray.from_arrays(offsets, items, mask=array.is_null()).cast(kind)
    if pa.types.is_struct(kind):
        present = dict(zip((field.name for field in array.type), array.flatten(), strict=True))
        fields = [convert(present.get(field.name, pa.nulls(len(array))), field.type, write) for field in kind]
        return pa.StructArray.from_arrays(fields, fields=list(kind), mask=array.is_null())
    if pa.types.is_dictionary(array.type) and not pa.types.is_dictionary(kind):
        return convert(convert(array.dictionary, kind, write).take(array.indices), kind)
    if is_text(kind) and is_period(array.type):
        return period_texts(array).cast(kind)
    if is_text(kind) and not (pa.types.is_integer(array.type) or is_text(array.type)):
        return pa.array([write(value) for value in array.to_pylist()], kind)
    return cast(array, kind)
