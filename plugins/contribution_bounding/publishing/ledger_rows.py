"""The rows of a ledger as they are stored, and the state of each record that they add up to.

A plain row releases a record, or withdraws it for good. A dataset with corrections or expiry has full rows instead.
Each holds all that is known of its record, so the last one counts, and one for every record makes a snapshot.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.options import Options
from contribution_bounding.ownership.id_sets import as_texts, find_rows
from contribution_bounding.ownership.matching import current_keys
from contribution_bounding.ownership.record_columns import positions_in
from contribution_bounding.ownership.released import Ledger
from contribution_bounding.rules.learnt_owners import OWNER_ROWS
from contribution_bounding.runtime.threads import slices
from contribution_bounding.tables.source import BATCH_ROWS
from contribution_bounding.tables.time_column import NO_TIME

PLAIN_ROW = pa.schema(
    {
        "record_id": pa.large_string(),
        "owners": pa.large_list(pa.large_string()),  # normalised and distinct
        "owner_missing": pa.bool_(),
        "withdrawn": pa.bool_(),  # not in this version, for whatever reason
        "group": pa.large_string(),  # null without a group column; format 1 lacks it
    }
)
FULL_ROW = pa.schema(
    [
        *PLAIN_ROW,
        ("state", pa.large_string()),
        ("time", pa.int64()),
        ("released_in", pa.int64()),  # null in the row that releases it
        ("gained_owners", pa.bool_()),
    ]
)
STATES = HELD, WITHDRAWN, VANISHED, EXPIRED = "held", "withdrawn", "vanished", "expired"


def as_full_rows(rows: pa.Table | pa.RecordBatch) -> Any:
    """Return rows with all columns of a full one. Those that they lack are null."""
    present = rows.schema.names
    columns = [
        rows[item.name].cast(item.type) if item.name in present else pa.nulls(len(rows), item.type) for item in FULL_ROW
    ]
    return type(rows).from_arrays(columns, schema=FULL_ROW)


def list_owners(rows: pa.RecordBatch, version: int) -> pa.Table:
    """Return the owners in one version's full rows as `OWNER_ROWS`."""
    lists = rows["owners"]
    row = pc.list_parent_indices(lists)
    columns = [rows["record_id"].take(row), rows["released_in"].fill_null(version).take(row), pc.list_flatten(lists)]
    return pa.table(columns, schema=OWNER_ROWS)


def add_late_owners(rows: pa.RecordBatch, version: int, late: pa.Table) -> pa.RecordBatch:
    """Return full rows, which this version wrote, with the late owners of their records among `owners`."""
    late = late.filter(pa.array(find_rows(as_texts(late["record_id"]), rows["record_id"]) >= 0))
    if not len(late):
        return rows
    candidates = np.flatnonzero(find_rows(rows["record_id"], as_texts(late["record_id"])) >= 0)
    released_in = rows["released_in"].take(candidates).fill_null(version)
    named = pa.table({"row": candidates, "record_id": rows["record_id"].take(candidates), "released_in": released_in})
    more = named.join(late, ["record_id", "released_in"], join_type="inner").select(["row", "owner"])
    listed = rows["owners"].take(candidates)
    known = pa.table({"row": candidates[pc.list_parent_indices(listed).to_numpy()], "owner": listed.flatten()})
    more = more.join(known, more.column_names, join_type="left anti").group_by(more.column_names).aggregate([])

    owners, row = rows["owners"].flatten(), more["row"].to_numpy()
    lengths = pc.list_value_length(rows["owners"]).fill_null(0).to_numpy()
    by_row = np.argsort(row)
    order = np.insert(np.arange(len(owners)), lengths.cumsum()[row[by_row]], len(owners) + by_row)
    offsets = np.append(0, (lengths + np.bincount(row, minlength=len(rows))).cumsum())
    lists = pa.LargeListArray.from_arrays(offsets, pa.concat_arrays([owners, as_texts(more["owner"])]).take(order))
    return pa.record_batch([lists if name == "owners" else rows[name] for name in FULL_ROW.names], schema=FULL_ROW)


def build_ledger(rows: pa.Table, versions: np.ndarray, options: Options) -> Ledger:
    """Build the ledger from its stored rows, in order, and for each row the version that wrote it."""
    from contribution_bounding.ownership.numbering import Numbering  # it loads the compiler

    is_plain_withdrawal = rows["withdrawn"].to_numpy() & rows["state"].is_null().to_numpy()
    withdrawn_ids, counts = rows["record_id"].filter(pa.array(is_plain_withdrawal)), ~is_plain_withdrawal
    if rows["state"].null_count < len(rows):
        newest_first = np.flatnonzero(counts)[::-1]
        ids = rows["record_id"].take(newest_first)
        counts[newest_first] = positions_in(ids, ids) == np.arange(len(ids))
        counts &= ~_flag_state(rows, EXPIRED)
    records = rows if counts.all() else rows.filter(pa.array(counts))  # a filter always copies
    is_withdrawn = positions_in(records["record_id"], withdrawn_ids) >= 0
    owners, numbering = records["owners"], Numbering()
    listed = [chunk.flatten() for chunk in owners.chunks]
    pieces = (some[start:stop] for some in listed for start, stop in slices(len(some), BATCH_ROWS))
    users = np.concatenate([np.zeros(0, np.int32), *map(numbering.add, pieces)])
    released_in = records["released_in"].fill_null(0).to_numpy()
    stored = Ledger(
        ids=records["record_id"],
        offsets=np.concatenate([[0], pc.list_value_length(owners).to_numpy().cumsum()]),
        users=users,
        keys=as_texts(numbering.distinct()),
        owner_missing=records["owner_missing"].to_numpy(),
        released_in=np.where(released_in > 0, released_in, versions[counts]),
        active=~records["withdrawn"].to_numpy() & ~is_withdrawn,
        vanished=_flag_state(records, VANISHED) & ~is_withdrawn,
        groups=records["group"].combine_chunks(),
        times=records["time"].fill_null(NO_TIME).to_numpy(),
    )
    return stored.replace_keys(current_keys(stored.keys, options))


def tabulate_ledger(ledger: Ledger, chosen: np.ndarray, states: np.ndarray, has_gained: np.ndarray) -> pa.Table:
    """Return a full row for each chosen record. `states` gives each record's place in `STATES`."""
    stored = ledger.as_written or ledger
    columns = [
        ledger.ids,
        pa.LargeListArray.from_arrays(stored.offsets, stored.users),
        ledger.owner_missing,
        states != STATES.index(HELD),
        ledger.groups,
        states,
        pa.array(ledger.times, mask=ledger.times == NO_TIME),
        ledger.released_in,
        has_gained,
    ]
    rows = pa.table(columns, FULL_ROW.names).filter(pa.array(chosen))
    users = rows["owners"].combine_chunks()
    named = {
        "owners": pa.LargeListArray.from_arrays(users.offsets, stored.keys.take(users.values)),
        "state": pa.array(STATES).take(rows["state"]),
    }
    return pa.table({name: named.get(name, rows[name]) for name in FULL_ROW.names}).cast(FULL_ROW)


def _flag_state(rows: pa.Table, state: str) -> np.ndarray:
    return np.array(pc.equal(rows["state"], state).fill_null(False), np.bool_)
