"""Count again from the written file. This shares readers with the engine, and no counting code.

One of those readers says which owners, times and groups an update gives the published records.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from msgspec.structs import replace

from contribution_bounding.checks.ledger_changes import follow_earlier_records, list_new_rows
from contribution_bounding.checks.pairs import Pairs
from contribution_bounding.checks.unread_opt_outs import search_cells
from contribution_bounding.options import Options
from contribution_bounding.ownership.capacities import Capacities
from contribution_bounding.ownership.corrections import Corrections, read_corrections
from contribution_bounding.ownership.groups import MOST_COMPARED, find_group_form_warnings, read_groups
from contribution_bounding.ownership.id_hashes import hash_graph
from contribution_bounding.ownership.id_sets import find_rows, take_or
from contribution_bounding.ownership.links import Links, read_links
from contribution_bounding.ownership.matching import current_keys
from contribution_bounding.ownership.opening import Inputs
from contribution_bounding.ownership.record_columns import find_id_column, positions_in, read_record_ids
from contribution_bounding.ownership.released import Ledger, Upkeep
from contribution_bounding.ownership.suspects import find_suspect_ids
from contribution_bounding.publishing.ledger import AppendHistory
from contribution_bounding.publishing.ledger_rows import (
    PLAIN_ROW,
)
from contribution_bounding.results.steps import Figures
from contribution_bounding.tables.source import Source
from contribution_bounding.tables.time_column import NO_TIME, read_times


@dataclass(frozen=True)
class Recount:
    """Columns of anonymous numbers for the suite, by user and by record, and the figures for a manifest."""

    users: dict[str, np.ndarray]
    records: dict[str, np.ndarray]
    figures: Figures
    ledger_rows: Iterator[pa.RecordBatch] | None = None
    ledger_schema: pa.Schema = field(default_factory=lambda: PLAIN_ROW)

    def frames(self) -> tuple[Any, Any]:
        """Return the columns by user and the columns by record as two pandas DataFrames, with flags as 0 or 1."""
        import pandas

        records = {name: cells.view(np.int8) if cells.dtype == bool else cells for name, cells in self.records.items()}
        return pandas.DataFrame(self.users, copy=False), pandas.DataFrame(records, copy=False)


@dataclass(frozen=True)
class _Earlier:
    """What the ledger says of the records that were released before."""

    ledger: Ledger  # as this run's extract corrects it
    corrections: Corrections | None
    charged: Ledger  # what counted against each user before this version
    upkeep: Upkeep


@dataclass(frozen=True)
class _Rows:
    """The rows of the version, and who owns them."""

    ids: pa.ChunkedArray
    in_ledger: np.ndarray  # each row's place there, or -1
    released: Pairs  # the owners that the ledger has
    pairs: Pairs  # a record's owners are all that it ever had, whoever its row or the link table names today
    is_added: np.ndarray  # for each pair: this version charges it
    lacks_owner: np.ndarray  # of the new rows
    links: Links | None  # as the cells or the link table name them; None if only the ledger was read

    @property
    def is_new(self) -> np.ndarray:
        """Flags for the rows that were not released before."""
        return self.in_ledger < 0


def recount(
    inputs: Inputs,
    options: Options,
    extract: Source | None,
    history: AppendHistory | None,
    *,
    lists_rows: bool = False,
    published_as: int | None = None,
) -> Recount:
    """Count each user's records in the bounded output, and compare it with the extract and the history, if given.

    `lists_rows` asks for the ledger rows of the version even if it has no history. `published_as` is the number of a
    version that its history holds already.
    """
    earlier = _read_earlier(history, extract, inputs.ownership, options) if history else None
    reads_owners = not (history and history.has_link_table and inputs.ownership is None)
    rows = _read_rows(inputs, options, earlier, extract is not None, reads_owners)
    times, groups = _read_times(inputs.records, options, rows, earlier), read_groups(inputs.records, options)

    records = _flag_records(rows, inputs.ownership, options, extract)
    if options.uses_known_users:
        is_tested = rows.is_added
        if earlier and published_as:
            came_with_it = take_or(earlier.ledger.released_in == published_as, rows.in_ledger, default=False)
            is_tested = is_tested | came_with_it[rows.pairs.rows]
        records["owners_listed"] = _flag_listed(rows, is_tested, options)
    if earlier and times is not None and earlier.upkeep.expired_before is not None:
        records["not_expired"] = ~earlier.upkeep.flag_expired(times) & (times != NO_TIME)
    users = _count_by_user(rows, options, inputs.capacities, groups, earlier)
    is_protected = _flag_protected(rows.pairs.keys, options, inputs.capacities)
    figures = _sum_up(rows, users["records"], is_protected, inputs, options)
    if rows.links is not None:
        figures = search_cells(
            replace(figures, cell_warnings=rows.links.cell_warnings), inputs, rows.ids, options, extract
        )
    if earlier and groups is not None:
        figures = replace(figures, doubts=_compare_groups(earlier.ledger.groups, groups.filter(pa.array(rows.is_new))))
    users = {name: column[is_protected] for name, column in users.items()}

    if history is None and not lists_rows:
        return Recount(users, records, figures)
    as_written = _read_owners_as_written(rows, inputs, options)
    new_rows = list_new_rows(rows.ids, as_written, rows.lacks_owner, rows.is_new, groups, times)
    if history is None or earlier is None:
        return Recount(users, records, figures, new_rows)
    changes = follow_earlier_records(figures, history, earlier.ledger, earlier.corrections, rows.in_ledger)
    records["not_withdrawn"] = changes.may_be_held
    all_rows = itertools.chain(new_rows, changes.rows.to_batches())
    return Recount(users, records, changes.figures, all_rows, changes.rows.schema)


def _read_earlier(
    history: AppendHistory, extract: Source | None, ownership: Source | None, options: Options
) -> _Earlier:
    upkeep, corrections = history.upkeep, None
    ledger = charged = history.read_ledger(options)
    if upkeep.updates:
        assert extract is not None
        corrections = read_corrections(extract, ownership, ledger, options)
        ledger, charged = corrections.ledger, corrections.earlier
    still_counts = ~upkeep.flag_expired(charged.times) | charged.withdrawn
    return _Earlier(ledger, corrections, charged.charging_only(still_counts), upkeep)


def _read_rows(
    inputs: Inputs, options: Options, earlier: _Earlier | None, is_compared: bool, reads_owners: bool
) -> _Rows:
    bounded = inputs.records
    needed_for = "an ownership table" if inputs.ownership else None
    if is_compared or earlier:
        needed_for = "a comparison"
    ids = read_record_ids(bounded, find_id_column(bounded, options.id_column, needed_for=needed_for))
    in_ledger, released = np.full(len(ids), -1, np.int32), Pairs.none()
    if earlier:
        in_ledger = positions_in(ids, earlier.ledger.ids)
        released = _released(earlier.ledger, in_ledger)

    links, pairs, lacks_owner = None, Pairs.none(), in_ledger < 0
    if reads_owners:
        links = read_links(bounded, inputs.ownership, ids, options)
        pairs, lacks_owner = Pairs.of(links.records, links.users, links.keys), lacks_owner & links.owner_missing
    pairs = pairs.plus(released)
    is_added = (in_ledger < 0)[pairs.rows]
    if earlier and earlier.corrections:
        is_added = ~np.isin(pairs.codes, _released(earlier.corrections.earlier, in_ledger).under(pairs.keys).codes)
    return _Rows(ids, in_ledger, released, pairs, is_added, lacks_owner, links)


def _read_times(bounded: Source, options: Options, rows: _Rows, earlier: _Earlier | None) -> np.ndarray | None:
    """Return each row's time, if records may leave by it. The ledger's time counts for one that it has."""
    if earlier is None or not earlier.upkeep.needs_times:
        return None
    own_times = read_times(bounded, str(options.time_column), allow_missing=True)
    return np.where(rows.is_new, own_times, take_or(earlier.ledger.times, rows.in_ledger, default=NO_TIME))


def _flag_records(
    rows: _Rows, ownership: Source | None, options: Options, extract: Source | None
) -> dict[str, np.ndarray]:
    records = {"id_number": _id_numbers(rows.ids)}
    if options.on_missing_owner != "keep":
        records["owners_known"] = ~rows.lacks_owner
    if extract is not None:
        extracted, found = _extracted(extract, ownership, options, rows.ids, rows.is_new)
        records["in_extract"] = found | ~rows.is_new
        agrees = rows.pairs.agree_with(extracted.plus(rows.released), len(rows.ids))
        records["same_owners"] = agrees | ~records["in_extract"]
    return records


def _flag_listed(rows: _Rows, is_tested: np.ndarray, options: Options) -> np.ndarray:
    """Flag the rows in which each owner whose pair `is_tested` is a known user, or exempt."""
    pairs, is_listed = rows.pairs, np.zeros(len(rows.pairs.keys) + 1, np.bool_)
    for keys in (options.known_users.read_keys(), *([options.exempt.keys] if options.exempt else [])):
        is_listed[find_rows(options.aliases.resolve(keys) if options.aliases else keys, pairs.keys)] = True
    flags = np.ones(len(rows.ids), np.bool_)
    flags[pairs.rows[is_tested & ~is_listed[pairs.users]]] = False
    return flags


def _count_by_user(
    rows: _Rows, options: Options, capacities: Capacities | None, groups: pa.Array | None, earlier: _Earlier | None
) -> dict[str, np.ndarray]:
    pairs, charged = rows.pairs, earlier.charged if earlier else None
    users = {"capacity": _capacities(pairs.keys, options.capacity, capacities), "records": pairs.per_user()}
    if groups is not None and options.group_capacity:
        users["group_capacity"] = np.full(len(pairs.keys), options.group_capacity, np.int64)
        users["group_records"] = _most_in_one_group(pairs, rows.is_added, groups, rows.in_ledger, charged)
    if charged is not None:
        users["lifetime_records"] = _count_for_lifetime(pairs, rows.is_added, charged)
    return users


def _sum_up(rows: _Rows, counts: np.ndarray, is_protected: np.ndarray, inputs: Inputs, options: Options) -> Figures:
    """Return the figures of the version, given each user's count of records."""
    pairs, record_count = rows.pairs, len(rows.ids)

    def first_place(users: np.ndarray) -> str:
        return inputs.records.place(int(pairs.rows[np.isin(pairs.users, users).argmax()]))

    suspects = find_suspect_ids(pairs.keys, counts, options, inputs.capacities).describe(first_place)
    protected_rows = pairs.rows if is_protected.all() else pairs.rows[is_protected[pairs.users]]
    return Figures(
        suspect_ids=sum(item.count for item in suspects),
        suspects=suspects,
        records=record_count,
        graph_hash=str(hash_graph(rows.ids, pairs.codes, pairs.keys)),
        users=int(is_protected.sum()),
        exempt_owners=int((~is_protected).sum()),
        records_without_protected_owner=int((np.bincount(protected_rows, minlength=record_count) == 0).sum()),
        max_contribution=int(counts[is_protected].max(initial=0)),
        records_added=int(rows.is_new.sum()),
        records_missing_owner=int(rows.lacks_owner.sum()),
    )


