"""Arrow's types as Spark can hold them."""

from __future__ import annotations

import pyarrow as pa

from contribution_bounding.tables.periods import is_period

# The unsigned types widen as they do when Spark reads them from Parquet.
SUBSTITUTES = {
    pa.null(): pa.string(),
    pa.large_string(): pa.string(),
    pa.string_view(): pa.string(),
    pa.large_binary(): pa.binary(),
    pa.binary_view(): pa.binary(),
    pa.float16(): pa.float32(),
    pa.date64(): pa.date32(),
    pa.uint8(): pa.int16(),
    pa.uint16(): pa.int32(),
    pa.uint32(): pa.int64(),
    pa.uint64(): pa.decimal128(20, 0),
}


def schema_for_spark(schema: pa.Schema) -> pa.Schema:
    """Return the schema with substitutes for the types that Spark lacks."""
    return pa.schema([(field.name, _known_to_spark(field.type)) for field in schema])


def _known_to_spark(kind: pa.DataType) -> pa.DataType:
    """Return the nearest type that Spark has.

    Nanoseconds become microseconds; the cast refuses if a digit would be lost.
    """
    if pa.types.is_timestamp(kind):
        return pa.timestamp("us", kind.tz)
    if pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind):
        return pa.list_(_known_to_spark(kind.value_type))
    if pa.types.is_struct(kind):
        return pa.struct([(field.name, _known_to_spark(field.type)) for field in kind])
    if pa.types.is_map(kind):
        return pa.map_(_known_to_spark(kind.key_type), _known_to_spark(kind.item_type))
    if pa.types.is_dictionary(kind):
        return _known_to_spark(kind.value_type)
    if pa.types.is_fixed_size_binary(kind):
        return pa.binary()
    if isinstance(kind, pa.BaseExtensionType):
        return pa.string() if is_period(kind) else _known_to_spark(kind.storage_type)
    return SUBSTITUTES.get(kind, kind)
