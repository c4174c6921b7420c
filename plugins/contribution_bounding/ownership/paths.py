"""Paths into nested columns, such as `authors[].id`, and the values that they lead to."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.core.columns import fold
from contribution_bounding.errors import BoundingError
from contribution_bounding.ownership.matching import SQL_NULL
from contribution_bounding.ownership.printed import parse_printed
from contribution_bounding.tables.conversion import is_list, is_text, to_arrow, without_dictionary
from contribution_bounding.tables.json_text import RepeatedKeyError, refuse_repeated_keys
from contribution_bounding.tables.refusals import Place

NEEDS_OBJECTS = "a dotted path needs a list or object here, as JSON, Python, DuckDB or Athena prints it."


@dataclass(frozen=True)
class ColumnPath:
    """A column, and any path into its nested values."""

    column: str
    inner: str = ""  # the dotted rest of the path
    written: str = field(default="", compare=False)  # the column's step as the user wrote it, folded and without []


def match_path(names: Sequence[str], path: str) -> list[ColumnPath]:
    """Return the names that equal the longest possible start of a dotted path, each with the rest of the path."""
    steps = path.split(".")
    for count in range(len(steps), 0, -1):
        start = fold(".".join(steps[:count]))
        # `Watchers.1` is a second column `Watchers`.
        forms = (start, start.removesuffix("[]"))
        found = [name for name in names if fold(name) in forms or re.sub(r"\.\d+$", "", fold(name)) in forms]
        if found:
            return [ColumnPath(name, ".".join(steps[count:]), forms[1]) for name in found]
    return []


@dataclass(frozen=True)
class Reached:
    """The values at some point of a path, each with the row that it is from."""

    rows: np.ndarray
    values: pa.Array
    in_list: bool = False  # so a null is an item that is unknown, and not an empty cell
    steps: tuple[str, ...] = ()  # that were taken, folded and without []
    steps_to_list: int = 0  # how many of them led to the last list

    def where(self, chosen: pa.Array) -> Reached:
        """Return only the values that are flagged."""
        return replace(self, rows=self.rows[np.array(chosen, np.bool_)], values=self.values.filter(chosen))


class Walk:
    """Follows one path through one batch of a column.

    A list whose items have that list again, as replies have replies, is followed to every depth.
    """

    def __init__(self, path: ColumnPath, place: Place, *, may_be_absent: bool = False) -> None:
        self._path, self._place, self._may_be_absent = path, place, may_be_absent
        self.dead_ends: list[Reached] = []  # objects that hold something, but nothing under the path

    def find_values(self, column: pa.Array) -> Iterator[Reached]:
        """Yield the values that the path leads to, which are neither lists nor objects."""
        start = Reached(np.arange(len(column), dtype=np.int32), column, steps=(self._path.written,))
        return self._follow(start, self._path.inner, is_repeat=False)

    def place_in(self, reached: Reached) -> Place:
        """Return a function that names the place of each of these values."""
        return lambda index: self._place(int(reached.rows[index]) if len(reached.rows) else 0)

    def _follow(self, at: Reached, inner: str, is_repeat: bool) -> Iterator[Reached]:
        while True:
            values, kind = at.values, at.values.type
            if pa.types.is_dictionary(kind):
                at = replace(at, values=values.dictionary_decode())
            elif is_list(kind):
                values = values.fill_null(pa.scalar([None], kind)) if at.in_list and values.null_count else values
                rows = np.repeat(at.rows, pc.list_value_length(values).fill_null(0).to_numpy())
                at = Reached(rows, pc.list_flatten(values), True, at.steps, len(at.steps))
            elif values.null_count == len(values) and not pa.types.is_struct(kind):
                yield replace(at, values=pa.nulls(len(values), pa.int64()))
                return
            elif inner and is_text(getattr(kind, "storage_type", kind)):
                for parsed in self._parse(at, is_repeat):
                    yield from self._follow(parsed, inner, is_repeat)
                return
            elif inner and pa.types.is_struct(kind):
                yield from self._follow_repeats(at, inner)
                at, inner = self._enter(at, inner, is_repeat)
            elif not (inner or pa.types.is_struct(kind)):
                yield at
                return
            elif is_repeat:  # such as the number of replies, in place of their list
                return
            else:
                raise self._refusal(at, f"has no single field '{inner}'" if inner else "holds objects")

    def _enter(self, at: Reached, inner: str, is_repeat: bool) -> tuple[Reached, str]:
        """Take the next step into some objects, and return what is there and the rest of the path."""
        fields = match_path([item.name for item in at.values.type], inner)
        if len(fields) > 1 or not (fields or is_repeat or self._may_be_absent):
            raise self._refusal(at, f"has no single field '{inner}'")
        step = fields[0] if fields else ColumnPath("")
        values = (
            pc.struct_field(at.values, [at.values.type.get_field_index(step.column)])
            if fields
            else pa.nulls(len(at.rows))
        )
        if values.null_count > at.values.null_count and not (at.in_list or is_repeat):
            lacking = at.where(values.is_null())
            self.dead_ends.append(lacking.where(pa.array(_holds_text_or_number(lacking.values))))
        return replace(at, values=values, steps=(*at.steps, step.written)), step.inner

    def _follow_repeats(self, at: Reached, inner: str) -> Iterator[Reached]:
        names = [item.name for item in at.values.type]
        for first in range(at.steps_to_list):
            again, rest = at.steps[first:], ".".join([*at.steps[first:], inner])
            is_next_anyway = f"{fold(inner)}.".replace("[]", "").startswith(f"{again[0]}.")
            if match_path(names, again[0]) and not is_next_anyway:
                deeper, rest = self._enter(
                    replace(at, in_list=False, steps=at.steps[:first], steps_to_list=0), rest, is_repeat=True
                )
                if len((deeper := deeper.where(deeper.values.is_valid())).rows):
                    yield from self._follow(deeper, rest, is_repeat=True)

    def _parse(self, at: Reached, is_repeat: bool) -> Iterator[Reached]:
        """Parse text cells, and yield those that hold a list apart from the others, which hold an object or nothing."""
        steps, parsed = [fold(step) for step in self._path.inner.replace("[]", "").split(".")], []

        def make_object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
            # As a list, one id has the type of several, and a null that is spelt out stays an unknown owner.
            members = refuse_repeated_keys(steps, pairs).items()
            return {
                key: [one] if fold(key) == steps[-1] and not isinstance(one, list | dict) else one
                for key, one in members
            }

        for index, cell in enumerate(at.values.to_pylist()):
            try:
                value = parse_printed(cell, make_object) if cell and cell.strip() not in ("", SQL_NULL) else None
            except RepeatedKeyError as error:
                raise BoundingError(f"{self.place_in(at)(index)}: {error}.") from None
            except ValueError:
                value = False
            if not isinstance(value, list | dict | None):
                if not is_repeat:
                    raise BoundingError(f"{self.place_in(at)(index)}: {NEEDS_OBJECTS}")
                value = None
            parsed.append(value)
        is_list_cell = np.array([isinstance(value, list) for value in parsed], np.bool_)
        for chosen in filter(np.any, (is_list_cell, ~is_list_cell)):
            values = to_arrow(list(itertools.compress(parsed, chosen)))
            yield replace(at, rows=at.rows[chosen], values=values)

    def _refusal(self, at: Reached, problem: str) -> BoundingError:
        return BoundingError(f"{self.place_in(at)(0)} {problem}. Give the path to the ids, such as authors[].id.")


def _holds_text_or_number(values: pa.Array) -> np.ndarray:
    """Flag the values that are, or hold somewhere, something that could be an id."""
    flags, kind = np.zeros(len(values), np.bool_), without_dictionary(values.type)
    if pa.types.is_struct(kind):
        for inner in values.flatten():
            flags |= _holds_text_or_number(inner)
    elif is_list(kind):
        rows = np.repeat(np.arange(len(values)), pc.list_value_length(values).fill_null(0).to_numpy())
        flags[rows[_holds_text_or_number(pc.list_flatten(values))]] = True
    elif is_text(kind) or pa.types.is_integer(kind):
        flags |= np.array(pc.not_equal(values.cast(pa.large_string()), "").fill_null(False))
    return flags
