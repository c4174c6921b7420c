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
from contribution_bounding.ownership.corrections import read_corrections
from contribution_bounding.ownership.groups import MOST_COMPARED, find_group_form_warnings, read_groups
from contribution_bounding.ownership.links import read_links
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


def recount(
    inputs: Inputs, options: Options, extract: Source | None, history: AppendHistory | None, *, lists_rows: bool = False
) -> Recount:
    """Count each user's records in the bounded output, and compare it with the extract and the history, if given.

    `lists_rows` asks for the ledger rows of the version even if it has no history.
    """
    bounded, ownership, stored = inputs.records, inputs.ownership, history.read_ledger(options) if history else None
    upkeep, corrections = history.upkeep if history else Upkeep(), None
    if upkeep.updates:
        assert extract is not None
        assert stored is not None
        corrections = read_corrections(extract, ownership, stored, options)
    ledger = corrections.ledger if corrections else stored
    count = bounded.row_count
    needs_ids = "a comparison" if extract or ledger else "an ownership table" if ownership else None
    ids = read_record_ids(bounded, find_id_column(bounded, options.id_column, needed_for=needs_ids))
    records = {"id_number": _id_numbers(ids)}

    in_ledger = np.full(count, -1, np.int32) if ledger is None else positions_in(ids, ledger.ids)
    is_new = in_ledger < 0
    earlier = Pairs.none() if ledger is None else _released(ledger, in_ledger)
    if history is not None and history.has_link_table and ownership is None:
        pairs, missing, cell_warnings = Pairs.none(), is_new, None
    else:
        pairs, missing, cell_warnings = _owners(bounded, ownership, ids, options)
    # A record's owners are all that it ever had, whoever its row or the link table names today.
    pairs = pairs.plus(earlier)
    is_added = is_new[pairs.rows]  # for each pair: this version charges it
    if corrections is not None:
        is_added = ~np.isin(pairs.codes, _released(corrections.earlier, in_ledger).under(pairs.keys).codes)
    charged = corrections.earlier if corrections else stored
    if charged is not None:
        charged = charged.charging_only(~upkeep.flag_expired(charged.times) | charged.withdrawn)
    missing = missing & is_new
    if options.on_missing_owner != "keep":
        records["owners_known"] = ~missing

    if extract is not None:
        extracted, found = _extracted(extract, ownership, options, ids, is_new)
        records["in_extract"] = found | ~is_new
        records["same_owners"] = pairs.agree_with(extracted.plus(earlier), count) | ~records["in_extract"]

    times = None
    if ledger is not None and upkeep.needs_times:
        times = read_times(bounded, str(options.time_column), allow_missing=True)
        times = np.where(is_new, times, np.append(ledger.times, NO_TIME)[in_ledger])
        if upkeep.expired_before is not None:
            records["not_expired"] = ~upkeep.flag_expired(times) & (times != NO_TIME)

    users = {"capacity": _capacities(pairs.keys, options.capacity, inputs.capacities), "records": pairs.per_user()}
    groups = read_groups(bounded, options)
    if groups is not None and options.group_capacity:
        users["group_capacity"] = np.full(len(pairs.keys), options.group_capacity, np.int64)
        users["group_records"] = _most_in_one_group(pairs, is_added, groups, in_ledger, charged)
    doubts = find_suspect_ids(pairs.keys, users["records"], options, inputs.capacities)
    is_protected = _flag_protected(pairs.keys, options, inputs.capacities)
    protected_rows = pairs.rows if is_protected.all() else pairs.rows[is_protected[pairs.users]]
    suspects = doubts.describe(lambda some: bounded.place(int(pairs.rows[np.isin(pairs.users, some).argmax()])))
    figures = Figures(
        suspect_ids=sum(item.count for item in suspects),
        suspects=suspects,
        records=count,
        users=int(is_protected.sum()),
        exempt_owners=int((~is_protected).sum()),
        records_without_protected_owner=int((np.bincount(protected_rows, minlength=count) == 0).sum()),
        max_contribution=int(users["records"][is_protected].max(initial=0)),
        records_added=int(is_new.sum()),
        records_missing_owner=int(missing.sum()),
    )
    if cell_warnings is not None:  # the owners were read from cells, and not from the ledger
        figures = search_cells(replace(figures, cell_warnings=cell_warnings), inputs, ids, options, extract)
    if ledger is not None and groups is not None:
        new_groups = groups.filter(pa.array(is_new))
        sides = (side.drop_null().unique().sort()[:MOST_COMPARED] for side in (ledger.groups, new_groups))
        figures = replace(figures, doubts=find_group_form_warnings(*(side.to_pylist() for side in sides)))
    if charged is not None:
        users["lifetime_records"] = _count_for_lifetime(pairs, is_added, charged)
    result = Recount({name: column[is_protected] for name, column in users.items()}, records, figures)
    if ledger is None and not lists_rows:
        return result
    as_written = pairs
    if options.aliases is not None and is_new.any():
        as_written, *_ = _owners(bounded, ownership, ids, dataclasses.replace(options, aliases=None))
    rows = list_new_rows(ids, as_written, missing, is_new, groups, times)
    if ledger is None or history is None:
        return dataclasses.replace(result, ledger_rows=rows)
    changes = follow_earlier_records(figures, history, ledger, corrections, in_ledger)
    records |= {"not_withdrawn": changes.may_be_held}
    return Recount(
        result.users, records, changes.figures, itertools.chain(rows, changes.rows.to_batches()), changes.rows.schema
    )


def _id_numbers(ids: pa.ChunkedArray) -> np.ndarray:
    """Return numbers that repeat just as the ids do, in any order.

    Sorting integers is far faster than looking each up.
    """
    if ids.type != pa.int64():
        return positions_in(ids, ids)
    ordered = np.sort(ids.to_numpy())
    return np.append(False, ordered[1:] != ordered[:-1])[: len(ids)].cumsum(dtype=np.int32)


def _owners(
    source: Source, ownership: Source | None, ids: pa.ChunkedArray, options: Options
) -> tuple[Pairs, np.ndarray, tuple[str, ...]]:
    links = read_links(source, ownership, ids, options)
    return Pairs.of(links.records, links.users, links.keys), links.owner_missing, links.cell_warnings


def _capacities(keys: pa.Array, default: int, capacities: Capacities | None) -> np.ndarray:
    limits = np.full(len(keys), default, np.int64)
    if capacities is not None:
        users = pc.index_in(capacities.keys, keys)
        limits[users.drop_null().to_numpy()] = capacities.values[np.array(users.is_valid())]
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
