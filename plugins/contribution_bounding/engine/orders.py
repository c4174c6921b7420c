"""Shared orders: record numbers, most preferred first. An order can cost records, never break a cap."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from contribution_bounding.engine.compiled import Array
from contribution_bounding.engine.hypergraph import Hypergraph
from contribution_bounding.runtime.threads import in_slices

# Scores are whole multiples of 1 / CONTEST_SCALE, so that the order of a sum cannot change it.
CONTEST_SCALE = 1 << 20


def by_hash(hashes: Array, rank_ids: Callable[[Array], Array]) -> Array:
    """Return the records sorted by signed hash, then by id.

    `rank_ids` ranks the ids of the few records that it is asked about. The array `hashes` is overwritten.
    """
    # Sorting plain integers is several times faster than argsort, so the record number rides in the low bits.
    bits = len(hashes).bit_length()
    packed, low_bits, order = hashes, hashes.astype(np.uint32), np.empty(len(hashes), np.int32)

    def pack(start: int, stop: int) -> None:
        packed[start:stop] &= -1 << bits
        packed[start:stop] |= np.arange(start, stop, dtype=np.int32)

    in_slices(len(hashes), pack)
    packed.sort()
    np.bitwise_and(packed, (1 << bits) - 1, out=order, casting="unsafe")
    packed >>= bits
    clashes = np.flatnonzero(packed[1:] == packed[:-1])
    if len(clashes):
        places = np.union1d(clashes, clashes + 1)
        records = order[places]
        order[places] = records[np.lexsort((rank_ids(records), low_bits[records], packed[places]))]
    return order


def by_score(order: Array, scores: Array) -> Array:
    """Sort `order` by the records' non-negative integer scores, lowest first. Ties stay as in `order`."""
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
    """Return for each record the sum of its owners' scores from `score_users`."""
    return graph.sum_over_owners(score_users(graph.degrees.astype(np.int64), capacities))


def score_users(degrees: Array, capacities: Array) -> Array:
    """Return for each user `max(0, 1 - capacity / records)`, times `CONTEST_SCALE`."""
    scores: Array = (degrees - np.minimum(capacities, degrees)) * CONTEST_SCALE // np.maximum(degrees, 1)
    return scores


def by_weight(order: Array, weights: Array) -> Array:
    """Sort `order` by the records' weights, heaviest first. Ties stay as in `order`."""
    distinct = np.unique(weights)
    return by_score(order, len(distinct) - np.searchsorted(distinct, weights))
