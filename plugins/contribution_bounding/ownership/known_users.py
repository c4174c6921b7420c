"""The list of everybody who may own a record. Any other owner is a missing one, so a misread id only costs a record."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from typing import Any, NamedTuple

import pyarrow as pa

from contribution_bounding.errors import BoundingError
from contribution_bounding.options import Options
from contribution_bounding.ownership.id_sets import NO_IDS

log = logging.getLogger(__name__)

NO_KNOWN_USERS = "known_users has no rows, so no record could be kept. Check its file or query."
HOW_TO_ADMIT = "`contribution-bounding inspect --write-unknown FILE` lists them. Add them to known_users or to aliases."


@dataclass(frozen=True)
class KnownUsers:
    """The keys on the list, before aliases, and with any repeats."""

    keys: pa.Array

    def __reduce__(self) -> tuple[Any, ...]:
        # The options travel to Spark's executors with each task, and millions of ids must not. They get a file.
        return KnownUsers, (NO_IDS.array,)


class UnknownOwners(NamedTuple):
    """How many owners are not on the list, and how many records have such an owner."""

    owners: int
    records: int

    def report(self, first_place: str, options: Options) -> None:
        """Warn of them, or refuse them if the options say so."""
        found = f"Owners who are not in known_users: {self.owners:,}, of {self.records:,} records"
        if options.on_missing_owner == "error":
            raise BoundingError(f"{found}. The first is in {first_place}. {HOW_TO_ADMIT}")
        log.warning("%s, which are left out. The first is in %s. %s", found, first_place, HOW_TO_ADMIT)


def list_known_users(options: Options, opted_out: pa.Array | None) -> pa.Array:
    """Return the users who count as known, with any repeats: those on the list, the exempt and the opted-out."""
    others = [keys for keys in (options.exempt and options.exempt.keys, opted_out) if keys is not None]
    keys = pa.concat_arrays([options.known_users.keys, *others]) if others else options.known_users.keys
    return keys if options.aliases is None else options.aliases.resolve(keys)