def _compare_groups(earlier: pa.Array, new: pa.Array) -> tuple[str, ...]:
    earlier_names, new_names = (side.drop_null().unique().sort()[:MOST_COMPARED].to_pylist() for side in (earlier, new))
    return find_group_form_warnings(earlier_names, new_names)


def _read_owners_as_written(rows: _Rows, inputs: Inputs, options: Options) -> Pairs:
    """Return the owners without aliases, as the ledger stores them so that an alias can be corrected."""
    has_met_no_alias = options.aliases is None or (rows.links is not None and rows.links.are_as_written)
    if has_met_no_alias or not rows.is_new.any():
        return rows.pairs
    links = read_links(inputs.records, inputs.ownership, rows.ids, dataclasses.replace(options, aliases=None))
    return Pairs.of(links.records, links.users, links.keys)


def _id_numbers(ids: pa.ChunkedArray) -> np.ndarray:
    """Return numbers that repeat just as the ids do, in any order.

    Sorting integers is far faster than looking each up.
    """
    if ids.type != pa.int64():
        return positions_in(ids, ids)
    ordered = np.sort(ids.to_numpy())
    return np.append(False, ordered[1:] != ordered[:-1])[: len(ids)].cumsum(dtype=np.int32)


def _capacities(keys: pa.Array, default: int, capacities: Capacities | None) -> np.ndarray:
    limits = np.full(len(keys), default, np.int64)
    if capacities is not None:
        users = find_rows(capacities.keys, keys)
        limits[users[users >= 0]] = capacities.values[users >= 0]
    return limits


