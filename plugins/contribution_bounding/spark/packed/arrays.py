"""Small operations on arrays. Executors have no numba, so these use NumPy and Arrow alone."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from contribution_bounding.tables.conversion import utf8_and_offsets

MIXER = np.uint64(0x9E3779B97F4A7C15)
SIGN = np.int64(-(2**63))


def find_runs(ordered: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return where each run of equal values starts, and how long it is."""
    is_first = np.ones(len(ordered), np.bool_)
    is_first[1:] = ordered[1:] != ordered[:-1]
    starts = np.flatnonzero(is_first)
    return starts, np.diff(starts, append=len(ordered))


def narrow(numbers: np.ndarray) -> np.ndarray:
    """Return whole numbers of -1 or more in the smallest signed type that holds them."""
    return numbers.astype(np.min_scalar_type(-1 - int(numbers.max(initial=0))), copy=False)


def add_by_index(indices: np.ndarray, amounts: np.ndarray, length: int) -> np.ndarray:
    """Return for each index below `length` the sum of its whole `amounts`, which must stay under 2**53."""
    return np.bincount(indices, amounts, length).astype(np.int64)


def hash_keys(keys: pa.Array) -> np.ndarray:
    """Return a hash of each integer or text. It spreads users over shards, or counts them. No selection rests on it."""
    if pa.types.is_integer(keys.type):
        return _mix(keys.to_numpy().astype(np.uint64))
    if not len(keys):
        return np.zeros(0, np.uint64)
    utf8, offsets = utf8_and_offsets(keys)
    padded = np.concatenate([utf8, np.zeros(8, np.uint8)])
    word_at = np.ndarray(len(utf8) + 1, "<u8", padded, strides=1)
    hashes = np.zeros(len(keys), np.uint64)
    rows, at, left = np.arange(len(keys)), offsets[:-1], np.diff(offsets)
    while len(rows):
        bits_of_next_text = (8 * np.clip(8 - left, 0, 8)).astype(np.uint64)
        hashes[rows] = _mix(hashes[rows] ^ word_at[at] << bits_of_next_text)
        is_longer = left > 8
        rows, at, left = rows[is_longer], at[is_longer] + 8, left[is_longer] - 8
    return hashes


def _mix(words: np.ndarray) -> np.ndarray:
    words = (words ^ words >> np.uint64(32)) * MIXER
    mixed: np.ndarray = (words ^ words >> np.uint64(29)) * MIXER
    mixed ^= mixed >> np.uint64(32)
    return mixed


def as_sort_keys(values: Any) -> list[np.ndarray]:
    """Return integer columns that sort as these numbers, times or flags do, with nulls last."""
    values = values if isinstance(values, pa.Array) else pa.array(values)
    is_null = values.is_null().to_numpy(zero_copy_only=False)
    if pa.types.is_decimal(values.type):
        words = np.frombuffer(values.buffers()[1] or b"", np.int64)[2 * values.offset :][: 2 * len(values)]
        columns = [words[1::2], words[::2] ^ SIGN]
    elif pa.types.is_floating(values.type):
        bits = values.cast(pa.float64()).fill_null(0).to_numpy().view(np.int64)
        columns = [np.where(bits < 0, bits ^ ~SIGN, bits)]
    else:
        whole = values.cast(pa.int32()) if pa.types.is_date32(values.type) else values
        columns = [whole.cast(pa.int64()).fill_null(0).to_numpy()]
    return [is_null.astype(np.int8), *(np.where(is_null, 0, column) for column in columns)]


def sort_rows(columns: Sequence[np.ndarray]) -> np.ndarray:
    """Return the row numbers, sorted by the first column, then by the second, and so on."""
    telling = [column for column in columns if (column != column[:1]).any()]
    order = np.argsort(telling.pop()) if telling else np.arange(len(columns[0]))
    for column in reversed(telling):
        order = order[np.argsort(column[order], kind="stable")]
    return order


def place_of_each(order: np.ndarray) -> np.ndarray:
    """Return for each row its place in `order`."""
    places = np.empty(len(order), np.int64)
    places[order] = np.arange(len(order))
    return places
