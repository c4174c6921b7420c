"""The owners named in a batch of rows, whatever the shape of their column."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.core.columns import fold
from contribution_bounding.options import DEFAULT_OWNER_COLUMN, Options, name_and_flag
from contribution_bounding.ownership.id_types import as_user_ids
from contribution_bounding.ownership.matching import SQL_NULL
from contribution_bounding.ownership.owner_text import (
    add_addresses_in_names,
    flag_cut_addresses,
    match_cells,
    refuse_long_words,
    split_cells,
)
from contribution_bounding.ownership.paths import ColumnPath, Reached, Walk, match_path
from contribution_bounding.ownership.record_columns import advise_on_header
from contribution_bounding.tables.conversion import is_text
from contribution_bounding.tables.refusals import Place
from contribution_bounding.tables.source import Source

LINK_OWNER_COLUMNS = ("owner", "user_id", "owner_id", "user", DEFAULT_OWNER_COLUMN)
ADVICE = "Name the owners with {}, or give ownership."
SEVERAL_ADVICE = "For several columns, pass a list, or repeat --owner-column."
PASSED_OVER = (
    "Records in which an object holds something, but no owner under the path: {count:,}. The first is in {place}. If "
    "owners lie elsewhere in it, add that path to owner_columns."
)
CUT_ADDRESS = (
    "Records in which owner_pattern begins inside a mail address: {count:,}. The first is in {place}. Several people "
    "may so share one id. Make the pattern match whole addresses."
)
DOUBTS = (PASSED_OVER, CUT_ADDRESS)
Entries = tuple[np.ndarray, pa.Array]  # the row and the id of each owner. A null id is an unknown owner


class Owners(NamedTuple):
    """The owners in a batch of rows."""

    by_path: list[Entries]
    doubts: dict[str, np.ndarray]  # for each of the warnings in `DOUBTS`, the rows that it is about


def resolve_owner_paths(source: Source, names: tuple[str, ...]) -> list[ColumnPath]:
    """Return every column, with its inner path, that these names match. Refuse a name that matches none."""
    paths: list[ColumnPath] = []
    for name in names:
        # "cc" in some JSON rows and "CC" in others are two columns, and both hold owners.
        matches = match_path(source.schema.names, name)
        if not matches:
            advice = SEVERAL_ADVICE if "," in name else ADVICE.format(name_and_flag("owner_columns"))
            source.require(name, advice + advise_on_header(source))
        paths += matches
    return list(dict.fromkeys(paths))


def read_owners(
    batch: pa.RecordBatch, paths: Sequence[ColumnPath], options: Options, place: Callable[[str, int], str]
) -> Owners:
    """Return the owners at each path. An empty cell names nobody. `place` names a column's row for an error."""
    by_path, dead_ends, has_cut_address = [], [], np.zeros(len(batch), np.bool_)
    for path in paths:
        walk = Walk(path, partial(place, path.column), may_be_absent=options.is_own_output)
        found = []
        for at in walk.find_values(batch.column(path.column)):
            found.append(_read_ids(at, options, walk.place_in(at)))
            if (pattern := options.reading.pattern) and is_text(at.values.type):
                refused_at = None if options.is_own_output else walk.place_in(at)  # nothing may stop an erasure
                has_cut_address[at.rows[flag_cut_addresses(at.values.cast(pa.string()), pattern, refused_at)]] = True
        by_path.append(found[0] if len(found) == 1 else _join(found))
        dead_ends += walk.dead_ends
    passed_over = np.zeros(len(batch), np.bool_)
    for end in dead_ends:
        is_open = np.zeros(len(batch), np.bool_)
        is_open[end.rows] = True
        for path, (rows, _) in zip(paths, by_path, strict=True):
            if fold(f"{path.written}.{path.inner}").replace("[]", "").startswith(".".join(end.steps) + "."):
                is_open[rows] = False
        passed_over |= is_open
    return Owners(by_path, {PASSED_OVER: np.flatnonzero(passed_over), CUT_ADDRESS: np.flatnonzero(has_cut_address)})


def _join(found: Sequence[Entries]) -> Entries:
    ids = pa.concat_arrays([ids.cast(pa.string()) for _, ids in found])
    return np.concatenate([rows for rows, _ in found]), ids


def _read_ids(at: Reached, options: Options, place: Place) -> Entries:
    rows, values = at.rows, as_user_ids(at.values, place)
    if not is_text(values.type):
        return (rows, values) if at.in_list else (rows[np.array(values.is_valid(), np.bool_)], values.drop_null())
    if not at.in_list and SQL_NULL not in options.missing_values:
        values = pc.if_else(pc.equal(values, SQL_NULL), None, values)
    if pattern := options.reading.pattern:
        refuse_long_words(values, place)
        cells, values = match_cells(values, pattern, at.in_list, is_strict=bool(options.uses_known_users))
        return rows[cells], values
    if not at.in_list:
        cells, values = split_cells(values, options.separators, place, is_strict=bool(options.uses_known_users))
        rows = rows[cells]
    return add_addresses_in_names(rows, values)
