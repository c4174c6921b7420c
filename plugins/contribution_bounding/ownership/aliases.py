"""Ids that somebody has declared to be the same user."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.errors import BoundingError
from contribution_bounding.options import IdRules
from contribution_bounding.ownership.id_sets import (
    NO_IDS,
    TEXT,
    IdSet,
    as_texts,
    find_rows,
    overlay,
    take_or_null,
)
from contribution_bounding.ownership.id_types import as_user_ids
from contribution_bounding.ownership.matching import user_keys
from contribution_bounding.runtime.threads import in_order
from contribution_bounding.tables.refusals import refuse_first
from contribution_bounding.tables.source import BATCH_ROWS, Source, number_batches

ALIAS_COLUMNS = ("alias", "user_id")
TWO_USERS = "an earlier row gives this alias another user. Give each alias one user."
CYCLE = "this alias leads into a cycle of aliases. Point all ids of the cycle at one of them."


@dataclass(frozen=True)
class Aliases:
    """A table that maps each alias straight to the key of its user."""

    keys: pa.Array  # distinct
    users: pa.Array
    # Not a `cached_property`, whose lock could not travel to Spark's executors.
    _digest: list[str] = field(default_factory=list, compare=False, repr=False)

    @classmethod
    def of_rows(cls, rows: pa.Table) -> Aliases:
        """Build the table from the columns `id` and `value`, leaving out each row without a value."""
        in_force = rows.drop_null()
        return cls(as_texts(in_force["id"]), as_texts(in_force["value"]))

    @property
    def rows(self) -> pa.Table:
        """The table with the columns `id` and `value`."""
        return pa.table({"id": self.keys, "value": self.users})

    @property
    def count(self) -> int:
        """How many aliases there are."""
        return len(self.keys)

    @property
    def vouched_for(self) -> pa.Array:
        """The ids that are given as aliases of themselves, and so are never reported as suspect."""
        return self.keys.filter(pc.equal(self.keys, self.users))

    @property
    def sha256(self) -> str:
        """A hash that identifies the table, whatever its row order: that of its sorted columns as JSON."""
        if not self._digest:
            order, digest = pc.sort_indices(self.keys), hashlib.sha256()
            for opening, column in ((b'{"alias": [', self.keys), (b'], "user": [', self.users)):
                digest.update(opening)
                for start in range(0, self.count, BATCH_ROWS):
                    digest.update(b", " if start else b"")
                    digest.update(_as_json_items(column.take(order[start : start + BATCH_ROWS])))
            digest.update(b"]}")
            self._digest.append(digest.hexdigest())
        return self._digest[0]

    def look_up(self, keys: pa.Array) -> pa.Array:
        """Return the user of each key that is an alias, and null for any other."""
        return take_or_null(self.users, find_rows(keys, self.keys))

    def resolve(self, keys: pa.Array) -> pa.Array:
        """Replace each key that is an alias by the key of its user, and leave the other keys as they are."""
        users = self.look_up(keys)
        return keys if users.null_count == len(keys) else pc.coalesce(users, keys)

    def all_ids_of(self, ids: IdSet) -> IdSet:
        """Return the users whom these ids stand for, under all their ids."""
        if not self.count:
            return ids
        users = IdSet.of(self.resolve(ids.array))
        return users | IdSet(self.keys.filter(pa.array(users.holds(self.users))))

    def without_chains(self) -> Aliases:
        """Return the table so that each alias points straight at its user."""
        return self if self.resolve(self.users).equals(self.users) else NO_ALIASES.joined_with(self.keys, self.users)

    def joined_with(self, aliases: pa.Array, users: pa.Array) -> Aliases:
        """Return the table with each of these aliases made one person with its user.

        They may form chains. Their order decides which of a person's ids names the user.
        """
        if not len(aliases):
            return self
        pairs = pa.table({"one": self.resolve(aliases), "other": self.resolve(users)})
        pairs = pairs.filter(pc.field("one") != pc.field("other"))
        merged = _merge_people(zip(pairs["one"].to_pylist(), pairs["other"].to_pylist(), strict=True))
        vouched_for = IdSet.of(aliases.filter(pc.equal(aliases, users))).array
        rows = overlay([Aliases(vouched_for, vouched_for).rows, self.rows, merged.rows])
        return Aliases(as_texts(rows["id"]), merged.resolve(as_texts(rows["value"])))


NO_ALIASES = Aliases(NO_IDS.array, NO_IDS.array)


def _as_json_items(texts: pa.Array) -> bytes:
    """Return what `json.dumps` writes between the brackets of a list. Arrow is faster where nothing is escaped."""
    whole = pc.binary_join(pa.LargeListArray.from_arrays([0, len(texts)], texts), pa.scalar('", "', TEXT))
    plain: bytes = whole[0].as_buffer().to_pybytes()
    if pc.ascii_is_printable(whole)[0].as_py() and b"\\" not in plain and plain.count(b'"') == 2 * (len(texts) - 1):
        return b'"' + plain + b'"'
    return json.dumps(texts.to_pylist())[1:-1].encode()


def _merge_people(pairs: Iterable[tuple[str, str]]) -> Aliases:
    """Return aliases under which both ids of each pair are one user."""
    parents: dict[str, str] = {}

    def find_user(key: str) -> str:
        while (parent := parents.get(key, key)) != key:
            parents[key] = parents.get(parent, parent)  # so that long chains are followed only once
            key = parent
        return key

    for alias, user in pairs:
        one, other = find_user(alias), find_user(user)
        if one != other:
            parents[one] = other
    keys = list(parents)
    return Aliases(pa.array(keys, TEXT), pa.array(list(map(find_user, keys)), TEXT))


def read_aliases(source: Source, rules: IdRules) -> Aliases:
    """Read a table of aliases and follow each chain to its end. Refuse a cycle, or an alias with two users."""
    keys, targets = (read_user_column(source, name, rules, "Aliases", ALIAS_COLUMNS) for name in ALIAS_COLUMNS)
    rows, first_row = np.arange(len(keys)), find_rows(keys, keys)
    refuse_first(pc.not_equal(targets, targets.take(first_row)), source.place, TWO_USERS)

    # Each row points at the row that has its user as an alias, or at itself. Every pass doubles the steps taken.
    following = find_rows(targets, keys)
    is_end = (following < 0) | (following == first_row)
    last = np.where(is_end, rows, following)
    for _ in range(len(keys).bit_length()):
        if is_end[last].all():
            break
        last = last[last]
    refuse_first(pa.array(~is_end[last], pa.bool_()), source.place, CYCLE)

    is_first = first_row == rows
    return Aliases(keys.filter(pa.array(is_first)), targets.take(last[is_first]))


def read_user_column(source: Source, name: str, rules: IdRules, title: str, columns: tuple[str, ...]) -> pa.Array:
    """Return the user keys of a column that must name exactly one user in each row."""
    if not source.schema.names:
        return pa.array([], pa.large_string())
    pieces = map_user_keys(lambda keys: keys, source, find_user_column(source, name, title, columns), rules)
    return as_texts(pa.chunked_array(list(pieces), TEXT))


def find_user_column(source: Source, name: str, title: str, columns: tuple[str, ...]) -> str:
    """Return the source's own spelling of one of the columns that a table of users must have."""
    noun = "columns" if len(columns) > 1 else "column"
    column = source.require(name, f"{title} need the {noun} {' and '.join(columns)}.")
    if repeated := next((each for each in columns if source.find(f"{each}.1")), None):
        raise BoundingError(f"{source.name} has several columns '{repeated}'. Keep one.")
    return column


def map_user_keys(
    work: Callable[[pa.Array], Any], source: Source, column: str, rules: IdRules, *, skips_empty: bool = False
) -> Iterator[Any]:
    """Apply `work` to each batch of a column's user keys, on all cores."""

    def read_keys(numbered: tuple[int, pa.RecordBatch]) -> Any:
        def place(row: int) -> str:
            return source.place(numbered[0] + row, column)

        keys = user_keys(as_user_ids(numbered[1].column(0), place), rules, place)
        if not skips_empty:
            refuse_first(keys.is_null(), place, "the user id is empty. Fill it in, or remove the row.")
        return work(keys.drop_null())

    return in_order(read_keys, number_batches(source.batches([column])))
