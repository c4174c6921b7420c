"""Rows in groups that depend on those rows alone, and not on the batches or dictionaries that they came in."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.tables.conversion import is_list

GROUP_BYTES = 16 * 2**20


def row_groups(schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
    """Regroup the rows into tables of about `GROUP_BYTES`, cut at the same rows however they were batched."""
    pending: list[pa.RecordBatch] = []
    filled = 0
    for batch in batches:
        ends = filled + np.cumsum(sum(map(_estimate_sizes, batch.columns), np.ones(len(batch), np.int64)))
        start = 0
        while (last := int(np.searchsorted(ends, GROUP_BYTES))) < len(batch):
            yield _join_batches(schema, [*pending, batch[start : last + 1]])
            pending, start, ends = [], last + 1, ends - ends[last]
        if start < len(batch):
            pending.append(batch[start:])
        filled = int(ends[-1]) if len(batch) else filled
    if pending:
        yield _join_batches(schema, pending)


def _estimate_sizes(array: pa.Array) -> Any:
    """Estimate the bytes of each value, as an array or as one number for all."""
    kind = array.type
    if kind in (pa.string(), pa.large_string(), pa.binary(), pa.large_binary()):
        return pc.binary_length(array).fill_null(0).to_numpy()
    if pa.types.is_struct(kind):
        return sum(map(_estimate_sizes, array.flatten()))
    if is_list(kind):
        counts = pc.list_value_length(array).fill_null(0).to_numpy().astype(np.int64)
        if pa.types.is_primitive(kind.value_type):
            return 8 * counts
        items = pc.list_flatten(array)
        totals = np.concatenate([[0], np.broadcast_to(_estimate_sizes(items), len(items)).cumsum()])
        return np.diff(totals[counts.cumsum()], prepend=0)
    return 8


def _join_batches(schema: pa.Schema, batches: list[pa.RecordBatch]) -> pa.Table:
    return with_own_dictionaries(pa.Table.from_batches(batches, schema)).combine_chunks()


def with_own_dictionaries(table: pa.Table) -> pa.Table:
    """Return the table with dictionaries that list only the values of its own rows.

    A filtered categorical column still lists the values of the rows left out, and Parquet would store them.
    """
    for index, field in enumerate(table.schema):
        if "dictionary<" in str(field.type):
            table = table.set_column(index, field, prune_dictionaries(table.column(index)))
    return table


def prune_dictionaries(column: pa.ChunkedArray) -> pa.Array:
    """Return the column as one array whose dictionaries, nested ones too, list only the values in use."""
    kind = column.type
    if not pa.types.is_dictionary(kind):
        return pa.array(column.to_pylist(), kind)
    array = column.unify_dictionaries().combine_chunks()
    used = array.indices.drop_null().unique()  # in order of appearance, unless the order is declared
    used = used.sort() if kind.ordered else used
    indices = pc.index_in(array.indices, used).cast(kind.index_type)
    return pa.DictionaryArray.from_arrays(indices, array.dictionary.take(used), ordered=kind.ordered)