def _flag_protected(keys: pa.Array, options: Options, capacities: Capacities | None) -> np.ndarray:
    """Flag the users whom a cap must hold: those who are not exempt, and those who have opted out all the same."""
    if options.exempt is None:
        return np.ones(len(keys), np.bool_)
    is_exempt = np.array(pc.is_in(keys, current_keys(options.exempt.keys, options)), np.bool_)
    flags: np.ndarray = ~is_exempt | (_capacities(keys, 1, capacities) == 0)
    return flags


def _most_in_one_group(
    pairs: Pairs, is_added: np.ndarray, groups: pa.Array, in_ledger: np.ndarray, ledger: Ledger | None
) -> np.ndarray:
    """Return each user's largest number of records in one group.

    Where the version adds to a user's group, all that was ever released in that group counts.
    """
    is_new = in_ledger < 0
    entries = {"user": pairs.users, "held": np.ones(len(pairs.codes), np.int8), "new": is_added.view(np.int8)}
    if ledger is not None and len(ledger.ids):  # an earlier record stays in the group that it was released in
        groups = pc.if_else(is_new, groups, ledger.groups.take(np.maximum(in_ledger, 0)).fill_null(""))
    table = pa.table(entries | {"group": groups.take(pairs.rows), "ever": entries["new"]})
    if ledger is not None:
        users = pc.index_in(ledger.keys, pairs.keys).cast(pa.int64()).take(ledger.users)
        ones = np.ones(len(users), np.int8)
        earlier = pa.table(
            [users, 0 * ones, 0 * ones, ledger.groups.take(ledger.entry_records()), ones], table.schema.names
        )
        table = pa.concat_tables([table, earlier.drop_null()])
    sums = table.group_by(["user", "group"]).aggregate([(name, "sum") for name in ("held", "new", "ever")])
    counts = pc.if_else(pc.greater(sums["new_sum"], 0), sums["ever_sum"], sums["held_sum"])
    most = np.zeros(len(pairs.keys), np.int64)
    np.maximum.at(most, sums["user"].to_numpy(), counts.to_numpy())
    return most


