"""Ids that somebody has declared to be the same user."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.errors import BoundingError
from contribution_bounding.options import IdRules
from contribution_bounding.ownership.id_types import as_user_ids
from contribution_bounding.ownership.matching import user_keys
from contribution_bounding.tables.refusals import refuse_first
from contribution_bounding.tables.source import Source

ALIAS_COLUMNS = ("alias", "user_id")
TWO_USERS = "an earlier row gives this alias another user. Give each alias one user."
CYCLE = "this alias leads into a cycle of aliases. Point all ids of the cycle at one of them."


@dataclass(frozen=True)
class Aliases:
    """A table that maps each alias to the key of its user, with a digest of the table."""

    keys: pa.Array  # distinct
    users: pa.Array  # for each, the end of its chain
    sha256: str

    @classmethod
    def of(cls, users: Mapping[str, str]) -> Aliases:
        """Build the table from keys, each of which points straight at its user."""
        keys = sorted(users)
        columns = {"alias": keys, "user": [users[key] for key in keys]}
        digest = hashlib.sha256(json.dumps(columns).encode()).hexdigest()
        return cls(pa.array(keys, pa.large_string()), pa.array(columns["user"], pa.large_string()), digest)

    def resolve(self, keys: pa.Array) -> pa.Array:
        """Replace each key that is an alias by the key of its user, and leave the other keys as they are."""
        return pc.coalesce(self.users.take(pc.index_in(keys, self.keys)), keys)

    def pairs(self) -> Iterable[tuple[str, str]]:
        """Return each alias with its user."""
        return zip(self.keys.to_pylist(), self.users.to_pylist(), strict=True)

    @property
    def vouched_for(self) -> pa.Array:
        """The ids that are given as aliases of themselves, and so are never reported as suspect."""
        return self.keys.filter(pc.equal(self.keys, self.users))


def read_aliases(source: Source, rules: IdRules) -> Aliases:
    """Read a table of aliases and follow each chain to its end. Refuse a cycle, or an alias with two users."""
    keys, targets = (read_user_column(source, name, rules, "Aliases", ALIAS_COLUMNS) for name in ALIAS_COLUMNS)
    first_row = pc.index_in(keys, keys).to_numpy()
    refuse_first(pc.not_equal(targets, targets.take(first_row)), source.place, TWO_USERS)

    # Each row points at the row that has its user as an alias, or at itself. Every pass doubles the steps taken.
    rows = np.arange(len(keys))
    following = pc.index_in(targets, keys).fill_null(-1).to_numpy()
    is_end = (following < 0) | (following == first_row)
    last = np.where(is_end, rows, following)
    for _ in range(len(keys).bit_length()):
        last = last[last]
    refuse_first(pa.array(~is_end[last], pa.bool_()), source.place, CYCLE)

    return Aliases.of(dict(zip(keys.to_pylist(), targets.take(last).to_pylist(), strict=True)))


def read_user_column(source: Source, name: str, rules: IdRules, title: str, columns: tuple[str, ...]) -> pa.Array:
    """Return the user keys of a column that must name exactly one user in each row."""
    if not source.schema.names:
        return pa.array([], pa.large_string())
    noun = "columns" if len(columns) > 1 else "column"
    column = source.require(name, f"{title} need the {noun} {' and '.join(columns)}.")
    if repeated := next((each for each in columns if source.find(f"{each}.1")), None):
        raise BoundingError(f"{source.name} has several columns '{repeated}'. Keep one.")

    def place(row: int) -> str:
        return source.place(row, column)

    keys = user_keys(as_user_ids(source.column(column).combine_chunks(), place), rules, place)
    refuse_first(keys.is_null(), place, "the user id is empty. Fill it in, or remove the row.")
    return keys
