"""Find quickly which of many texts may hold one of many phrases. It uses NumPy alone, so it runs on Spark's executors.

A word is a run of letters and digits, in any case. A phrase is known by the sum of its words' hashes, so a text that
holds a phrase is always found, and a few others are too.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.tables.conversion import utf8_and_offsets

MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
TABLE_BITS = 20
PIECE_BYTES = 2**19  # so that the arrays of one piece stay in the processor's cache
PADDING = np.zeros(8, np.uint8)


class WordFilter:
    """Some phrases, each of which has at least one word."""

    def __init__(self, phrases: Sequence[str]) -> None:
        utf8, offsets = _join(pa.array(phrases, pa.large_string()))
        starts, hashes = _hash_words(utf8)
        firsts = np.searchsorted(starts, offsets)
        sums = np.diff(_running_sums(hashes)[firsts])
        self._lengths = np.unique(np.diff(firsts))
        self._is_first_word, self._is_sum = _flag_slots(hashes[firsts[:-1]]), _flag_slots(sums)
        self._phrases_by_sum = defaultdict[int, list[int]](list)
        for number, total in enumerate(sums.tolist()):
            self._phrases_by_sum[total].append(number)

    def find_candidates(self, texts: pa.Array) -> Iterator[tuple[int, int]]:
        """Yield pairs of a text's index and the index of a phrase that it may hold, perhaps more than once."""
        if not len(texts):
            return
        utf8, offsets = _join(texts)
        cuts = offsets[np.unique(np.searchsorted(offsets, np.arange(0, offsets[-1], PIECE_BYTES)))].tolist()
        for begin, end in zip(cuts, [*cuts[1:], offsets[-1]], strict=True):
            starts, hashes = _hash_words(utf8[begin:end])
            firsts = np.flatnonzero(self._is_first_word[_slots(hashes)])
            running = _running_sums(hashes) if len(firsts) else hashes
            for length in self._lengths if len(firsts) else ():
                sums = running[np.minimum(firsts + length, len(hashes))] - running[firsts]
                found = np.flatnonzero(self._is_sum[_slots(sums)])
                indices = np.searchsorted(offsets, begin + starts[firsts[found]], "right") - 1
                for index, total in zip(indices.tolist(), sums[found].tolist(), strict=True):
                    yield from ((index, phrase) for phrase in self._phrases_by_sum.get(total, ()))


def _join(texts: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """Return the texts as bytes, with a space after each, and where each starts."""
    nothing, space = (pa.scalar(text, texts.type) for text in ("", " "))
    return utf8_and_offsets(pc.binary_join_element_wise(texts.fill_null(nothing), nothing, space))


def _hash_words(utf8: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return where each word starts, and a hash of its first and its last eight bytes."""
    padded = np.concatenate([PADDING, utf8, PADDING])
    lower = padded | np.uint8(0x20)
    in_word = (lower - np.uint8(ord("a")) < 26) | (padded - np.uint8(ord("0")) < 10) | (padded > 127)
    edges = np.flatnonzero(in_word[1:] != in_word[:-1]) + 1
    starts, ends = edges[::2], edges[1::2]
    eight_from = np.ndarray(len(lower) - 7, "<u8", lower, strides=(1,))
    lacking = 8 - (ends - starts)
    hashes = eight_from[ends - 8] >> (np.maximum(lacking, 0) << 3).view(np.uint64)
    long = np.flatnonzero(lacking < 0)
    hashes[long] += eight_from[starts[long]] * MULTIPLIER
    hashes *= MULTIPLIER
    hashes ^= hashes >> np.uint64(32)
    return starts - len(PADDING), hashes


def _running_sums(hashes: np.ndarray) -> np.ndarray:
    sums = np.zeros(len(hashes) + 1, np.uint64)
    np.cumsum(hashes, out=sums[1:])
    return sums


def _slots(hashes: np.ndarray) -> np.ndarray:
    slots: np.ndarray = (hashes >> np.uint64(64 - TABLE_BITS)).view(np.int64)
    return slots


def _flag_slots(hashes: np.ndarray) -> np.ndarray:
    flags = np.zeros(2**TABLE_BITS, np.bool_)
    flags[_slots(hashes)] = True
    return flags