def _extracted(
    extract: Source, ownership: Source | None, options: Options, ids: pa.ChunkedArray, wanted: np.ndarray
) -> tuple[Pairs, np.ndarray]:
    """Return the owners that the extract gives the wanted rows, and a flag for each row that the extract has."""
    extract_ids = read_record_ids(extract, find_id_column(extract, options.id_column))
    rows = positions_in(extract_ids, ids)
    links = read_links(extract, ownership, extract_ids, options, np.append(wanted, False)[rows])
    found = np.zeros(len(ids) + 1, np.bool_)
    found[rows] = True
    return Pairs.of(rows.repeat(links.counts), links.users, links.keys), found[:-1]


def _released(ledger: Ledger, in_ledger: np.ndarray) -> Pairs:
    """Return the owners that the ledger records for the rows that were released before."""
    row_of = np.full(len(ledger.ids) + 1, -1)
    row_of[in_ledger] = np.arange(len(in_ledger))
    rows = row_of[ledger.entry_records()]
    return Pairs.of(rows[rows >= 0], ledger.users[rows >= 0], ledger.keys)


def _count_for_lifetime(pairs: Pairs, is_added: np.ndarray, ledger: Ledger) -> np.ndarray:
    """Return how many records count against each user, or 0 for a user to whom this version adds none."""
    added = pairs.per_user(is_added)
    ever = np.bincount(ledger.users, minlength=len(ledger.keys) + 1)
    spent = ever[pc.index_in(pairs.keys, ledger.keys).fill_null(len(ledger.keys)).to_numpy()]
    # A user may be over a lowered capacity for good; what matters is that nothing new of theirs gets out.
    return np.where(added > 0, spent + added, 0)
