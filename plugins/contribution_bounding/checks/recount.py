"""Count again from the written file. This shares readers with the engine, and no counting code."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.checks.pairs import Pairs
from contribution_bounding.data.capacities import Capacities
from contribution_bounding.data.ownership import read_links
from contribution_bounding.data.records import find_id_column, positions_in, read_record_ids
from contribution_bounding.data.source import Source
from contribution_bounding.options import Options
from contribution_bounding.publishing.ledger import LEDGER_SCHEMA, Ledger


@dataclass
class Recount:
    """Columns of anonymous numbers for the suite, by user and by record, and the figures for a manifest."""

    users: dict[str, np.ndarray]
    records: dict[str, np.ndarray]
    figures: dict[str, Any]
    ledger_rows: pa.Table | None = None


def recount(
    bounded: Source,
    options: Options,
    ownership: Source | None = None,
    capacities: Capacities | None = None,
    extract: Source | None = None,
    ledger: Ledger | None = None,
) -> Recount:
    count = bounded.row_count
    needs_ids = "a comparison" if extract or ledger else "an ownership table" if ownership else None
    ids = read_record_ids(bounded, find_id_column(bounded, options.id_column, needed_for=needs_ids))
    records = {"id_number": positions_in(ids, ids)}

    in_ledger = np.full(count, -1, np.int32) if ledger is None else positions_in(ids, ledger.ids)
    is_new = in_ledger < 0
    earlier = Pairs.none() if ledger is None else _released(ledger, in_ledger)
    if ledger is not None and ledger.head is not None and ledger.head["link_table"]:
        # A link table need not list the records of earlier runs any more, but an owner that it adds to one counts.
        pairs, missing = _owners(bounded, ownership, ids, options) if ownership else (Pairs.none(), is_new)
        pairs = pairs.plus(earlier)
    else:
        pairs, missing = _owners(bounded, ownership, ids, options)
    missing = missing & is_new
    if options.on_missing_owner != "keep":
        records["owners_known"] = ~missing

    if extract is not None:
        extracted, found = _extracted(extract, ownership, options, ids, is_new)
        records["in_extract"] = found | ~is_new
        records["same_owners"] = pairs.agree_with(extracted.plus(earlier), count) | ~records["in_extract"]

    users = {"capacity": _capacities(pairs.keys, options.capacity, capacities), "records": pairs.per_user()}
    figures = {
        "records": count,
        "users": len(pairs.keys),
        "max_contribution": int(users["records"].max(initial=0)),
        "records_added": int(is_new.sum()),
        "records_missing_owner": int(missing.sum()),
        "records_withdrawn": 0,
        "withdrawn_since_version": None,
    }
    result = Recount(users, records, figures)
    if ledger is not None:
        _add_history(result, ledger, in_ledger, pairs, ids, missing)
    return result


def _owners(
    source: Source, ownership: Source | None, ids: pa.ChunkedArray, options: Options
) -> tuple[Pairs, np.ndarray]:
    links = read_links(source, ownership, ids, options)
    return Pairs.of(links.records, links.users, links.keys), links.owner_missing


def _capacities(keys: pa.Array, default: int, capacities: Capacities | None) -> np.ndarray:
    limits = np.full(len(keys), default, np.int64)
    if capacities is not None:
        users = pc.index_in(capacities.keys, keys)
        limits[users.drop_null().to_numpy()] = capacities.values[np.array(users.is_valid())]
    return limits


def _extracted(
    extract: Source, ownership: Source | None, options: Options, ids: pa.ChunkedArray, wanted: np.ndarray
) -> tuple[Pairs, np.ndarray]:
    """The owners that the extract gives the wanted rows, and which rows it has."""
    extract_ids = read_record_ids(extract, find_id_column(extract, options.id_column))
    rows = positions_in(extract_ids, ids)
    links = read_links(extract, ownership, extract_ids, options, np.append(wanted, False)[rows])
    found = np.zeros(len(ids) + 1, np.bool_)
    found[rows] = True
    return Pairs.of(rows[links.records], links.users, links.keys), found[:-1]


def _released(ledger: Ledger, in_ledger: np.ndarray) -> Pairs:
    row_of = np.full(len(ledger.ids) + 1, -1)
    row_of[in_ledger] = np.arange(len(in_ledger))
    rows = row_of[ledger.entry_records()]
    return Pairs.of(rows[rows >= 0], ledger.users[rows >= 0], ledger.keys)


def _add_history(
    result: Recount,
    ledger: Ledger,
    in_ledger: np.ndarray,
    pairs: Pairs,
    ids: pa.ChunkedArray,
    missing: np.ndarray,
) -> None:
    is_new = in_ledger < 0
    added = pairs.per_user(is_new)
    ever = np.bincount(ledger.users, minlength=len(ledger.keys) + 1)
    spent = ever[pc.index_in(pairs.keys, ledger.keys).fill_null(len(ledger.keys)).to_numpy()]
    # A user may be over a lowered capacity for good; what matters is that nothing new of theirs gets out.
    result.users["lifetime_records"] = np.where(added > 0, spent + added, 0)
    result.records["not_withdrawn"] = np.append(ledger.active, True)[in_ledger]

    leaving = ledger.active.copy()
    leaving[in_ledger[~is_new]] = False
    result.figures["records_missing_owner"] += int(ledger.owner_missing[in_ledger[~is_new]].sum())
    result.figures["records_withdrawn"] = int(leaving.sum())
    result.figures["withdrawn_since_version"] = int(ledger.released_in[leaving].min()) if leaving.any() else None

    offsets = np.searchsorted(pairs.rows, np.arange(len(ids) + 1))
    owners = pa.LargeListArray.from_arrays(offsets, pairs.keys.take(pairs.users))
    earlier_owners = pa.LargeListArray.from_arrays(ledger.offsets, ledger.keys.take(ledger.users))
    changes = [
        pa.table([ids.cast(pa.large_string()), owners, missing, ~is_new], schema=LEDGER_SCHEMA).filter(is_new),
        pa.table([ledger.ids, earlier_owners, ledger.owner_missing, leaving], schema=LEDGER_SCHEMA).filter(leaving),
    ]
    result.ledger_rows = pa.concat_tables(changes)
