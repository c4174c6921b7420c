"""Copies of one message are one record: the first gives its contents, and all give its owners."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.core.columns import DEFAULT_ID_COLUMN
from contribution_bounding.tables.formats.mail.addresses import HIDDEN
from contribution_bounding.tables.formats.mail.copies import BLIND, IS_RECORD, NO_MESSAGE_ID, Layout
from contribution_bounding.tables.source import Source, number_batches


class MergedCopies:
    """The records among some copies, which are in their source's order. Only ids and further copies are in memory."""

    def __init__(self, copies: Source, layout: Layout) -> None:
        self._copies, self._lists = copies, [*layout.lists, BLIND]
        self._ids = _number_made_up_ids(copies.column(DEFAULT_ID_COLUMN).combine_chunks())
        candidates = np.flatnonzero(copies.column(IS_RECORD).combine_chunks())
        firsts = np.append(candidates, -1)[pc.index_in(self._ids, self._ids.take(candidates)).fill_null(-1).to_numpy()]
        is_record = firsts == np.arange(len(firsts))
        self.rows = np.flatnonzero(is_record)  # of the copies that are the records
        is_further = ~is_record & (firsts >= 0)
        by_record = np.argsort(firsts[is_further], kind="stable")
        self._further = pa.Table.from_batches(copies.where(is_further, self._lists)).take(by_record)
        self._record_of_further = firsts[is_further][by_record]

    def read(self, columns: Sequence[str], chosen: np.ndarray | None = None) -> Iterator[pa.RecordBatch]:
        """Yield these columns of all records, or of the chosen ones. Their contents are not decoded yet."""
        wanted = self.rows if chosen is None else self.rows[chosen]
        for start, batch in number_batches(self._copies.batches([*columns, BLIND])):
            rows = wanted[slice(*np.searchsorted(wanted, [start, start + len(batch)]))]
            own = batch.take(rows - start)
            first, last = np.searchsorted(self._record_of_further, [start, start + len(batch)])
            of_rows = first + np.flatnonzero(np.isin(self._record_of_further[first:last], rows))
            further, places = self._further.take(of_rows), np.searchsorted(rows, self._record_of_further[of_rows])
            arrays = {name: own[name] for name in columns} | {DEFAULT_ID_COLUMN: self._ids.take(rows)}
            has_blind_copy = np.diff(_unite(own[BLIND], further[BLIND], places).offsets) > 0
            for name in set(columns).intersection(self._lists):
                arrays[name] = _settle_hidden(_unite(own[name], further[name], places), has_blind_copy)
            yield pa.record_batch([arrays[name] for name in columns], list(columns))


def _number_made_up_ids(ids: pa.Array) -> pa.Array:
    """Tell apart the messages without a Message-ID that have the same owners, by their order."""
    is_made_up, seen, numbered = pc.starts_with(ids, NO_MESSAGE_ID), Counter[str](), []
    for made_up in ids.filter(is_made_up).to_pylist():
        seen[made_up] += 1
        numbered.append(f"{made_up.replace(' ', '-')}-{seen[made_up]}")
    return pc.replace_with_mask(ids, is_made_up, pa.array(numbered, ids.type)) if numbered else ids


def _unite(own: pa.Array, further: pa.ChunkedArray, places: np.ndarray) -> pa.Array:
    """Add the items of each further list to the own list at its place, without repeats."""
    if not len(further):
        return own
    lists = pa.concat_arrays([own, *further.chunks])
    rows = np.concatenate([np.arange(len(own)), places])[pc.list_parent_indices(lists).to_numpy()]
    items = pa.table({"row": rows, "item": lists.flatten(), "order": np.arange(len(rows))})
    items = items.group_by(["row", "item"], use_threads=False).aggregate([("order", "min")])
    items = items.sort_by([("row", "ascending"), ("order_min", "ascending")])
    return _as_lists(items["row"].to_numpy(), items["item"].combine_chunks(), len(own))


def _settle_hidden(lists: pa.Array, has_blind_copy: np.ndarray) -> pa.Array:
    """Hidden recipients are those in Bcc if some copy has that header, and otherwise unknown."""
    items = lists.flatten()
    if not (is_hidden := np.array(pc.equal(items, HIDDEN).fill_null(False), np.bool_)).any():
        return lists
    rows = pc.list_parent_indices(lists).to_numpy()
    stays = ~(is_hidden & has_blind_copy[rows])
    return _as_lists(rows[stays], pc.if_else(is_hidden, None, items).filter(pa.array(stays)), len(lists))


def _as_lists(rows: np.ndarray, items: pa.Array, count: int) -> pa.Array:
    return pa.ListArray.from_arrays(np.searchsorted(rows, np.arange(count + 1)), items)
