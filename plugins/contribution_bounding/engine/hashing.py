"""XXH64 of ids, as Spark's `xxhash64(seed, id)` computes it. Part of the published format.

Written as a kernel because the `xxhash` package costs one Python call per id.
"""

from __future__ import annotations

import numpy as np
from numpy import uint64 as u64

from contribution_bounding.engine.compiled import Array, helper, kernel, load_word, read_only

PRIME_1 = u64(0x9E3779B185EBCA87)
PRIME_2 = u64(0xC2B2AE3D27D4EB4F)
PRIME_3 = u64(0x165667B19E3779F9)
PRIME_4 = u64(0x85EBCA77C2B2AE63)
PRIME_5 = u64(0x27D4EB2F165667C5)
SPARK_SEED = u64(42)


def hash_texts(utf8: Array, offsets: Array, seed: int) -> Array:
    """Return the signed hash of each text `utf8[offsets[i]:offsets[i + 1]]`."""
    seed_bytes = np.frombuffer(seed.to_bytes(8, "little", signed=True), np.uint8)
    chained = _hashes(seed_bytes, np.array([0, 8], np.int64), SPARK_SEED)[0]
    return _hashes(utf8, offsets, chained).view(np.int64)


def hash_integers(numbers: Array, seed: int) -> Array:
    """Return the hash of each number's decimal text. Arrow would take several times as long to write those texts."""
    utf8, offsets = np.empty(20 * len(numbers), np.uint8), np.zeros(len(numbers) + 1, np.int64)
    _write_backwards(read_only(numbers), utf8, offsets)
    return hash_texts(utf8, offsets, seed)[::-1]


def _hashes(data: Array, offsets: Array, seed: u64) -> Array:
    hashes = np.empty(len(offsets) - 1, np.uint64)
    _hash_each(read_only(data), read_only(offsets), seed, hashes)
    return hashes


@kernel
def _write_backwards(numbers: Array, utf8: Array, offsets: Array) -> None:
    """Write the numbers as text from the end of `utf8`, since the last digit is found first.

    The texts therefore stand in reverse order.
    """
    at = offsets[len(numbers)] = len(utf8)
    for index in range(len(numbers)):
        rest = u64(0) - u64(numbers[index]) if numbers[index] < 0 else u64(numbers[index])
        while True:
            at -= 1
            utf8[at] = u64(48) + rest % u64(10)
            rest //= u64(10)
            if rest == 0:
                break
        utf8[at - 1] = 45  # a minus, which is overwritten unless it is wanted
        at -= numbers[index] < 0
        offsets[len(numbers) - 1 - index] = at


@kernel
def _hash_each(data: Array, offsets: Array, seed: u64, hashes: Array) -> None:
    for index in range(len(hashes)):
        at, end = offsets[index], offsets[index + 1]
        length = u64(end - at)
        state = seed + PRIME_5
        if end - at >= 32:
            a, b, c, d = seed + PRIME_1 + PRIME_2, seed + PRIME_2, seed, seed - PRIME_1
            while end - at >= 32:
                a, b = _mix(a, load_word(data, at)), _mix(b, load_word(data, at + 8))
                c, d = _mix(c, load_word(data, at + 16)), _mix(d, load_word(data, at + 24))
                at += 32
            state = _rotate(a, 1) + _rotate(b, 7) + _rotate(c, 12) + _rotate(d, 18)
            for lane in (a, b, c, d):
                state = (state ^ _mix(u64(0), lane)) * PRIME_1 + PRIME_4
        state += length
        while end - at >= 8:
            state = _rotate(state ^ _mix(u64(0), load_word(data, at)), 27) * PRIME_1 + PRIME_4
            at += 8
        if end - at >= 4:
            state = _rotate(state ^ (_half_word(data, at) * PRIME_1), 23) * PRIME_2 + PRIME_3
            at += 4
        for tail in range(at, end):
            state = _rotate(state ^ (u64(data[tail]) * PRIME_5), 11) * PRIME_1
        state = (state ^ (state >> u64(33))) * PRIME_2
        state = (state ^ (state >> u64(29))) * PRIME_3
        hashes[index] = state ^ (state >> u64(32))


@helper
def _half_word(data: Array, at: int) -> u64:
    word = u64(0)
    for byte in range(4):
        word |= u64(data[at + byte]) << u64(8 * byte)
    return word


@helper
def _rotate(word: u64, bits: int) -> u64:
    return (word << u64(bits)) | (word >> u64(64 - bits))


@helper
def _mix(state: u64, word: u64) -> u64:
    return _rotate(state + word * PRIME_2, 31) * PRIME_1
