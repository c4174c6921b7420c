"""Open records, their link table and their capacities, from whatever a caller hands over."""

from __future__ import annotations

import logging
import os
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa

from contribution_bounding.core.storage import Location, locate
from contribution_bounding.errors import BoundingError
from contribution_bounding.options import Options
from contribution_bounding.ownership.aliases import ALIAS_COLUMNS, Aliases, read_aliases, read_user_column
from contribution_bounding.ownership.capacities import CAPACITY_COLUMNS, NO_ROWS, Capacities, read_capacities
from contribution_bounding.ownership.exemptions import EXEMPT_COLUMNS, Exempt
from contribution_bounding.ownership.owner_columns import LINK_OWNER_COLUMNS
from contribution_bounding.tables.conversion import plain_batches, to_arrow
from contribution_bounding.tables.files import open_files
from contribution_bounding.tables.frames import frame_to_table, is_pandas_frame, is_polars_frame
from contribution_bounding.tables.reading import Reading
from contribution_bounding.tables.source import Source, Spool
from contribution_bounding.tables.sql.query import Query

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
    """Return the options with their aliases and exempt owners read. Every step does this first."""
    aliases, exempt = options.aliases, options.exempt
    if aliases is not None and not isinstance(aliases, Aliases):
        source = open_lookup_table("aliases", aliases, ALIAS_COLUMNS, options)
        if not source.row_count and not isinstance(aliases, Mapping):
            log.warning("The aliases have no rows. If you expected some, check their file or query.")
        aliases = read_aliases(source, options.id_rules)
    if exempt is not None and not isinstance(exempt, Exempt):
        if isinstance(exempt, Mapping):
            raise BoundingError("exempt is a mapping. Give a list of user ids, or a table with the column user_id.")
        rows = pa.table({"user_id": to_arrow(list(exempt))}) if isinstance(exempt, list | tuple | Set) else exempt
        source = open_lookup_table("exempt", rows, EXEMPT_COLUMNS, options)
        exempt = Exempt.of(read_user_column(source, "user_id", options.id_rules, "Exempt owners", EXEMPT_COLUMNS))
    return replace(options, aliases=aliases, exempt=exempt)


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


def open_lookup_table(role: str, value: Any, columns: Sequence[str], options: Options) -> Source:
    """Open a table of which every row matters, such as the capacities. A mapping gives its two columns."""
    if isinstance(value, Mapping):
        value = pa.table([to_arrow(list(value)), to_arrow(list(value.values()))], names=list(columns))
    return as_source(role, value, Reading(tuple(columns), options.encoding, is_lookup_table=True))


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


def as_source(role: str, value: Any, reading: Reading) -> Source:
    """Wrap a path, query, DataFrame, or Arrow table or stream as a `Source`. `role` names it in errors."""
    if isinstance(value, Source):
        return value
    if isinstance(value, Query):
        return value.source()
    if isinstance(value, str | os.PathLike | Location):
        return open_files(locate(value), reading)
    if is_pandas_frame(value):
        needed = None if reading.is_lookup_table else [*reading.expected, *reading.optional_columns]
        return Source.from_table(role, frame_to_table(value, needed))
    if isinstance(value, pa.Table | pa.RecordBatch) or is_polars_frame(value):
        return Source.from_table(role, pa.table(value))
    if hasattr(value, "__arrow_c_stream__"):  # which can be read only once
        stream = pa.RecordBatchReader.from_stream(value)
        return Source(role, Spool().add(role, plain_batches(stream.schema, stream), names_are_safe=True))
    raise BoundingError(f"{role} must be a pandas or Polars DataFrame, an Arrow table or stream, or a path.")
