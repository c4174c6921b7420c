"""Shared orders: record numbers, most preferred first. An order can cost records, never break a cap."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from contribution_bounding.engine.compiled import Array
from contribution_bounding.engine.hypergraph import Hypergraph

# Scores are whole multiples of 1 / CONTEST_SCALE, so that the order of a sum cannot change it.
CONTEST_SCALE = 1 << 20


def by_hash(hashes: Array, rank_ids: Callable[[Array], Array]) -> Array:
    """Records by signed hash, then by id. `rank_ids` ranks the ids of the few records it is asked about."""
    # Sorting plain integers is several times faster than argsort, so the record number rides in the low bits.
    bits = len(hashes).bit_length()
    packed = hashes >> bits
    packed <<= bits
    packed |= np.arange(len(hashes), dtype=np.int32)
    packed.sort()
    order = (packed & ((1 << bits) - 1)).astype(np.int32)
    packed >>= bits
    clashes = np.flatnonzero(packed[1:] == packed[:-1])
    if len(clashes):
        places = np.union1d(clashes, clashes + 1)
        records = order[places]
        order[places] = records[np.lexsort((rank_ids(records), hashes[records]))]
    return order


def by_score(order: Array, scores: Array) -> Array:
    """Lowest of the non-negative integer scores first; ties stay as in `order`."""
    bits = len(order).bit_length()
    packed = scores[order].astype(np.int64, copy=False)
    if int(packed.max(initial=0)).bit_length() + bits > 63:
        return order[np.argsort(packed, kind="stable")]
    packed <<= bits
    packed |= np.arange(len(order), dtype=np.int32)
    packed.sort()
    packed &= (1 << bits) - 1
    return order[packed]


def contest_scores(graph: Hypergraph, capacities: Array) -> Array:
    """For each record, the sum over its owners of `max(0, 1 - capacity / records)`."""
    degrees = graph.degrees.astype(np.int64)
    excess = degrees - np.minimum(capacities, degrees)
    return graph.sum_over_owners(excess * CONTEST_SCALE // np.maximum(degrees, 1))
