"""Sets of ids, and tables with a row for each id. They stay in Arrow, as there may be one for every user."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

TEXT = pa.large_string()
MANY = 200_000  # from so many ids on, our own hash table is worth loading: it is several times as fast as Arrow's
MUCH_FEWER = 8  # times


def as_texts(ids: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Return ids as one array of text."""
    texts = ids.cast(TEXT)
    return texts.combine_chunks() if isinstance(texts, pa.ChunkedArray) else texts


def find_rows(ids: pa.Array, among: pa.Array) -> np.ndarray:
    """Return the first row of each id in `among`, or -1. Both are text, and `among` has no null."""
    if not len(ids) or not len(among):
        return np.full(len(ids), -1, np.int32)
    return index_rows(among)(ids) if len(ids) >= MANY else _find_with_arrow(ids, among)


def index_rows(among: pa.Array) -> Callable[[pa.Array], np.ndarray]:
    """Return `find_rows` for this `among`, to be called on several arrays."""
    if len(among) >= MANY:
        with suppress(ImportError):  # Spark's executors need not have the compiler
            from contribution_bounding.ownership.hash_join import index_by_hash

            find_by_hash = index_by_hash(among)

            def find(ids: pa.Array) -> np.ndarray:
                if len(ids) and _are_true_matches(ids, among, rows := find_by_hash(ids)):
                    return rows
                return _find_with_arrow(ids, among)

            return find
    return lambda ids: _find_with_arrow(ids, among)


def _find_with_arrow(ids: pa.Array, among: pa.Array) -> np.ndarray:
    if len(ids) * MUCH_FEWER < len(among):  # building a hash table costs far more than looking into one
        candidates = np.flatnonzero(pc.is_in(among, ids))
        return take_or(candidates, find_rows(ids, among.take(candidates)), default=-1)
    rows: np.ndarray = pc.index_in(ids, among).fill_null(-1).to_numpy()
    return rows


def _are_true_matches(ids: pa.Array, among: pa.Array, rows: np.ndarray) -> bool:
    """Tell whether each id that has a row equals the one there, which it does unless two hashes collide."""
    is_compared = rows != np.arange(len(rows)) if ids is among else rows >= 0
    return bool(ids.filter(pa.array(is_compared)).equals(among.take(rows[is_compared])))


def take_or(values: np.ndarray, rows: np.ndarray, default: Any) -> np.ndarray:
    """Return the values in these rows, and the default where a row is -1."""
    taken: np.ndarray = np.append(values, np.array(default, values.dtype))[rows]
    return taken


def take_or_null(values: pa.Array, rows: np.ndarray) -> pa.Array:
    """Return the values in these rows, and null where a row is -1."""
    return values.take(pa.array(rows, mask=rows < 0))


def keep_last(rows: pa.Table) -> pa.Table:
    """Return the last row for each `id`."""
    backwards = as_texts(rows["id"])[::-1]
    is_last = find_rows(backwards, backwards) == np.arange(len(rows))
    return rows.filter(pa.array(is_last[::-1]))


def overlay(tables: Iterable[pa.Table]) -> pa.Table:
    """Lay tables of distinct ids over each other, so that a later row takes the place of an earlier one."""
    first, *later = tables
    filled = [table for table in (first, *later) if len(table)]
    if len(filled) < 2:
        return filled[0] if filled else first
    return keep_last(pa.concat_tables(filled))


@dataclass(frozen=True)
class IdSet:
    """Distinct ids, with the operators of a Python set."""

    array: pa.Array

    @classmethod
    def of(cls, *parts: pa.Array | pa.ChunkedArray | Iterable[str]) -> IdSet:
        """Gather the ids in all parts, without nulls and repeats."""
        arrays = [part if isinstance(part, pa.Array | pa.ChunkedArray) else pa.array(part, TEXT) for part in parts]
        ids = pa.chunked_array(list(map(as_texts, arrays)), TEXT).combine_chunks().drop_null()
        is_first = find_rows(ids, ids) == np.arange(len(ids))
        return cls(ids.filter(pa.array(is_first)))

    def holds(self, ids: pa.Array | pa.ChunkedArray) -> np.ndarray:
        """Flag those of these ids that are in the set."""
        return find_rows(as_texts(ids), self.array) >= 0

    def __len__(self) -> int:
        return len(self.array)

    def __iter__(self) -> Iterator[str]:
        yield from self.array.to_pylist()

    def __and__(self, other: IdSet) -> IdSet:
        return IdSet(self.array.filter(pa.array(other.holds(self.array))))

    def __sub__(self, other: IdSet) -> IdSet:
        return IdSet(self.array.filter(pa.array(~other.holds(self.array))))

    def __or__(self, other: IdSet) -> IdSet:
        return IdSet(pa.concat_arrays([self.array, (other - self).array]))


NO_IDS = IdSet(pa.nulls(0, TEXT))
