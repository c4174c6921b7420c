"""Ids that hold another user's whole id, as a run of their words.

That counts wherever an unusual mark sets it off, as in `123+ana@x.org`, and wherever a whole address goes on. Dots and
the marks that most ids have also join the words of ordinary names, and Maria Silva is not Ana Maria Silva. There it
counts only if the rest is a user too, if the rest of several words has one that no ordinary id has, or if it opted out.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.engine.compiled import Array, helper, kernel, read_only
from contribution_bounding.ownership.outlines import DIGIT, FOREIGN, LETTER, MULTIPLIER, byte_classes
from contribution_bounding.tables.conversion import utf8_and_offsets

IN_WORD, SETS_OFF, IS_AT = 1, 2, 4  # what a byte is. The last two also describe the gap before a word
JOINERS = b"._-'@"
MOST_WORDS = 12  # of an id that is looked for within others
HOLDER, FIRST, END, HASH, IS_SET_OFF = range(5)  # of a run of words that may be an id


class HeldIds(NamedTuple):
    """Each id that holds another, beside the hash of that one."""

    holders: np.ndarray
    held: np.ndarray
    hashes: np.ndarray  # of all ids


def find_held_ids(ids: pa.Array, usual_marks: str, is_out: np.ndarray) -> HeldIds:
    """Search ids in which all beyond ASCII are letters. Most have the `usual_marks`, and `is_out` flags opt-outs."""
    roles = np.where(byte_classes() & (LETTER | DIGIT | FOREIGN) > 0, IN_WORD, SETS_OFF).astype(np.uint8)
    roles[list(JOINERS + usual_marks.encode())] = 0
    roles[ord("@")] = IS_AT
    utf8, offsets = map(read_only, utf8_and_offsets(ids))
    most = (offsets[-1] - offsets[0] + len(ids)) // 2 + 1  # the system gives memory only to what is written
    words, gaps = np.empty(most, np.uint64), np.empty(most, np.uint8)
    starts, hashes = np.zeros(len(ids) + 1, np.int64), np.zeros(len(ids), np.uint64)
    may_be_id = np.zeros(1 << (4 * len(ids)).bit_length(), np.uint8)  # a bit for each end of a hash
    _hash_words(utf8, offsets, roles, words, gaps, starts, hashes, may_be_id)
    is_size = np.bincount(np.diff(starts), minlength=MOST_WORDS + 1) > 0  # some id has so many words
    runs = np.empty((len(ids), 5), np.int64)
    if (count := _list_runs(words, gaps, starts, is_size, may_be_id, runs)) > len(runs):
        _list_runs(words, gaps, starts, is_size, may_be_id, runs := np.empty((count, 5), np.int64))
    runs = runs[:count][_are_among(runs[:count, HASH].view(np.uint64), hashes)]
    counts = runs[:, IS_SET_OFF] > 0
    if not counts.all():
        has_several_words = runs[:, END] - runs[:, FIRST] > 1
        counts |= has_several_words & _has_strange_rest(runs, has_several_words, words[: starts[-1]], starts)
        counts |= _is_one_of_two(runs, starts)
        is_no_address = ~np.array(pc.match_substring(ids.take(runs[:, HOLDER]), "@"), np.bool_)  # as b.ana@ is not ana@
        counts |= is_no_address & np.isin(runs[:, HASH].view(np.uint64), hashes[is_out])
    return HeldIds(runs[counts, HOLDER], runs[counts, HASH].view(np.uint64), hashes)


def _are_among(few: np.ndarray, many: np.ndarray) -> np.ndarray:
    values = pa.array(few)
    return np.array(pc.is_in(values, (many := pa.array(many)).filter(pc.is_in(many, values))), np.bool_)


def _has_strange_rest(runs: np.ndarray, is_chosen: np.ndarray, words: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Flag the runs beside which stands a word that only the holders of the chosen runs have."""
    is_holder = np.zeros(len(starts) - 1, np.bool_)
    is_holder[runs[is_chosen, HOLDER]] = True
    is_strange = np.repeat(is_holder, np.diff(starts))
    is_strange[is_strange] = ~_are_among(words[is_strange], words[~is_strange])
    before = np.append(0, is_strange.cumsum())
    in_holder = before[starts[runs[:, HOLDER] + 1]] - before[starts[runs[:, HOLDER]]]
    flags: np.ndarray = in_holder > before[runs[:, END]] - before[runs[:, FIRST]]
    return flags


def _is_one_of_two(runs: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Flag the runs that make up their holder together with one other."""
    is_first, is_last = runs[:, FIRST] == starts[runs[:, HOLDER]], runs[:, END] == starts[runs[:, HOLDER] + 1]
    joints = np.intersect1d(runs[is_first, END], runs[is_last, FIRST])
    flags: np.ndarray = (is_first & np.isin(runs[:, END], joints)) | (is_last & np.isin(runs[:, FIRST], joints))
    return flags


@helper
def _extend(run: np.uint64, more: np.uint64) -> np.uint64:
    return (run ^ (run >> np.uint64(29)) ^ more) * MULTIPLIER


@helper
def _find_bit(run: np.uint64, bits: Array) -> tuple[np.int64, np.int64]:
    place = np.int64(run >> np.uint64(24)) & (8 * len(bits) - 1)
    return place >> 3, 1 << (place & 7)


@kernel
def _hash_words(
    utf8: Array, offsets: Array, roles: Array, words: Array, gaps: Array, starts: Array, hashes: Array, bits: Array
) -> None:
    count = 0
    for index in range(len(hashes)):
        at, end, gap, whole = offsets[index], offsets[index + 1], 0, np.uint64(1)
        while at < end:
            if roles[utf8[at]] != IN_WORD:
                gap, at = gap | roles[utf8[at]], at + 1
                continue
            word = np.uint64(2)
            while at < end and roles[utf8[at]] == IN_WORD:
                word, at = _extend(word, np.uint64(utf8[at])), at + 1
            words[count], gaps[count], whole = word, gap, _extend(whole, word)
            count, gap = count + 1, 0
        starts[index + 1], hashes[index] = count, whole
        byte, bit = _find_bit(whole, bits)
        bits[byte] |= bit


@kernel
def _list_runs(words: Array, gaps: Array, starts: Array, is_size: Array, bits: Array, runs: Array) -> int:
    """Fill `runs` with those that may be an id, as far as it has room. Return how many there are."""
    count = 0
    for index in range(len(starts) - 1):
        start, stop = starts[index], starts[index + 1]
        for first in range(start, stop):
            run, begins_clearly, host = np.uint64(1), first == start or gaps[first] & SETS_OFF > 0, stop
            for end in range(first + 1, min(stop, first + MOST_WORDS) + 1):
                run = _extend(run, words[end - 1])
                host = end - 1 if end - 1 > first and gaps[end - 1] & IS_AT else host
                is_set_off = begins_clearly and (end == stop or gaps[end] & SETS_OFF > 0 or end - host > 1)
                if end - first == stop - start or not is_size[end - first]:
                    continue
                byte, bit = _find_bit(run, bits)
                if bits[byte] & bit:
                    if count < len(runs):
                        runs[count, HOLDER], runs[count, FIRST], runs[count, END] = index, first, end
                        runs[count, HASH], runs[count, IS_SET_OFF] = np.int64(run), is_set_off
                    count += 1
    return count
