"""Number distinct ids as they stream past, so that each is held once.

Arrow's `dictionary_encode` needs all ids in memory, and waits for memory on every one: it took half of a run.
"""

from __future__ import annotations

import numpy as np
import pyarrow as pa

from contribution_bounding.engine.compiled import Array, helper, kernel, load_word, prefetch, read_only
from contribution_bounding.engine.hashing import PRIME_1, hash_texts
from contribution_bounding.tables.conversion import is_text, utf8_and_offsets

KEY, NUMBER_PLUS_ONE, SLOT = 0, 1, 2
AHEAD = 16


class Numbering:
    """A table that gives distinct ids the numbers 0, 1, ... An integer and its text are one id, and a null is -1."""

    def __init__(self) -> None:
        self._seed = 0
        self._forget(holds_text=False)

    def add(self, ids: pa.Array) -> Array:
        """Return the number of each id, and give the next free numbers to ids that are new."""
        if ids.null_count:
            numbers = np.full(len(ids), -1, np.int32)
            numbers[np.array(ids.is_valid())] = self.add(ids.drop_null())
            return numbers
        if not len(ids):
            return np.zeros(0, np.int32)
        if is_text(ids.type) and not self._holds_text:
            integers = self.distinct()
            self._forget(holds_text=True)
            # A collision would change their numbers.
            while not np.array_equal(self.add(integers), np.arange(len(integers))):
                self._seed += 1
                self._forget(holds_text=True)
        return self._add_texts(ids) if self._holds_text else self._add_keys(ids.to_numpy())

    @property
    def bytes_held(self) -> int:
        """The bytes that the distinct ids take, without the hash table."""
        return 8 * self._count + (int(self._offsets[self._count]) if self._holds_text else 0)

    def distinct(self) -> pa.Array:
        """Return the distinct ids in the order of their numbers."""
        if self._holds_text:
            offsets = self._offsets[: self._count + 1]
            return pa.LargeStringArray.from_buffers(self._count, pa.py_buffer(offsets), pa.py_buffer(self._utf8))
        return pa.array(self._keys())

    def _forget(self, *, holds_text: bool) -> None:
        self._holds_text, self._count = holds_text, 0
        self._table = np.zeros(SLOT * 16, np.int64)
        self._utf8, self._offsets = np.zeros(0, np.uint8), np.zeros(1, np.int64)

    def _keys(self) -> Array:
        keys = np.empty(self._count, np.int64)
        _list_keys(self._table, keys)
        return keys

    def _add_keys(self, keys: Array) -> Array:
        slots = 1 << (3 * (self._count + len(keys)) // 2).bit_length()
        if SLOT * slots > len(self._table):
            known = self._keys()
            self._table = np.zeros(SLOT * slots, np.int64)
            _look_up(self._table, read_only(known), 0, np.empty(len(known), np.int32))
        numbers = np.empty(len(keys), np.int32)
        self._count = _look_up(self._table, read_only(keys), self._count, numbers)
        return numbers

    def _add_texts(self, ids: pa.Array, attempt: int = 0) -> Array:
        """Number texts by their hash, then compare them. A text that meets another's hash tries the next seed."""
        utf8, offsets = utf8_and_offsets(ids)
        stored = self._count
        numbers = self._add_keys(hash_texts(utf8, offsets, self._seed + attempt))
        self._offsets = _grow_array(self._offsets, self._count + 1)
        self._utf8 = _grow_array(self._utf8, self._offsets[stored] + offsets[-1] - offsets[0])
        collided = np.zeros(len(ids), np.bool_)
        _store_or_compare(read_only(utf8), read_only(offsets), numbers, self._utf8, self._offsets, stored, collided)
        if collided.any():
            numbers[collided] = self._add_texts(ids.filter(pa.array(collided)), attempt + 1)
        return numbers


def _grow_array(array: Array, size: int) -> Array:
    """Return the array if it holds `size` items, or else a copy with room for twice as many."""
    if size <= len(array):
        return array
    larger = np.empty(2 * size, array.dtype)
    larger[: len(array)] = array
    return larger


@kernel
def _look_up(table: Array, keys: Array, count: int, numbers: Array) -> int:
    """Fill `numbers` with each key's number, adding new keys to the hash table. Return the new count of keys."""
    for index in range(len(keys)):
        if index + AHEAD < len(keys):
            prefetch(table, _first_slot(keys[index + AHEAD], len(table)))
        slot = _first_slot(keys[index], len(table))
        while table[slot + NUMBER_PLUS_ONE] != 0 and table[slot + KEY] != keys[index]:
            slot = (slot + SLOT) & (len(table) - 1)
        if table[slot + NUMBER_PLUS_ONE] == 0:
            count += 1
            table[slot + KEY], table[slot + NUMBER_PLUS_ONE] = keys[index], count
        numbers[index] = table[slot + NUMBER_PLUS_ONE] - 1
    return count


@helper
def _first_slot(key: int, table_size: int) -> np.int64:
    mixed = np.uint64(key) * PRIME_1
    mixed = (mixed ^ (mixed >> np.uint64(32))) * PRIME_1
    return np.int64(mixed >> np.uint64(30)) & (table_size - SLOT)


@kernel
def _list_keys(table: Array, keys: Array) -> None:
    for slot in range(0, len(table), SLOT):
        if table[slot + NUMBER_PLUS_ONE] != 0:
            keys[table[slot + NUMBER_PLUS_ONE] - 1] = table[slot + KEY]


@kernel
def _store_or_compare(
    utf8: Array, offsets: Array, numbers: Array, known: Array, starts: Array, stored: int, collided: Array
) -> None:
    """Store each new text in `known`, and flag in `collided` each text that differs from the one under its number."""
    for index in range(len(numbers)):
        if index + 2 * AHEAD < len(numbers):
            prefetch(starts, numbers[index + 2 * AHEAD])
            prefetch(known, starts[min(numbers[index + AHEAD], stored)])
        at, length, start = offsets[index], offsets[index + 1] - offsets[index], starts[numbers[index]]
        if numbers[index] == stored:
            for byte in range(length):
                known[start + byte] = utf8[at + byte]
            stored += 1
            starts[stored] = start + length
        elif starts[numbers[index] + 1] - start != length:
            collided[index] = True
        elif length < 8:
            for byte in range(length):
                collided[index] |= known[start + byte] != utf8[at + byte]
        else:
            for step in range(0, length, 8):
                byte = min(step, length - 8)
                collided[index] |= load_word(known, start + byte) != load_word(utf8, at + byte)
