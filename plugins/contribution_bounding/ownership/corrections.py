"""What an extract, or a link table, now says of records that are published already. No content is read."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.options import Options
from contribution_bounding.ownership.groups import read_groups
from contribution_bounding.ownership.links import read_links
from contribution_bounding.ownership.matching import current_keys
from contribution_bounding.ownership.record_columns import find_id_column, positions_in, read_record_ids
from contribution_bounding.ownership.released import Ledger
from contribution_bounding.tables.source import Source
from contribution_bounding.tables.time_column import read_times


@dataclass(frozen=True)
class Corrections:
    """The ledger as a delivery corrects it. Each flag is for a record of the ledger, and all three share their keys."""

    ledger: Ledger  # with the new times and groups, and with every owner that a record has ever had
    earlier: Ledger  # with only the owners that it had before
    gained: Ledger  # with only those that it has gained
    is_delivered: np.ndarray  # the extract has new contents for it, which may be published
    has_gained: np.ndarray  # an owner as they are written, who may be an alias of an earlier one
    is_changed: np.ndarray  # in anything that the ledger stores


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
