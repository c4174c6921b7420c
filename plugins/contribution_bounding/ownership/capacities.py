"""Per-user capacities."""

from __future__ import annotations

import hashlib
import logging
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.options import IdRules, Options
from contribution_bounding.options.parsing import INT64_MAX
from contribution_bounding.ownership.aliases import Aliases, read_user_column
from contribution_bounding.ownership.given_tables import open_lookup_table
from contribution_bounding.ownership.id_sets import NO_IDS, IdSet, as_texts, find_rows, take_or
from contribution_bounding.tables.conversion import is_text
from contribution_bounding.tables.refusals import Place, refuse_first
from contribution_bounding.tables.source import BATCH_ROWS, Source

log = logging.getLogger(__name__)

CAPACITY_COLUMNS = ("user_id", "capacity")
SCIENTIFIC = r"^[0-9]([.,][0-9]{1,20})?[eE]\+?[0-9]{1,2}$"
NO_CAPACITY = "a capacity must be a whole number from 0 to 2^63 - 1."
TWO_CAPACITIES = "an earlier row gives this user another capacity. Keep one."
NEEDS_BOTH_COLUMNS = (
    "Capacities need the columns user_id and capacity. If this lists who may own a record, give it as known_users. If "
    "it lists who has consented, add their capacity and set capacity to 0: a consent list also withdraws those who "
    "leave it."
)
LowerRoom = Callable[[pa.Array, np.ndarray], np.ndarray]  # from some users and their room, to less room
NO_ROWS = "The capacities have no rows, so nobody is taken to have opted out."


class CapacityTable(Protocol):
    """Per-user capacities, wherever their engine keeps them."""

    @property
    def count(self) -> int:
        """How many ids it lists."""

    @property
    def opted_out(self) -> pa.Array:
        """The keys whose capacity is 0."""

    def find_listed(self, ids: IdSet) -> IdSet:
        """Return those of these ids that it lists."""

    def without(self, ids: IdSet) -> CapacityTable:
        """Return the table without these ids."""

    def with_opt_outs(self, ids: IdSet) -> CapacityTable:
        """Return the table with the capacity 0 for these ids."""

    def merge_aliases(self, aliases: Aliases | None) -> CapacityTable:
        """Return the capacities by user instead of by alias. Among one user's aliases, the lowest capacity holds."""

    def digest(self) -> str:
        """Return a hash that identifies the table, whatever its row order."""

    def collect(self) -> Capacities:
        """Return the table in this process's memory."""


@dataclass(frozen=True)
class Capacities:
    """The `CapacityTable` in memory: the users who have a capacity of their own, and that capacity for each."""

    keys: pa.Array  # distinct normalised user ids
    values: np.ndarray

    @classmethod
    def of_rows(cls, rows: pa.Table) -> Capacities:
        """Build the table from two columns: the keys and their capacities."""
        return cls(as_texts(rows.column(0)), rows.column(1).to_numpy())

    @property
    def rows(self) -> pa.Table:
        """The table with the columns `id` and `value`."""
        return pa.table({"id": self.keys, "value": self.values})

    @property
    def count(self) -> int:
        """How many ids it lists."""
        return len(self.keys)

    @property
    def opted_out(self) -> pa.Array:
        """The keys whose capacity is 0."""
        return self.keys.filter(pa.array(self.values == 0, pa.bool_()))

    def find_listed(self, ids: IdSet) -> IdSet:
        """Return those of these ids that it lists."""
        return ids & IdSet(self.keys)

    def without(self, ids: IdSet) -> Capacities:
        """Return the table without these ids."""
        return Capacities.of_rows(self.rows.filter(pa.array(~ids.holds(self.keys)))) if ids else self

    def with_opt_outs(self, ids: IdSet) -> Capacities:
        """Return the table with the capacity 0 for these ids."""
        if not ids:
            return self
        others = self.without(ids)
        return Capacities(pa.concat_arrays([others.keys, ids.array]), np.pad(others.values, (0, len(ids))))

    def merge_aliases(self, aliases: Aliases | None) -> Capacities:
        """Return the capacities by user instead of by alias. Among one user's aliases, the lowest capacity holds."""
        users = self.keys if aliases is None else aliases.resolve(self.keys)
        if users is self.keys:
            return self
        first_rows, lowest = find_rows(users, users), self.values.copy()
        np.minimum.at(lowest, first_rows, self.values)
        is_first = first_rows == np.arange(self.count)
        return Capacities(users.filter(pa.array(is_first)), lowest[is_first])

    def digest(self) -> str:
        """Return a hash that identifies the table, whatever its row order."""
        return digest_lines(map(format_lines, self.rows.sort_by("id").to_batches(BATCH_ROWS)))

    def collect(self) -> Capacities:
        """Return the table itself, which is in memory already."""
        return self


