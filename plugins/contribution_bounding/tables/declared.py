"""Column types that a user declares."""

from __future__ import annotations

import json
import re
from collections.abc import Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.errors import BoundingError
from contribution_bounding.tables.conversion import as_text, is_text, texts_to_arrow, to_json_value

Declared = tuple[tuple[str, str], ...]  # each column's name and type
JSON_TEXT = "json"
SYNONYMS = {"text": "string", "str": "string", "int": "int64", "integer": "int64", "float": "float64"}
SYNONYMS |= {"boolean": "bool", "date": "date32", "timestamp": "timestamp[us]", JSON_TEXT: "string"}
CONVERSION_ERRORS = (pa.ArrowException, ValueError, TypeError, OverflowError)


def arrow_type(name: str, text: str) -> pa.DataType:
    """Return the Arrow type that `text` declares for the column `name`, or refuse an unknown type."""
    text = text.strip().lower()
    if inner := re.fullmatch(r"(?:large_)?list<(?:(?:item|element): )?(.+)>", text):
        return pa.list_(arrow_type(name, inner[1]))
    if digits := re.fullmatch(r"decimal(?:128)?\((3[0-8]|[12]?\d), ?(\d\d?)\)", text):
        return pa.decimal128(max(1, int(digits[1])), int(digits[2]))
    if zoned := re.fullmatch(r"timestamp\[(s|ms|us|ns), ?tz=utc\]", text):
        return pa.timestamp(zoned[1], "UTC")
    try:
        return pa.type_for_alias(SYNONYMS.get(text, text))
    except ValueError:
        raise BoundingError(
            f"schema, column '{name}': not a type such as string, int64, float64, bool, date, timestamp, "
            "list<string> or json."
        ) from None


def as_declared(values: pa.Array | Sequence[Any], name: str, text: str, source: str) -> pa.Array:
    """Convert the values of the column `name` to the type that `text` declares, or refuse them.

    Each value is converted on its own, so the result for one does not depend on another.
    """
    kind = arrow_type(name, text)
    if text.strip().lower() == JSON_TEXT and not (isinstance(values, pa.Array) and is_text(values.type)):
        items = values.to_pylist() if isinstance(values, pa.Array) else values
        dump = json.JSONEncoder(ensure_ascii=False, default=to_json_value).encode
        return texts_to_arrow([None if item is None else dump(item) for item in items])
    try:
        return convert_each(values, kind)
    except CONVERSION_ERRORS:
        raise BoundingError(
            f"{source}, column '{name}': a kept record's value is not {text}, as schema declares. "
            "Mend the value, or declare another type."
        ) from None


def convert_each(values: pa.Array | Sequence[Any], kind: pa.DataType) -> pa.Array:
    """Convert each value on its own, or raise one of `CONVERSION_ERRORS`."""
    if isinstance(values, pa.Array) and not (is_text(values.type) and pa.types.is_list(kind)):
        if is_text(values.type) and not is_text(kind):
            values = pc.utf8_trim_whitespace(values)
            values = pc.if_else(pc.is_in(values, pa.array(["", "\\N"])), None, values)
            values = pc.replace_substring_regex(values, r"\.0+$", "") if pa.types.is_integer(kind) else values
        return values.cast(kind)
    items = values.to_pylist() if isinstance(values, pa.Array) else values
    if not pa.types.is_list(kind):
        return convert_each(texts_to_arrow(list(map(as_text, items))), kind)
    lists = [json.loads(item or "null") if isinstance(item, str) else item for item in items]
    if not all(isinstance(item, list | None) for item in lists):
        raise TypeError
    inner = iter(convert_each([value for item in lists for value in item or ()], kind.value_type).to_pylist())
    return pa.array([item and [next(inner) for _ in item] for item in lists], kind)
