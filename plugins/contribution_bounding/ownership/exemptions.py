"""Owners who get no cap and no guarantee, such as mailing lists and bots."""

from __future__ import annotations

import hashlib
import json
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.options import Options
from contribution_bounding.ownership.capacities import Capacities


@dataclass(frozen=True)
class Exempt:
    """The keys of the exempt owners as they were given, with a digest of the list."""

    keys: pa.Array  # distinct
    sha256: str

    @classmethod
    def of(cls, keys: pa.Array) -> Exempt:
        """Build the list from keys, in any order and with any repeats."""
        distinct = keys.unique().sort()
        return cls(distinct, hashlib.sha256(json.dumps(distinct.to_pylist()).encode()).hexdigest())


def find_exempt_users(options: Options, per_user: Capacities | None) -> pa.Array:
    """Return the users who are exempt, under any of their ids. An opt-out beats an exemption."""
    if options.exempt is None:
        return pa.array([], pa.large_string())
    users = options.exempt.keys if options.aliases is None else options.aliases.resolve(options.exempt.keys).unique()
    return users if per_user is None else users.filter(pc.invert(pc.is_in(users, per_user.opted_out)))
