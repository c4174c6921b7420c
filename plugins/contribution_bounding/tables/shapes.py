"""The Arrow type that holds some records' values. It does not depend on their order, or on how they are batched."""

from __future__ import annotations

import itertools
import json
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa

from contribution_bounding.core.columns import fold
from contribution_bounding.errors import BoundingError
from contribution_bounding.tables.conversion import as_text, texts_to_arrow, to_json_value
from contribution_bounding.tables.refusals import MAX_JSON_FIELDS, MAX_NESTING, TOO_DEEP, TOO_MANY_KEYS

PLAIN = {bool: pa.bool_(), str: pa.string(), bytes: pa.binary(), date: pa.date32(), float: pa.float64()}
PLAIN |= {time: pa.time64("us"), timedelta: pa.duration("us")}
FIELD_NAME = re.compile(r"[@$#]?[^\W\d][\w-]*")
MOST_FIELDS, MOST_DIGITS = 200, 38


class Shape:
    """The types, sizes and keys that have been seen at one place in the records."""

    def __init__(self, depth: int = 0) -> None:
        if depth > MAX_NESTING:
            raise BoundingError(f"{TOO_DEEP}.")
        self.depth = depth
        self.kinds: set[type] = set()
        self.largest = self.scale = 0  # of whole numbers and decimals
        self.has_zone = self.has_free_keys = False
        self.item: Shape | None = None
        self.fields: dict[str, Shape] = {}
        self.places: dict[str, int] = {}  # the earliest place of each key in an object
        self.twins: set[str] = set()  # folded keys of which one object has several spellings
        self.shared: set[str] | None = None  # the keys that every object has, unless it is empty

    def add(self, values: Sequence[Any]) -> Shape:
        """Take note of more values and of all that is nested in them, and return this shape."""
        kinds = set(map(type, values)) - {type(None)}
        self.kinds |= kinds

        def values_of(kind: type) -> list[Any]:
            return [value for value in values if type(value) is kind] if kind in kinds else []

        self.largest = max(self.largest, *(int(max(map(abs, values_of(kind)), default=0)) for kind in (int, Decimal)))
        self.scale = max([self.scale, *(-value.as_tuple().exponent for value in values_of(Decimal))])
        self.has_zone |= any(value.tzinfo for value in values_of(datetime))
        if list in kinds:
            self.item = (self.item or Shape(self.depth + 1)).add(list(itertools.chain.from_iterable(values_of(list))))
        objects = values_of(dict)
        for keys in set(map(tuple, objects)) - {()}:
            self._note_keys({key: place for place, key in enumerate(keys)}, set(keys))
            self.twins |= {name for name, count in Counter(map(fold, keys)).items() if count > 1}
        if not self.has_free_keys:
            for key in dict.fromkeys(itertools.chain.from_iterable(objects)):
                self.fields.setdefault(key, Shape(self.depth + 1)).add([item.get(key) for item in objects])
        return self

    def merge(self, other: Shape) -> Shape:
        """Take in all that another shape has seen, and return this shape."""
        self.kinds |= other.kinds
        self.largest, self.scale = max(self.largest, other.largest), max(self.scale, other.scale)
        self.has_zone |= other.has_zone
        self.twins |= other.twins
        self.has_free_keys |= other.has_free_keys
        self.item = self.item.merge(other.item) if self.item and other.item else self.item or other.item
        if other.shared is not None:
            self._note_keys(other.places, other.shared)
        for key, shape in other.fields.items():
            self.fields.setdefault(key, Shape(self.depth + 1)).merge(shape)
        return self

    def _note_keys(self, places: dict[str, int], shared: set[str]) -> None:
        """Take note of some objects' keys, and decide whether they are field names or free keys, which are data."""
        if self.has_free_keys:
            return
        self.places |= {key: min(place, self.places.get(key, place)) for key, place in places.items()}
        self.shared = shared if self.shared is None else self.shared & shared
        if self.depth:
            is_named = all(map(FIELD_NAME.fullmatch, places))
            self.has_free_keys = not (is_named and self.shared and len(self.places) <= MOST_FIELDS)
        elif len(self.places) > MAX_JSON_FIELDS:
            raise BoundingError(f"the records have {TOO_MANY_KEYS}.")

    @property
    def names(self) -> list[str]:
        """The keys of the objects, ordered by their earliest place in an object and then by name."""
        return sorted(self.fields, key=lambda key: (self.places[key], key))

    def columns(self) -> dict[str, list[str]]:
        """Return the keys that make up each column, since files may spell one column in several ways."""
        groups: dict[str, list[str]] = {}
        for key in self.names:
            groups.setdefault(key if fold(key) in self.twins else fold(key), []).append(key)
        return {keys[0]: keys for keys in groups.values()}

    @property
    def type(self) -> pa.DataType:
        """The Arrow type for the values seen, which is text where no other type holds every value exactly."""
        kinds, digits = self.kinds, len(str(self.largest)) + self.scale
        if not kinds:
            return pa.null()
        if kinds == {list} and self.item:
            return pa.list_(self.item.type)
        if kinds == {dict} and self.fields and not self.has_free_keys:
            return pa.struct([(key, self.fields[key].type) for key in self.names])
        if kinds == {int} and self.largest < 2**63:
            return pa.int64()
        if kinds == {int, float} and self.largest <= 2**53:
            return pa.float64()
        if Decimal in kinds and kinds <= {Decimal, int} and digits <= MOST_DIGITS:
            return pa.decimal128(MOST_DIGITS, self.scale)
        if kinds == {datetime}:
            return pa.timestamp("us", "UTC" if self.has_zone else None)
        return PLAIN.get(next(iter(kinds)), pa.string()) if len(kinds) == 1 else pa.string()

    def find_mixed_types(self) -> Iterator[Shape]:
        """Yield the shapes, this one or those nested in it, where values of several types become text."""
        if len(self.kinds) > 1 and self.type == pa.string():
            yield self
        elif not self.has_free_keys:
            for inner in filter(None, [self.item, *self.fields.values()]):
                yield from inner.find_mixed_types()


def build_array(values: Sequence[Any], kind: pa.DataType) -> pa.Array:
    """Build an array of the values, in the type that `Shape` chose for them."""
    if kind == pa.string():
        return texts_to_arrow([value if type(value) is str else _as_json(value) for value in values])
    if not pa.types.is_nested(kind):
        return pa.array(values, kind)
    mask = pa.array([value is None for value in values], pa.bool_())
    if pa.types.is_list(kind):
        offsets = np.cumsum([0, *(len(value or ()) for value in values)])
        items = list(itertools.chain.from_iterable(filter(None, values)))
        return pa.ListArray.from_arrays(offsets, build_array(items, kind.value_type), mask=mask)
    fields = [build_array([value.get(field.name) if value else None for value in values], field.type) for field in kind]
    return pa.StructArray.from_arrays(fields, fields=list(kind), mask=mask)


def _as_json(value: Any) -> str | None:
    return json.dumps(value, default=to_json_value) if type(value) is float else as_text(value)
