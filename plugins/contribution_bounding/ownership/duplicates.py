"""Rows that were delivered twice. They are told by all that selection reads, and never by their contents."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow.compute as pc

from contribution_bounding.errors import BoundingError
from contribution_bounding.options import Options
from contribution_bounding.ownership.groups import read_groups
from contribution_bounding.ownership.links import read_links
from contribution_bounding.ownership.record_columns import find_id_column, positions_in, read_ranking, read_record_ids
from contribution_bounding.tables.source import Source
from contribution_bounding.tables.time_column import read_times


class FirstRows(Source):
    """The rows of a source that are flagged in `is_first`. Errors still name their places in the whole source."""

    def __init__(self, whole: Source, is_first: np.ndarray) -> None:
        parts, ends = [], np.cumsum([part.row_count for part in whole.parts])
        for part, flags in zip(whole.parts, np.split(is_first, ends[:-1]), strict=True):
            rows = Source(part.name, [part])
            read = partial(rows.where, flags)
            parts.append(replace(part, schema=rows.schema, row_count=int(flags.sum()), read=read, read_chosen=None))
        super().__init__(whole.name, parts, whole.snapshot)
        self._whole, self.is_first = whole, is_first

    def place(self, row: int, column: str | None = None) -> str:
        """Say where a row stands among all that were delivered."""
        return self._whole.place(int(np.flatnonzero(self.is_first)[row]), column)


def without_duplicates(records: Source, options: Options, *, has_link_table: bool) -> Source:
    """Return the first row of each record id, and refuse rows with one id that selection could tell apart."""
    ids = read_record_ids(records, find_id_column(records, options.id_column))
    first_row = positions_in(ids, ids)
    is_first = first_row == np.arange(len(ids))
    if is_first.all():
        return records
    for what, differs in _compare_with_first_rows(records, first_row, options, has_link_table):
        if differs.any():
            row = int(differs.argmax())
            raise BoundingError(
                f"{records.place(row)} has the same record id as {records.place(int(first_row[row]))}, but {what}. "
                "on_duplicate takes the first only of rows that agree in owners, time, weight and group. "
                "Remove the one that is wrong."
            )
    return FirstRows(records, is_first)


def _compare_with_first_rows(
    records: Source, first_row: np.ndarray, options: Options, has_link_table: bool
) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each thing in which rows must agree, with flags for those that differ in it from their id's first row."""
    if not has_link_table:
        links = read_links(records, None, None, options)
        pairs = np.unique(links.records.astype(np.int64) << 32 | links.users)
        rows, count = pairs >> 32, len(first_row)
        is_foreign = ~np.isin(first_row[rows].astype(np.int64) << 32 | pairs & 0xFFFFFFFF, pairs)
        sizes = 2 * np.bincount(rows, minlength=count) + links.owner_missing
        yield "other owners", (np.bincount(rows[is_foreign], minlength=count) > 0) | (sizes != sizes[first_row])
    values = {}
    if options.time_column:
        values["another time"] = read_times(records, options.time_column)
    if options.weight_column:
        values["another weight"] = read_ranking(records, records.require(options.weight_column), "descending")
    if (groups := read_groups(records, options)) is not None:
        values["another group"] = pc.dictionary_encode(groups).indices.to_numpy()
    yield from ((what, column != column[first_row]) for what, column in values.items())
