"""Open records, their link table and their capacities, from whatever a caller hands over."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Set
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa

from contribution_bounding.errors import BoundingError
from contribution_bounding.options import Options
from contribution_bounding.ownership.aliases import ALIAS_COLUMNS, Aliases, read_aliases, read_user_column
from contribution_bounding.ownership.capacities import (
    Capacities,
    open_capacities,
)
from contribution_bounding.ownership.exemptions import Exempt
from contribution_bounding.ownership.given_tables import as_source, open_lookup_table
from contribution_bounding.ownership.known_users import KnownUsers
from contribution_bounding.ownership.owner_columns import LINK_OWNER_COLUMNS
from contribution_bounding.tables.conversion import to_arrow
from contribution_bounding.tables.reading import Reading
from contribution_bounding.tables.source import Source

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Inputs:
    """The opened inputs of a run on the local engine: records, and any link table, capacities and withdrawn ids."""

    records: Source
    ownership: Source | None = None
    capacities: Capacities | None = None
    withdrawn_ids: pa.Array | None = None  # the ids of records that were withdrawn by request

    @classmethod
    def open(cls, records: Any, ownership: Any, capacities: Any, options: Options) -> Inputs:
        """Open the records and the link table, and read the capacities."""
        require_ownership(ownership, options)
        per_user = open_capacities(capacities, options)
        source = open_records(records, options)
        if options.on_duplicate == "first":
            from contribution_bounding.ownership.duplicates import without_duplicates  # it loads the compiler

            source = without_duplicates(source, options, has_link_table=ownership is not None)
        return cls(source, open_ownership(ownership, options), per_user)


def require_ownership(ownership: Any, options: Options) -> None:
    """Refuse the order `preference` without a link table, which is where the ranks come from."""
    if options.order == "preference" and ownership is None:
        raise BoundingError("order 'preference' needs ownership: a table of record id, owner and rank.")


def load_id_tables(options: Options) -> Options:
    """Return the options with their aliases, exempt owners and known users read. Every step does this first."""
    aliases, exempt, known_users = options.aliases, options.exempt, options.known_users
    if aliases is not None and not isinstance(aliases, Aliases):
        source = open_lookup_table("aliases", aliases, ALIAS_COLUMNS, options)
        if not source.row_count and not isinstance(aliases, Mapping):
            log.warning("The aliases have no rows. If you expected some, check their file or query.")
        aliases = read_aliases(source, options.id_rules)
    if exempt is not None and not isinstance(exempt, Exempt):
        source = _open_user_list("exempt", exempt, options)
        exempt = Exempt.of(read_user_column(source, "user_id", options.id_rules, "Exempt owners", ("user_id",)))
    if options.uses_known_users and not isinstance(known_users, KnownUsers):
        known_users = KnownUsers(_open_user_list("known_users", known_users, options), options.id_rules)
    return replace(options, aliases=aliases, exempt=exempt, known_users=known_users)


def _open_user_list(option: str, given: Any, options: Options) -> Source:
    if isinstance(given, Mapping):
        raise BoundingError(f"{option} is a mapping. Give a list of user ids, or a table with the column user_id.")
    is_list = isinstance(given, list | tuple | Set) or getattr(given, "ndim", None) == 1  # as a column of pandas is
    rows = pa.table({"user_id": to_arrow(list(given))}) if is_list else given
    return open_lookup_table(option, rows, ("user_id",), options)


def open_records(records: Any, options: Options) -> Source:
    """Open the records as a source, with the reading settings in the options, such as the encoding."""
    return as_source("records", records, Reading.of_records(options))


def links_reading(options: Options) -> Reading:
    """Return the settings with which a link table is read."""
    return Reading((*options.columns, *LINK_OWNER_COLUMNS), options.encoding, is_lookup_table=True)


def open_ownership(ownership: Any, options: Options) -> Source | None:
    """Open the link table as a source, or return None if there is none."""
    if ownership is None:
        return None
    return as_source("ownership", ownership, links_reading(options))
