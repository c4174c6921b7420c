"""Hashes of record ids, and of a whole ownership graph. Spark computes the same ones."""

from __future__ import annotations

import numpy as np
import pyarrow as pa

from contribution_bounding.engine.hashing import hash_integers, hash_texts
from contribution_bounding.tables.conversion import utf8_and_offsets
from contribution_bounding.tables.source import BATCH_ROWS

HALF_SHIFT = 33  # two hashes that are cut by this have a product that fits a signed number


def hash_ids(ids: pa.ChunkedArray, seed: int) -> np.ndarray:
    """Return the hash of each id as text."""
    hashes = np.empty(len(ids), np.int64)
    for start in range(0, len(ids), BATCH_ROWS):
        some = ids.slice(start, BATCH_ROWS).combine_chunks()
        hashes[start : start + len(some)] = (
            hash_integers(some.to_numpy(), seed)
            if some.type == pa.int64()
            else hash_texts(*utf8_and_offsets(some), seed)
        )
    return hashes


def hash_graph(ids: pa.ChunkedArray, pairs: np.ndarray, keys: pa.Array) -> int:
    """Return a hash of these records and their distinct pairs `row * 2^32 + user`, whatever the order of either."""
    of_records, of_users = hash_ids(ids, 0).view(np.uint64), hash_ids(pa.chunked_array([keys]), 1).view(np.uint64)
    total = np.bitwise_xor.reduce(of_records)
    for start in range(0, len(pairs), BATCH_ROWS):
        some = pairs[start : start + BATCH_ROWS]
        total ^= np.bitwise_xor.reduce(
            (of_records[some >> 32] >> HALF_SHIFT) * (of_users[some & 0xFFFFFFFF] >> HALF_SHIFT)
        )
    return int(total.view(np.int64))
