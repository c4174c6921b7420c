"""One pass over the bytes of each distinct id, for the second look: a coarse hash, and which ids need a closer one."""

from __future__ import annotations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.engine.compiled import Array, kernel, read_only
from contribution_bounding.ownership.escapes import ESCAPE_MARKS, undo_escapes
from contribution_bounding.tables.conversion import texts_to_arrow, utf8_and_offsets

# What a byte can be.
LETTER, DIGIT, AT, JOINER, SPACE, ODD, FOREIGN = (1 << bit for bit in range(7))
# Letters that Unicode does not take apart into a base and an accent.
PLAIN_LETTERS = {"\u00f8": "o", "\u0142": "l", "\u0111": "d", "\u0131": "i", "\u00e6": "ae", "\u0153": "oe"}
# Each has a sign by which the few ids that may match are found, a pattern and its replacement.
OTHER_FORMS = (
    (" at ", r"^(\S+) at (\S+\.\S+)( \(.*\))?$", r"\1@\2"),  # in the archive of a mailing list
    ("/", r"^(https?://)?(www\.)?", ""),
    (":", r"^(tel|sms|whatsapp|signal):", ""),
    ("\\", r"\\[bcdhkrtuv]\b", ""),  # TeX's accents that are named by a letter
)
ACCENTS = r"[\x{300}-\x{36f}]"  # not the marks of other alphabets, where they are vowels
MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


def byte_classes() -> np.ndarray:
    """Return the class, such as `LETTER` or `DIGIT`, of each of the 256 bytes."""
    classes = np.full(256, ODD, np.uint8)
    classes[128:] = FOREIGN
    for characters, kind in ((range(65, 91), LETTER), (range(97, 123), LETTER), (range(48, 58), DIGIT)):
        classes[characters] = kind
    for marks, kind in ((b"@", AT), (b"._-", JOINER), (b" ", SPACE)):
        classes[list(marks)] = kind
    return classes


def compute_outlines(ids: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """Return each id's outline (a hash of its letters and digits without accents), and the classes of its bytes."""
    if not len(ids):
        return np.zeros(0, np.uint64), np.zeros(0, np.uint8)
    hashes, classes = _scan_ids(ids)
    is_odd = classes & (ODD | FOREIGN) > 0
    is_odd |= (classes & (SPACE | JOINER | AT)) == SPACE | JOINER  # as in `ana at x.org`
    is_odd |= np.array(pc.match_substring(ids, "_x00"), np.bool_)  # a workbook's escape
    if len(odd := np.flatnonzero(is_odd)):
        hashes[odd] = _scan_ids(_simplify_ids(ids.take(odd)))[0]
    return hashes, classes


def _simplify_ids(ids: pa.Array) -> pa.Array:
    """Drop escapes, accents, punctuation and the `+tag` of an address from each id, and turn `Roy, Ana` round."""
    if (is_escaped := pc.match_substring_regex(ids, ESCAPE_MARKS)).true_count:
        plain = texts_to_arrow([undo_escapes(text).casefold() for text in ids.filter(is_escaped).to_pylist()])
        ids = pc.replace_with_mask(ids, is_escaped, plain.cast(ids.type))
    for sign, pattern, replacement in OTHER_FORMS:
        ids = replace_where(ids, pc.match_substring(ids, sign), pattern, replacement)
    ids = replace_where(ids, pc.match_substring(ids, "+"), r"\+[^@\s]*@", "@")  # ana+news@x.org
    ids = replace_where(ids, pc.match_substring(ids, ","), r"^([^,]+),([^,]+)$", r"\2 \1")  # Roy, Ana
    ids = pc.utf8_normalize(pc.replace_substring(ids, " ", ""), "NFKD")
    ids = replace_where(ids, pc.invert(pc.utf8_is_alnum(ids)), rf"{ACCENTS}|[^\pL\pN\pM@]", "")
    for letter, plain in PLAIN_LETTERS.items():
        ids = pc.replace_substring(ids, letter, plain)
    return pc.utf8_rpad(ids, 1, " ")


def replace_where(ids: pa.Array, may_match: pa.Array, pattern: str, replacement: str) -> pa.Array:
    """Replace a pattern only in the ids flagged in `may_match`, because a pattern is slow to compile and to run."""
    if not may_match.true_count:
        return ids
    return pc.replace_with_mask(ids, may_match, pc.replace_substring_regex(ids.filter(may_match), pattern, replacement))


def _scan_ids(ids: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """Return the hash and the byte classes of each id, just as it is written."""
    hashes, classes = np.zeros(len(ids), np.uint64), np.zeros(len(ids), np.uint8)
    utf8, offsets = map(read_only, utf8_and_offsets(ids))
    _scan(utf8, offsets, byte_classes(), hashes, classes)
    return hashes, classes


@kernel
def _scan(utf8: Array, offsets: Array, byte_classes: Array, hashes: Array, classes: Array) -> None:
    for index in range(len(hashes)):
        start, end, found, dashes = offsets[index], offsets[index + 1], 0, 0
        for at in range(start, end):
            found |= byte_classes[utf8[at]]
            dashes += at > start and utf8[at] == 45
        # In -7, 1.23 and 10.0.0.1 every sign counts, and a spreadsheet drops the zeros of 007.
        is_number = found | DIGIT | JOINER == DIGIT | JOINER and not dashes
        while found == DIGIT and start < end - 1 and utf8[start] == 48:
            start += 1
        value = np.uint64(0)
        for at in range(start, end):
            if is_number or byte_classes[utf8[at]] & (LETTER | DIGIT | AT | FOREIGN):
                value = (value ^ (value >> np.uint64(29)) ^ np.uint64(utf8[at])) * MULTIPLIER
        hashes[index], classes[index] = value, found
