"""What an extract, or a link table, now says of records that are published already. No content is read."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.options import Options
from contribution_bounding.ownership.groups import read_groups
from contribution_bounding.ownership.id_sets import TEXT, find_rows, take_or
from contribution_bounding.ownership.links import read_links
from contribution_bounding.ownership.matching import current_keys
from contribution_bounding.ownership.opening import Inputs
from contribution_bounding.ownership.record_columns import find_id_column, positions_in, read_record_ids
from contribution_bounding.ownership.released import Ledger
from contribution_bounding.tables.source import Source
from contribution_bounding.tables.time_column import read_times

OWNER_PAIRS = pa.schema({"record": pa.int32(), "owner": TEXT})


@dataclass(frozen=True)
class Corrections:
    """The ledger as a delivery corrects it. Each flag is for a record of the ledger, and all three share their keys."""

    ledger: Ledger  # with the new times and groups, and with every owner that a record has ever had
    earlier: Ledger  # with only the owners that it had before
    gained: Ledger  # with only those that it has gained
    is_delivered: np.ndarray  # the extract has new contents for it, which may be published
    has_gained: np.ndarray  # an owner as they are written, who may be an alias of an earlier one
    is_changed: np.ndarray  # in anything that the ledger stores


def find_unlisted_owners(inputs: Inputs | None, ledger: Ledger, options: Options) -> tuple[pa.Table, int | None]:
    """Return each `record_id`, `released_in` and `owner` that the ledger's active records lack as they are stored.

    Also return the first version that released one of them which the inputs do not give.
    """
    stored, is_given = ledger.as_written or ledger, np.zeros(len(ledger.ids), np.bool_)
    owners = [(ledger.entry_records(), ledger.users, ledger.keys)] if ledger.as_written else []  # under new keys
    if inputs is not None and ledger.active.any():
        extract_ids = read_record_ids(inputs.records, find_id_column(inputs.records, options.id_column))
        record_of_row = positions_in(extract_ids, ledger.ids)
        if inputs.ownership is None:
            links = read_links(
                inputs.records, None, None, options, take_or(ledger.active, record_of_row, default=False)
            )
            records = record_of_row[links.records]
        else:  # it may name any record, whether the extract has that or not
            links = read_links(inputs.ownership, inputs.ownership, ledger.ids, options, ledger.active)
            records = links.records
        owners.append((records, links.users, links.keys))
        is_given[records] = is_given[record_of_row[record_of_row >= 0]] = True
    unlisted, listed = [OWNER_PAIRS.empty_table()], np.sort(stored.pairs())
    for records, users, keys in owners:
        pairs = records.astype(np.int64) << 32 | find_rows(keys, stored.keys)[users]  # -1 for a user whom it lacks
        is_new = ledger.active[records] & (take_or(listed, np.searchsorted(listed, pairs), default=-2) != pairs)
        unlisted.append(pa.table([records[is_new], keys.take(users[is_new])], schema=OWNER_PAIRS))
    distinct = pa.concat_tables(unlisted).group_by(OWNER_PAIRS.names, use_threads=False).aggregate([])
    record = distinct["record"].to_numpy()
    columns = {"record_id": ledger.ids.take(record), "released_in": ledger.released_in[record]}
    absent = ledger.released_in[ledger.active & ~is_given]
    return pa.table(columns | {"owner": distinct["owner"]}), int(absent.min()) if len(absent) else None


def read_corrections(records: Source, ownership: Source | None, ledger: Ledger, options: Options) -> Corrections:
    """Read the owners, times and groups that the extract gives the ledger's records.

    Withdrawn ones stay as they are, since the source may have put a placeholder in the place of their owner.
    """
    record_of_row = positions_in(read_record_ids(records, find_id_column(records, options.id_column)), ledger.ids)
    is_known = np.append(~ledger.withdrawn, False)[record_of_row]
    known, as_written = record_of_row[is_known], replace(options.without_order(), aliases=None)
    is_in_extract, lacks_owner = np.zeros((2, len(ledger.ids)), np.bool_)
    is_in_extract[known] = True
    if ownership is None:
        links = read_links(records, None, None, as_written, is_known)
        linked_records, lacks_owner[known] = record_of_row[links.records], links.owner_missing[is_known]
    else:  # it may add an owner to any record, and need not list those that the extract lacks
        links = read_links(ownership, ownership, ledger.ids, as_written, ~ledger.withdrawn)
        linked_records, lacks_owner = links.records, links.owner_missing
    is_delivered = is_in_extract & (~lacks_owner | (options.on_missing_owner == "keep"))

    times = ledger.times.copy()
    times[known] = read_times(records, str(options.time_column))[is_known]
    groups, is_regrouped = ledger.groups, np.zeros_like(is_delivered)
    if (new_groups := read_groups(records, options)) is not None and is_delivered.any():
        row_of_record = np.zeros(len(ledger.ids), np.int64)
        row_of_record[known] = np.flatnonzero(is_known)
        groups = pc.if_else(is_delivered, new_groups.take(row_of_record), groups)
        is_regrouped = np.array(pc.not_equal(groups, ledger.groups), np.bool_)
    stored = ledger.as_written or ledger
    keys = pa.chunked_array([stored.keys, links.keys]).unique()  # so the stored users keep their numbers
    before = replace(
        stored,
        keys=keys,
        groups=groups,
        times=np.where(is_delivered, times, ledger.times),
        owner_missing=ledger.owner_missing | (is_delivered & lacks_owner),
    )
    linked = linked_records.astype(np.int64) << 32 | pc.index_in(links.keys, keys).to_numpy()[links.users]
    after = before.with_pairs(np.union1d(before.pairs(), linked))
    has_gained = np.diff(after.offsets) > np.diff(before.offsets)
    is_changed = (
        has_gained | is_regrouped | (after.times != ledger.times) | (after.owner_missing != ledger.owner_missing)
    )

    earlier, now = (side.replace_keys(current_keys(keys, options)) for side in (before, after))
    gained = now.with_pairs(np.setdiff1d(now.pairs(), earlier.pairs()))
    return Corrections(now, earlier, gained, is_delivered, has_gained, is_changed)
