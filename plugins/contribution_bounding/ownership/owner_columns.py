"""The owners named in a batch of rows, whatever the shape of their column."""

from __future__ import annotations

import ast
import json
import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.core.columns import fold
from contribution_bounding.errors import BoundingError
from contribution_bounding.options import DEFAULT_OWNER_COLUMN, Options, name_and_flag
from contribution_bounding.ownership.id_types import as_user_ids
from contribution_bounding.ownership.matching import SQL_NULL
from contribution_bounding.ownership.owner_text import match_cells, split_cells
from contribution_bounding.ownership.record_columns import advise_on_header
from contribution_bounding.tables.conversion import is_list, is_text, to_arrow
from contribution_bounding.tables.refusals import Place
from contribution_bounding.tables.source import Source

LINK_OWNER_COLUMNS = ("owner", "user_id", "owner_id", "user", DEFAULT_OWNER_COLUMN)
ADVICE = "Name the owners with {}, or give ownership."
SEVERAL_ADVICE = "For several columns, pass a list, or repeat --owner-column."


@dataclass(frozen=True)
class OwnerPath:
    """The place where owners are found: a column, and any path into its nested values."""

    column: str
    inner: str = ""  # the dotted rest of a path into a nested column


def resolve_owner_paths(source: Source, names: tuple[str, ...]) -> list[OwnerPath]:
    """Return every column, with its inner path, that these names match. Refuse a name that matches none."""
    paths: list[OwnerPath] = []
    for name in names:
        # "cc" in some JSON rows and "CC" in others are two columns, and both hold owners.
        matches = _match_path(source.schema.names, name)
        if not matches:
            advice = SEVERAL_ADVICE if "," in name else ADVICE.format(name_and_flag("owner_columns"))
            source.require(name, advice + advise_on_header(source))
        paths.extend(OwnerPath(column, inner) for column, inner in matches)
    return list(dict.fromkeys(paths))


def _match_path(names: list[str], path: str) -> list[tuple[str, str]]:
    """Return the names that equal the longest possible start of a dotted path, each with the rest of the path."""
    steps = path.split(".")
    for count in range(len(steps), 0, -1):
        start = fold(".".join(steps[:count]))
        # `Watchers.1` is a second column `Watchers`.
        forms = (start, start.removesuffix("[]"))
        found = [name for name in names if fold(name) in forms or re.sub(r"\.\d+$", "", fold(name)) in forms]
        if found:
            return [(name, ".".join(steps[count:])) for name in found]
    return []


def owners_in(values: pa.Array, inner: str, options: Options, place: Place) -> tuple[np.ndarray, pa.Array]:
    """Return the row and the id of each owner in a column.

    An empty cell names nobody; a null id is an unknown owner.
    """
    rows = np.arange(len(values), dtype=np.int32)
    in_list = False

    def place_of(index: int) -> str:
        return place(int(rows[index]))

    while True:
        kind = values.type
        if pa.types.is_dictionary(kind):
            values = values.dictionary_decode()
        elif is_list(kind):
            if in_list and values.null_count:
                values = values.fill_null(pa.scalar([None], kind))
            rows = np.repeat(rows, pc.list_value_length(values).fill_null(0).to_numpy())
            values, in_list = pc.list_flatten(values), True
        elif values.null_count == len(values) and not pa.types.is_struct(kind):
            values = pa.nulls(len(values), pa.int64())
            break
        elif inner and is_text(getattr(kind, "storage_type", kind)):
            values = _parse_json(values, place_of)
        elif inner or pa.types.is_struct(kind):
            fields = _match_path([field.name for field in kind], inner) if pa.types.is_struct(kind) and inner else []
            if len(fields) != 1:
                problem = f"has no single field '{inner}'" if inner else "holds objects"
                where = place_of(0) if len(rows) else place(0)
                raise BoundingError(f"{where} {problem}. Give the path to the ids, such as authors[].id.")
            values, inner = pc.struct_field(values, kind.get_field_index(fields[0][0])), fields[0][1]
        else:
            values = as_user_ids(values, place_of)
            break

    if is_text(values.type) and not in_list and SQL_NULL not in options.missing_values:
        values = pc.if_else(pc.equal(values, SQL_NULL), None, values)
    if is_text(values.type) and options.owner_pattern:
        cells, found = match_cells(values, options.owner_pattern, in_list)
        return rows[cells], found
    if in_list:
        return rows, values
    if is_text(values.type):
        cells, values = split_cells(values, options.separators, place_of)
        return rows[cells], values
    return rows[values.is_valid().to_numpy(zero_copy_only=False)], values.drop_null()


def _parse_json(cells: pa.Array, place: Place) -> pa.Array:
    """Parse text cells that each hold a list or an object, as JSON or Python prints it, into a column of lists."""
    parsed = []
    for index, cell in enumerate(cells.to_pylist()):
        try:
            value = _parse_literal(cell.strip()) if cell and cell.strip() not in ("", SQL_NULL) else None
        except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            value = False
        if not isinstance(value, list | tuple | dict | None):
            raise BoundingError(
                f"{place(index)}: a dotted path needs a list or object here, as JSON or Python prints it."
            )
        parsed.append([value] if isinstance(value, dict) else value)
    return to_arrow(parsed)


def _parse_literal(text: str) -> object:
    """Parse a text as JSON or, failing that, as a Python literal."""
    try:
        return json.loads(text)
    except ValueError:  # pandas writes a cell as Python prints it, and NumPy parts the items by line breaks
        return ast.literal_eval(re.sub(r"\}\r?\n \{", "}, {", text))
