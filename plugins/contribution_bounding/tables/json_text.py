"""JSON as text in Arrow: RE2 patterns that vouch for it, and Arrow's parser with every type given."""

from __future__ import annotations

import json
from collections.abc import Collection
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from contribution_bounding.core.columns import fold

STRING = r'"(?:[^"\\\x00-\x1f]|\\[^\x00-\x1f])*"'
DEPTH = 6
# Only where a value ends: whether it is well formed is left to the parser. Arrow knows an `Inf` that Python does not.
VALUE = SCALAR = rf"(?:{STRING}|true|false|null|[-+.\deE]+)"
for _ in range(DEPTH):
    VALUE = rf"(?:{SCALAR}|[\[{{](?:{VALUE}|[ ,:])*[\]}}])"


class RepeatedKeyError(ValueError):
    """An object gives one key two values, of which a parser would keep only the last."""


def refuse_repeated_keys(watched: Collection[str] | None, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Return the pairs as an object, but refuse two values for a `watched` key, or for any if that is None."""
    members = dict(pairs)
    if len(members) < len(pairs):
        for key, value in pairs:
            if value != members[key] and (watched is None or fold(key) in watched):
                name = "a key" if watched is None else f"the key '{fold(key)}'"
                raise RepeatedKeyError(f"an object has {name} twice, so one value would be lost. Put both in a list")
    return members


def key_pattern(key: str) -> str:
    """Return a pattern for the bytes of a quoted JSON key, with its non-ASCII characters escaped or not."""
    forms = dict.fromkeys([json.dumps(key), json.dumps(key, ensure_ascii=False)])
    literals = ("".join(rf"\x{byte:02x}" for byte in form.encode(errors="surrogatepass")) for form in forms)
    return f"(?:{'|'.join(literals)})"


def parse(objects: pa.Buffer, schema: pa.Schema) -> list[pa.Array]:
    """Parse lines of JSON objects into one array for each field of the schema, and ignore all other keys.

    Arrow raises an error where a value is of another type than its field.
    """
    table = pyarrow.json.read_json(
        pa.BufferReader(objects),
        pyarrow.json.ReadOptions(use_threads=False, block_size=len(objects) + 1),
        pyarrow.json.ParseOptions(explicit_schema=schema, unexpected_field_behavior="ignore"),
    )
    table.validate(full=True)  # half of a surrogate pair
    return [table[name].combine_chunks() for name in schema.names]


def parse_each(texts: pa.Array, schema: pa.Schema) -> list[pa.Array] | None:
    """Parse one JSON object from each text, or return None where Arrow might not read them as Python does."""
    texts = texts.cast(pa.string())
    if not len(texts) or not len(schema):
        return None
    if "double" in str(schema.types) and pc.match_substring_regex(texts, r"-0[\s,\]}]").true_count:
        return None
    try:
        joined = pc.binary_join(pa.ListArray.from_arrays([0, len(texts)], texts), "\n")
        return parse(joined[0].as_buffer(), schema)
    except pa.ArrowException:
        return None


def type_pattern(value: Any) -> str:
    """Return a pattern for the JSON values that tell nothing about types beyond what this value tells."""
    if type(value) is dict:
        members = (f"{key_pattern(key)} *: *{type_pattern(item)}" for key, item in value.items())
        return r"\{ *" + " *, *".join(members) + r" *\}"
    if type(value) is list:
        return rf"\[ *(?:(?:{'|'.join(sorted({'null', *map(type_pattern, value)}))})[ ,]*)*\]"
    if type(value) is int:  # what matters is whether a float, or 64 bits, can hold it
        return r"-?(?:\d{1,18}|[1-8]\d{18}|9[01]\d{17})\b" if abs(value) > 2**53 else r"-?\d{1,15}\b"
    return {str: STRING, bool: "(?:true|false)", float: r"-?\d+[.eE][-+\deE]*"}.get(type(value), "null")


def drop_matching(texts: pa.Array, patterns: set[str]) -> pa.Array:
    """Return the texts that match none of the patterns."""
    pattern = rf"\A(?:{'|'.join(sorted(patterns))})\z"
    return texts.filter(pc.invert(pc.match_substring_regex(texts.cast(pa.binary()), pattern))) if patterns else texts
