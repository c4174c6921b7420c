"""What the search of raw owner cells is given, and what its hits mean for the check."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from msgspec.structs import replace

from contribution_bounding.checks.cell_hits import AMONG_OWNERS, WHOLE_VALUE, WITHIN_TEXT, place_hits
from contribution_bounding.checks.raw_search import ADDRESS, Hit, RawSearch, holds_text
from contribution_bounding.options import Options
from contribution_bounding.ownership.links import link_id_column, link_owner_columns
from contribution_bounding.ownership.opening import Inputs
from contribution_bounding.ownership.owner_columns import resolve_owner_paths
from contribution_bounding.ownership.paths import ColumnPath
from contribution_bounding.ownership.record_columns import find_id_column, positions_in, read_record_ids
from contribution_bounding.results.advice import SETTLE_SUSPECT_CELLS
from contribution_bounding.results.steps import Figures
from contribution_bounding.results.summary import USE_KNOWN_USERS
from contribution_bounding.runtime.threads import in_order
from contribution_bounding.tables.formats.mail.copies import HEADERS, OWNERS
from contribution_bounding.tables.formats.mail.records import are_columns_of_mail
from contribution_bounding.tables.originals import find_record_column
from contribution_bounding.tables.source import Source, number_batches

log = logging.getLogger(__name__)


def prepare_search(opted_out: pa.Array, options: Options) -> RawSearch:
    """Return the search for these users, under all their aliases, and say how many ids it cannot look for."""
    ids, vouched_for = set(opted_out.to_pylist()), []
    if ids and (aliases := options.aliases) is not None:
        ids.update(aliases.keys.filter(pc.is_in(aliases.users, opted_out)).to_pylist())
        vouched_for = [key for key in aliases.vouched_for.to_pylist() if key not in ids]
    search = RawSearch(ids, vouched_for)
    if ids:
        counts = f"{search.searched:,}. Too short or numeric for that: {search.skipped:,}"
        log.info("Opted-out ids that are also searched for as text in the owner cells: %s.", counts)
    return search


def choose_columns(table: Source, options: Options, *, is_link_table: bool) -> tuple[list[str], list[ColumnPath]]:
    """Return the columns to search, and the paths to the owners in them. Of a link table, all but its record ids."""
    if not is_link_table:
        paths, names = resolve_owner_paths(table, options.owner_columns), table.schema.names
        if ColumnPath(OWNERS) in paths and HEADERS in names and are_columns_of_mail(names):
            paths.append(ColumnPath(HEADERS))  # from which those were read
        return list(dict.fromkeys(path.column for path in paths)), paths
    id_column = link_id_column(table, options)
    names = [name for name in table.schema.names if name not in (id_column, find_record_column(table.schema.names))]
    return names, resolve_owner_paths(table, link_owner_columns(table, id_column, options))


def search_cells(
    figures: Figures, inputs: Inputs, ids: pa.ChunkedArray, options: Options, extract: Source | None
) -> Figures:
    """Search the owner cells or the link rows of the records that have these `ids`, and add what is found."""
    table = inputs.ownership or inputs.records
    if inputs.capacities is None or not len(ids) or not table.row_count:
        return figures
    search = prepare_search(inputs.capacities.opted_out, options)
    is_link_table = inputs.ownership is not None
    rows = _find_links_of(table, ids, options) if is_link_table and search.needles else None
    hits = search_table(search, table, options, rows, is_link_table=is_link_table)
    return add_hits(
        figures, search, hits, partial(_place_in_extract, table, ids, options, None if is_link_table else extract)
    )


def search_table(
    search: RawSearch, table: Source, options: Options, rows: np.ndarray | None = None, *, is_link_table: bool = False
) -> list[Hit]:
    """Search the owner cells in these rows of a table, or in all."""
    columns, paths = choose_columns(table, options, is_link_table=is_link_table)
    columns = [name for name in columns if holds_text(table.schema.field(name).type)]
    if not (columns and search.needles):
        return []
    searched = np.arange(table.row_count) if rows is None else rows

    is_searched = np.zeros(table.row_count, np.bool_)
    is_searched[searched] = True
    batches = table.batches(columns) if is_searched.all() else table.where(is_searched, columns)

    def search_batch(numbered: tuple[int, pa.RecordBatch]) -> list[Hit]:
        start, batch = numbered
        return [
            hit._replace(row=int(searched[start + hit.row])) for hit in place_hits(search, batch, paths, table.name)
        ]

    return [hit for some in in_order(search_batch, number_batches(batches)) for hit in some]


def _place_in_extract(table: Source, ids: pa.ChunkedArray, options: Options, extract: Source | None, row: int) -> str:
    """Name a kept row's place before bounding if it has one, since the extract has the source's order and files."""
    if extract is not None:
        all_ids = read_record_ids(extract, find_id_column(extract, options.id_column))
        if (position := int(positions_in(ids[row : row + 1], all_ids)[0])) >= 0:
            return extract.place(position)
    return table.place(row)


def _find_links_of(table: Source, ids: pa.ChunkedArray, options: Options) -> np.ndarray:
    return np.flatnonzero(positions_in(read_record_ids(table, link_id_column(table, options)), ids) >= 0)


class HitRows(NamedTuple):
    """The rows that have hits, by what those mean. No row is in two of these."""

    owned: set[int]  # an opted-out address stands among the owners
    named: set[int]  # it is a whole value beside their path
    doubtful: set[int]  # another kind of id, or a rare part of one, stands in either place
    mentioning: set[int]  # any of these stands within a longer text beside the path

    @classmethod
    def of(cls, search: RawSearch, hits: Sequence[Hit]) -> HitRows:
        """Sort the rows of these hits."""
        addresses = [hit for hit in hits if search.needles[hit.needle].kind == ADDRESS]
        # A part is judged rare without the contents, so that they do not decide on a hit among the owners.
        in_values = [hit for hit in hits if hit.part_of_cell != WITHIN_TEXT]
        suspect = search.find_suspect_needles((hit.needle, hit.surrounding) for hit in in_values)
        owned = {hit.row for hit in addresses if hit.part_of_cell == AMONG_OWNERS}
        named = {hit.row for hit in addresses if hit.part_of_cell == WHOLE_VALUE} - owned
        doubtful = {hit.row for hit in in_values if hit.needle in suspect} - owned - named
        telling = search.find_suspect_needles((hit.needle, hit.surrounding) for hit in hits)
        others = {hit.row for hit in hits if hit.needle in telling} | {hit.row for hit in addresses}
        return cls(owned, named, doubtful, others - owned - named - doubtful)


def add_hits(figures: Figures, search: RawSearch, hits: Sequence[Hit], place: Callable[[int], str]) -> Figures:
    """Return the figures with the rows that hold an opted-out address, and those that may hold another such id."""
    found, warnings = HitRows.of(search, hits), list(figures.cell_warnings)
    if certain := found.owned | found.named:
        warnings.append(
            f"Owner cells that hold the address of somebody who has opted out: {len(certain):,}. The first is in "
            f"{place(min(certain))}."
        )
    if found.doubtful:
        warnings.append(
            "User ids that have opted out, or a rare part of one, stand in owner cells that were read as other users: "
            f"{len(found.doubtful):,} cells. The first is in {place(min(found.doubtful))}. {SETTLE_SUSPECT_CELLS} "
            f"{USE_KNOWN_USERS}"
        )
    if found.mentioning:
        warnings.append(
            f"Records whose text, beside their owners, mentions somebody who has opted out: {len(found.mentioning):,}. "
            f"The first is in {place(min(found.mentioning))}. They stay. To take one out, use `withdraw --records`."
        )
    return replace(
        figures,
        cells_with_opted_out_address=len(certain) if search.has_addresses else None,
        cells_with_address_beside_owners=len(found.named),
        suspect_cells=len(found.doubtful),
        cell_warnings=tuple(warnings),
    )
