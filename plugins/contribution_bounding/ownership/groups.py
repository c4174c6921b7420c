"""The group of each record, as text that is the same whichever format or engine it came through."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime

import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.core.columns import fold
from contribution_bounding.errors import BoundingError
from contribution_bounding.options import Options
from contribution_bounding.ownership.id_types import refuse_long
from contribution_bounding.ownership.matching import INVISIBLE
from contribution_bounding.tables.conversion import convert, sortable
from contribution_bounding.tables.declared import as_declared
from contribution_bounding.tables.periods import is_period, period_texts
from contribution_bounding.tables.refusals import Place, refuse_first
from contribution_bounding.tables.source import Source

NO_GROUP = "the group is missing. Give such records a group of their own, such as 'none'."
NULL_WORDS = ("", "\\n", "null", "nan", "nat", "<na>", "#n/a", "#ref!", "#value!")  # NA may be a region
UUID = re.compile(r"[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}")
CODES = pa.dictionary(pa.int32(), pa.string())
ISO_TIME = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:.*")
LEADING_ZEROS, TRAILING_ZEROS = re.compile(r"(?<![\w.,])0+(?=\d)"), re.compile(r"^(-?\d+)(?:\.0+|(\.\d*[1-9])0+)$")
MOST_COMPARED = 10_000  # groups on each side
OTHER_FORM = (
    "The new records' groups are written in another form than all earlier ones, as 2024-03 is beside 03/2024. If they "
    "are the same groups, each user has got a second capacity in them: write them alike, and withdraw the surplus."
)


def read_groups(source: Source, options: Options) -> pa.Array | None:
    """Return the name of each record's group, or None if there is no group column."""
    if options.group_column is None:
        return None
    if not source.row_count:
        return pa.nulls(0, pa.large_string())
    column = source.require(options.group_column, "group_column names it.")
    return group_names(source.column(column).combine_chunks(), options, lambda row: source.place(row, column))


def group_names(values: pa.Array, options: Options, place: Place) -> pa.Array:
    """Turn the values of a group column into normalised names. Refuse a missing, nested or overlong value."""
    values = values.dictionary_decode() if pa.types.is_dictionary(values.type) else values
    values = period_texts(values) if is_period(values.type) else values.cast(sortable(values.type))
    for name, kind in options.schema:
        if fold(name) == fold(options.group_column or "") and len(values):
            values = as_declared(values, name, kind, "the records")
    if pa.types.is_nested(values.type) and len(values):
        raise BoundingError(f"{place(0)}: a group must be one value, and not a list or an object. Change group_column.")
    if pa.types.is_timestamp(values.type):
        values = values.cast(pa.timestamp("us"), safe=False)
    encoded = pc.dictionary_encode(values) if values.null_count < len(values) else pa.nulls(len(values), CODES)
    distinct = encoded.dictionary
    # Arrow writes a float of 32 bits with its own digits, and Python with those of the nearest one of 64.
    distinct = distinct.cast(pa.string()).cast(pa.float64()) if distinct.type == pa.float32() else distinct
    names = pa.array(map(_normalise_name, convert(distinct, pa.large_string()).to_pylist()), pa.large_string())
    names = names.take(encoded.indices)
    is_missing = pc.or_(values.is_null(nan_is_null=True), pc.is_in(names, pa.array(NULL_WORDS, names.type)))
    refuse_first(is_missing, place, NO_GROUP)
    refuse_long(names, place)
    return names


def _normalise_name(text: str) -> str:
    """Normalise a group's name. The rules are generous, as for users: two groups under one name only share a cap."""
    text = " ".join(INVISIBLE.sub("", text).split())
    if ISO_TIME.fullmatch(text):
        with suppress(ValueError, OverflowError):
            time = datetime.fromisoformat(text)
            time = time.astimezone(UTC).replace(tzinfo=None) if time.tzinfo else time
            text = str(time).removesuffix(" 00:00:00")
    text = unicodedata.normalize("NFC", unicodedata.normalize("NFD", text).casefold())
    text = text.replace("-", "") if UUID.fullmatch(text) else text  # as its bytes are written
    return LEADING_ZEROS.sub("", TRAILING_ZEROS.sub(r"\1\2", text))


def find_group_form_warnings(earlier: Iterable[str], new: Iterable[str]) -> tuple[str, ...]:
    """Return a warning if the new groups are written in another form than all earlier ones.

    No rule can know every way to write a month, but an export's form seldom changes.
    """

    def forms(names: Iterable[str]) -> set[str]:
        numbers = (re.sub(r"\d+", lambda run: "0000" if len(run[0]) > 3 else "0", name) for name in names)
        return {re.sub(r"[^\W\d]+", "a", name) for name in numbers}

    sides = forms(earlier), forms(new)
    is_numbered = any(all("0" in form for form in side) for side in sides)  # words come in any form
    return (OTHER_FORM,) if all(sides) and is_numbered and not sides[0] & sides[1] else ()
