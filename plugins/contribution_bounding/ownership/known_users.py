"""The list of everybody who may own a record. Any other owner is a missing one, so a misread id only costs a record."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.errors import BoundingError
from contribution_bounding.options import IdRules, Options
from contribution_bounding.options.parsing import INT64_MAX
from contribution_bounding.ownership.aliases import find_user_column, map_user_keys
from contribution_bounding.ownership.capacities import Capacities
from contribution_bounding.ownership.id_sets import TEXT, IdSet, as_texts, index_rows
from contribution_bounding.tables.source import Source

log = logging.getLogger(__name__)

HOW_TO_ADMIT = "`contribution-bounding inspect --write-unknown FILE` lists them. Add them to known_users or to aliases."


class KnownUsers:
    """The list, before aliases. It may have many millions of ids, so it streams past the owners."""

    def __init__(self, source: Source, rules: IdRules) -> None:
        if not source.row_count:
            raise BoundingError("known_users has no rows, so no record could be kept. Check its file or query.")
        self._source, self._rules = source, rules
        self._column = find_user_column(source, "user_id", "Known users", ("user_id",))

    def read_keys(self) -> pa.Array:
        """Return all keys, with any repeats."""
        return as_texts(pa.chunked_array(list(self._map_keys(lambda keys: keys)), TEXT))

    def _map_keys(self, work: Callable[[pa.Array], Any]) -> Iterator[Any]:
        # A row without an id admits nobody, so it is harmless. Lists of staff have such rows.
        return map_user_keys(work, self._source, self._column, self._rules, skips_empty=True)

    def holds(self, keys: pa.Array) -> np.ndarray:
        """Flag those of these distinct keys that are on the list."""
        flags, kind = np.zeros(len(keys) + 1, np.bool_), self._source.schema.field(self._column).type
        if pa.types.is_signed_integer(kind) and not (ids := self._source.column(self._column)).null_count:
            listed, rows = np.sort(ids.to_numpy()), np.flatnonzero(_flag_whole_numbers(keys))  # far quicker than text
            numbers = keys.take(rows).cast(pa.int64()).to_numpy()
            by_size = np.argsort(numbers)  # so that the search stays in the processor's cache
            flags[rows[by_size]] = listed[np.searchsorted(listed[:-1], numbers[by_size])] == numbers[by_size]
        else:
            for rows in self._map_keys(index_rows(keys)):
                flags[rows] = True
        return flags[:-1]

    def __reduce__(self) -> tuple[Any, ...]:
        # The options travel to Spark's executors, which only ask whether there is a list. They get its keys as a file.
        return object, ()


def _flag_whole_numbers(keys: pa.Array) -> pa.Array:
    """Flag the keys that are the text of a number of 64 bits."""
    is_number = pc.match_substring_regex(keys, r"^(0|-?[1-9]\d{0,18})$")
    fits = pc.less_equal(pc.utf8_lpad(pc.utf8_ltrim(keys, "-"), 19, "0"), str(INT64_MAX))
    return pc.and_(is_number, fits)


class UnknownOwners(NamedTuple):
    """How many owners are not on the list, and how many records have such an owner."""

    owners: int
    records: int

    def report(self, first_place: str, options: Options) -> None:
        """Warn of them, or refuse them if the options say so."""
        found = f"Owners who are not in known_users: {self.owners:,}. Records with such an owner: {self.records:,}"
        if options.on_missing_owner == "error":
            raise BoundingError(f"{found}. The first is in {first_place}. {HOW_TO_ADMIT}")
        log.warning("%s, which are left out. The first is in %s. %s", found, first_place, HOW_TO_ADMIT)


def list_unlisted_known_users(options: Options, opted_out: pa.Array | None) -> IdSet:
    """Return the users who count as known without being on the list: by an alias, or as they are exempt or out."""
    others = IdSet.of(options.exempt.keys if options.exempt else (), () if opted_out is None else opted_out)
    if (aliases := options.aliases) is None:
        return others
    return IdSet.of(
        aliases.resolve(others.array), aliases.users.filter(pa.array(options.known_users.holds(aliases.keys)))
    )


def flag_unknown_users(keys: pa.Array, options: Options, per_user: Capacities | None) -> np.ndarray:
    """Flag those of these distinct users whom `known_users` does not admit."""
    others = list_unlisted_known_users(options, per_user and per_user.opted_out)
    flags: np.ndarray = ~(options.known_users.holds(keys) | others.holds(keys))
    return flags