def format_lines(rows: pa.RecordBatch) -> bytes:
    """Return what the digest takes of some keys and their capacities: a line such as `3:ana=2` for each."""
    keys, values = (column.cast(pa.string()) for column in rows.columns)
    lines = pc.binary_join_element_wise(pc.utf8_length(keys).cast(pa.string()), ":", keys, "=", values, "\n", "")
    return bytes(pc.binary_join(pa.ListArray.from_arrays([0, len(lines)], lines), "")[0].as_buffer())


def digest_lines(pieces: Iterable[bytes]) -> str:
    """Return the digest of a table from its lines, which are in the order of their keys."""
    digest = hashlib.sha256()
    for piece in pieces:
        digest.update(piece)
    return digest.hexdigest()


def capacities_of(keys: pa.Array, default: int, per_user: Capacities | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the capacity of each of these users, and whether it is their own rather than the default."""
    if per_user is None:
        return np.full(len(keys), default, np.int64), np.zeros(len(keys), np.bool_)
    rows = find_rows(keys, per_user.keys)
    return take_or(per_user.values, rows, default), rows >= 0


def open_capacities(capacities: Any, options: Options) -> Capacities | None:
    """Read the capacities, if any are given, and apply the aliases to them. Warn if they have no rows."""
    if capacities is None:
        return None
    if not isinstance(capacities, Capacities):
        source = open_lookup_table("capacities", capacities, CAPACITY_COLUMNS, options)
        capacities = read_capacities(source, options.id_rules)
        if not source.row_count:
            log.warning(NO_ROWS)
    per_user: Capacities = capacities.merge_aliases(options.aliases)
    return per_user


def read_capacities(source: Source, rules: IdRules) -> Capacities:
    """Read a table of `user_id` and `capacity`. Refuse an invalid capacity, or two different ones for one user."""
    if not source.schema.names:
        return Capacities(NO_IDS.array, np.zeros(0, np.int64))
    keys = read_user_column(source, "user_id", rules, "Capacities", CAPACITY_COLUMNS)
    capacity_column = source.require("capacity", NEEDS_BOTH_COLUMNS)

    def place(row: int) -> str:
        return source.place(row, capacity_column)

    values, first_rows = (
        _parse_capacities(source.column(capacity_column).combine_chunks(), place),
        find_rows(keys, keys),
    )
    refuse_first(pa.array(values != values[first_rows]), place, TWO_CAPACITIES)
    is_first = first_rows == np.arange(len(keys))
    return Capacities(keys.filter(pa.array(is_first)), values[is_first])


def _parse_capacities(given: pa.Array, place: Place) -> np.ndarray:
    if pa.types.is_floating(given.type):
        usable = pc.and_(pc.equal(pc.floor(given), given), pc.less(pc.abs(given), float(INT64_MAX)))
        given = pc.if_else(usable, given, None).cast(pa.int64())
    elif pa.types.is_nested(given.type) or pa.types.is_binary(given.type):
        given = pa.nulls(len(given))
    if pa.types.is_signed_integer(given.type):
        refuse_first(pc.less(given, 0).fill_null(True), place, NO_CAPACITY)
        return np.array(given, np.int64)
    texts = pc.utf8_trim_whitespace(given if is_text(given.type) else given.cast(pa.string()))
    if pc.match_substring_regex(texts, SCIENTIFIC).true_count:
        texts = pa.array(map(_without_exponent, texts.to_pylist()), pa.string())
    # Three zeros after the point may be a German thousand, so only the likes of 2.0 and 2.00 pass as text.
    fraction = r"\.0+$" if pa.types.is_decimal(given.type) else r"[.,]00?$"
    digits = pc.replace_substring_regex(texts, fraction, "")
    refuse_first(pc.invert(pc.match_substring_regex(digits, r"^\d{1,19}$").fill_null(False)), place, NO_CAPACITY)
    numbers: np.ndarray = digits.cast(pa.uint64()).to_numpy()
    refuse_first(pa.array(numbers > INT64_MAX), place, NO_CAPACITY)
    return numbers.astype(np.int64)


def _without_exponent(text: str | None) -> str | None:
    """Write out a number such as 2E+00, as a spreadsheet may save it."""
    return f"{Decimal(text.replace(',', '.')).normalize():f}" if text and re.match(SCIENTIFIC, text) else text
