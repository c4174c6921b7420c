"""Per-user capacities."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.options import IdRules
from contribution_bounding.options.parsing import INT64_MAX
from contribution_bounding.ownership.aliases import Aliases, read_user_column
from contribution_bounding.tables.conversion import is_text
from contribution_bounding.tables.refusals import refuse_first
from contribution_bounding.tables.source import Source

CAPACITY_COLUMNS = ("user_id", "capacity")
SCIENTIFIC = r"^[0-9]([.,][0-9]{1,20})?[eE]\+?[0-9]{1,2}$"
NO_ROWS = "The capacities have no rows, so nobody is taken to have opted out."


@dataclass(frozen=True)
class Capacities:
    """The users who have a capacity of their own, and that capacity for each."""

    keys: pa.Array  # distinct normalised user ids
    values: np.ndarray

    def merge_aliases(self, aliases: Aliases | None) -> Capacities:
        """Return the capacities by user instead of by alias. Among one user's aliases, the lowest capacity holds."""
        if aliases is None:
            return self
        rows = pa.table({"key": aliases.resolve(self.keys), "value": self.values})
        lowest = rows.group_by("key", use_threads=False).aggregate([("value", "min")])
        return Capacities(lowest["key"].combine_chunks(), lowest["value_min"].to_numpy())

    @classmethod
    def of(cls, capacities: Mapping[str, int]) -> Capacities:
        """Build the table from keys and their capacities."""
        return cls(pa.array(capacities.keys(), pa.large_string()), np.fromiter(capacities.values(), np.int64))

    def as_dict(self) -> dict[str, int]:
        """Return each key with its capacity."""
        return dict(zip(self.keys.to_pylist(), self.values.tolist(), strict=True))

    @property
    def opted_out(self) -> pa.Array:
        """The keys whose capacity is 0."""
        return self.keys.filter(pa.array(self.values == 0, pa.bool_()))

    def digest(self) -> str:
        """Return a hash that identifies the table, whatever its row order."""
        digest = hashlib.sha256()
        for batch in pa.table({"key": self.keys, "value": self.values}).sort_by("key").to_batches(2**16):
            for key, capacity in zip(*batch.to_pydict().values(), strict=True):
                digest.update(f"{len(key)}:{key}={capacity}\n".encode())
        return digest.hexdigest()


def capacities_of(keys: pa.Array, default: int, per_user: Capacities | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the capacity of each of these users, and whether it is their own rather than the default."""
    if per_user is None:
        return np.full(len(keys), default, np.int64), np.zeros(len(keys), np.bool_)
    rows = pc.index_in(keys, per_user.keys).fill_null(-1).to_numpy()
    return np.append(per_user.values, default)[rows], rows >= 0


def read_capacities(source: Source, rules: IdRules) -> Capacities:
    """Read a table of `user_id` and `capacity`. Refuse an invalid capacity, or two different ones for one user."""
    if not source.schema.names:
        return Capacities(pa.array([], pa.large_string()), np.zeros(0, np.int64))
    keys = read_user_column(source, "user_id", rules, "Capacities", CAPACITY_COLUMNS)
    capacity_column = source.require("capacity", "Capacities need the columns user_id and capacity.")

    def capacity_place(row: int) -> str:
        return source.place(row, capacity_column)

    given = source.column(capacity_column).combine_chunks()
    cause = "a capacity must be a whole number from 0 to 2^63 - 1."
    if pa.types.is_floating(given.type):
        usable = pc.and_(pc.equal(pc.floor(given), given), pc.less(pc.abs(given), float(INT64_MAX)))
        given = pc.if_else(usable, given, None).cast(pa.int64())
    elif pa.types.is_nested(given.type) or pa.types.is_binary(given.type):
        given = pa.nulls(len(given))
    texts = pc.utf8_trim_whitespace(given if is_text(given.type) else given.cast(pa.string()))
    if pc.match_substring_regex(texts, SCIENTIFIC).true_count:
        texts = pa.array(map(_without_exponent, texts.to_pylist()), pa.string())
    # Three zeros after the point may be a German thousand, so only the likes of 2.0 and 2.00 pass as text.
    fraction = r"\.0+$" if pa.types.is_decimal(given.type) else r"[.,]00?$"
    digits = pc.replace_substring_regex(texts, fraction, "")
    refuse_first(pc.invert(pc.match_substring_regex(digits, r"^\d{1,19}$").fill_null(False)), capacity_place, cause)
    numbers = digits.cast(pa.uint64()).to_numpy()
    refuse_first(pa.array(numbers > INT64_MAX), capacity_place, cause)
    values = numbers.astype(np.int64)

    encoded = pc.dictionary_encode(keys)
    _, first_rows = np.unique(encoded.indices.to_numpy(), return_index=True)
    differs = values != values[first_rows][encoded.indices.to_numpy()]
    refuse_first(pa.array(differs), capacity_place, "an earlier row gives this user another capacity. Keep one.")
    return Capacities(encoded.dictionary, values[first_rows])


def _without_exponent(text: str | None) -> str | None:
    """Write out a number such as 2E+00, as a spreadsheet may save it."""
    return f"{Decimal(text.replace(',', '.')).normalize():f}" if text and re.match(SCIENTIFIC, text) else text
