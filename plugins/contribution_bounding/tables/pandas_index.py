"""A named index that pandas has saved as a range. Its values are in no column, only in the file's metadata."""

from __future__ import annotations

import json
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa

from contribution_bounding.tables.source import Part, with_columns


def find_range_index(schema: pa.Schema, row_count: int) -> tuple[str, range] | None:
    """Return the name and the values of such an index, unless rows or columns have changed since it was saved."""
    with suppress(KeyError, TypeError, ValueError):
        (index,) = json.loads(schema.metadata[b"pandas"])["index_columns"]
        values = range(index["start"], index["stop"], index["step"])
        if isinstance(index["name"], str) and index["name"] not in schema.names and len(values) == row_count:
            return index["name"], values
    return None


def with_range_index(parts: Sequence[Part], schema: pa.Schema) -> list[Part]:
    """Return the parts of one file, with its index as a column if `schema` describes one."""
    if (found := find_range_index(schema, sum(part.row_count for part in parts))) is None:
        return list(parts)
    name, values = found

    def make(start: int, count: int) -> list[pa.Array]:
        return [pa.array(values.start + values.step * np.arange(start, start + count, dtype=np.int64))]

    return [with_columns(part, pa.schema({name: pa.int64()}), make) for part in parts]
