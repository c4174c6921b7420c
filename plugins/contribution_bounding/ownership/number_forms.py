"""Numbers that may be one user although their digits differ. For the second look, they get one outline."""

from __future__ import annotations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.ownership.outlines import DIGIT, JOINER, ODD, SPACE, compute_outlines

INTERNATIONAL = r"^([a-z]+:)?\+[\d ().-]{9,24}$"
PHONE_NUMBER = r"^([a-z]+:)?\+?[\d ().-]{7,24}$"
SPREADSHEET_DIGITS = 15


def join_phone_numbers(keys: pa.Array, outlines: np.ndarray, classes: np.ndarray) -> None:
    """Give each national phone number the outline of the international one that ends in it, if there is one."""
    punctuated = np.flatnonzero((classes & DIGIT > 0) & (classes & ODD > 0))
    whole = punctuated[np.array(pc.match_substring_regex(keys.take(punctuated), INTERNATIONAL), np.bool_)]
    if not len(whole):
        return
    has_only_digits_and_gaps = classes | (DIGIT | JOINER | SPACE) == (DIGIT | JOINER | SPACE)
    others = np.flatnonzero((classes & DIGIT > 0) & ((classes & ODD > 0) | has_only_digits_and_gaps))
    others = others[np.array(pc.match_substring_regex(keys.take(others), PHONE_NUMBER), np.bool_)]
    known, dialled = (pc.replace_substring_regex(keys.take(some), r"\(0\)|\D", "") for some in (whole, others))
    dialled = pc.utf8_ltrim(dialled, "0")
    is_national = ~np.isin(others, whole)
    outlines[whole] = compute_outlines(known)[0]
    for country_digits in range(4):
        found = pc.index_in(dialled, pc.utf8_ltrim(pc.utf8_slice_codeunits(known, country_digits), "0"))
        is_found = np.array(found.is_valid(), np.bool_)
        twins = found.fill_null(0).to_numpy()[is_found & is_national]
        outlines[others[is_found & is_national]] = outlines[whole[twins]]


def join_rounded_numbers(keys: pa.Array, outlines: np.ndarray, classes: np.ndarray, is_unmatched: np.ndarray) -> None:
    """Give one outline to the id of a capacity that matched nobody, and to those that differ from it only by rounding.

    A spreadsheet keeps 15 digits, and writes zeros for the rest. That may have happened to either file.
    """
    is_long = (classes == DIGIT) & (pc.binary_length(keys).to_numpy() > SPREADSHEET_DIGITS)
    if not (is_long & is_unmatched).any():
        return
    numbers = np.flatnonzero(is_long)
    listed = np.flatnonzero(is_long & is_unmatched)
    by_rounded_form = {
        form: row for row, key in zip(listed, keys.take(listed).to_pylist(), strict=True) for form in _round(key)
    }
    starts = pa.array({form[: SPREADSHEET_DIGITS - 3] for form in by_rounded_form}, keys.type)
    near = numbers[np.array(pc.is_in(pc.utf8_slice_codeunits(keys.take(numbers), 0, SPREADSHEET_DIGITS - 3), starts))]
    by_own_form = dict(zip(keys.take(listed).to_pylist(), listed, strict=True))
    for row, key in zip(near, keys.take(near).to_pylist(), strict=True):
        twins = [by_rounded_form.get(key), *map(by_own_form.get, _round(key))]
        if (twin := next((twin for twin in twins if twin not in (None, row)), None)) is not None:
            outlines[row] = outlines[twin]


def _round(digits: str) -> tuple[str, str]:
    """Return a long number as a spreadsheet saves it: cut off, and rounded."""
    unit = 10 ** (len(digits) - SPREADSHEET_DIGITS)
    return str(int(digits) // unit * unit), str((int(digits) + unit // 2) // unit * unit)
