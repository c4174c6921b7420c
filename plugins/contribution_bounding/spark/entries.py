"""The owners of a batch of records as flat arrays, read on an executor by the local engine's rules."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.options import Options
from contribution_bounding.ownership.matching import resolve_owners, user_keys
from contribution_bounding.ownership.owner_columns import read_owners
from contribution_bounding.ownership.paths import ColumnPath


class Entries(NamedTuple):
    """Entry i says that the user `keys[users[i]]` owns the record `rows[i]`. Keys and entries may repeat."""

    rows: np.ndarray
    users: np.ndarray
    keys: pa.Array
    written: pa.Array | None  # beside `keys`: a spelling of that user, or null. Integers have no spellings
    missing: np.ndarray  # for each record: it has no owner, or an unknown one
    ranks: pa.Array | None = None  # beside `rows`


def number_values(values: pa.Array) -> tuple[np.ndarray, pa.Array]:
    """Return each value's place among the distinct values, and those. A null is a value like any other."""
    if pa.types.is_integer(values.type) and not values.null_count:  # sorting millions is five times as fast as hashing
        distinct, places = np.unique(values.to_numpy(), return_inverse=True)
        return places.astype(np.int32), pa.array(distinct)
    encoded = pc.dictionary_encode(values, null_encoding="encode")
    return encoded.indices.to_numpy(), encoded.dictionary


def read_cells(
    paths: Sequence[ColumnPath], places: Mapping[str, str], options: Options, as_integers: bool, batch: pa.RecordBatch
) -> Entries:
    """Read the owners from the cells at these paths. `places` names each column for an error."""
    rows, users, written = [], [], []
    keys: list[pa.Array] = []
    owners = read_owners(batch, paths, options, lambda name, row: places[name])
    for path, (own_rows, ids) in zip(paths, owners.by_path, strict=True):

        def place(row: int, where: str = places[path.column]) -> str:
            return where

        numbers, distinct = number_values(ids)
        rows.append(own_rows)
        users.append(numbers + sum(len(earlier) for earlier in keys))
        if as_integers:
            keys.append(distinct.cast(pa.int64()))
        else:
            keys.append(resolve_owners(distinct, user_keys(distinct, options.id_rules, place), options))
            written.append(distinct.cast(pa.large_string()))
    entries = Entries(
        np.concatenate(rows),
        np.concatenate(users),
        pa.concat_arrays(keys),
        None if as_integers else pa.concat_arrays(written),
        np.ones(len(batch), np.bool_),
    )
    is_unknown = entries.keys.is_null().to_numpy(zero_copy_only=False)
    entries.missing[entries.rows] = False
    if is_unknown.any():
        entries.missing[entries.rows[is_unknown[entries.users]]] = True
    return without_keys(entries, is_unknown)


def read_lists(batch: pa.RecordBatch) -> Entries:
    """Read `owners` that are lists of keys already, with any `missing`, `spellings` and `ranks` of `read_owned`."""
    lists, names = batch["owners"], batch.schema.names
    users, keys = number_values(lists.flatten())
    rows, written = pc.list_parent_indices(lists).to_numpy(), None
    if not pa.types.is_integer(keys.type):
        keys = keys.cast(pa.large_string())
        if "spellings" in names:
            is_written_so = np.zeros(len(keys), np.bool_)
            is_written_so[users[batch["spellings"].is_null().to_numpy(zero_copy_only=False)[rows]]] = True
            spelt = pa.Table.from_struct_array(batch["spellings"].flatten()).group_by(["user", "written"]).aggregate([])
            more_keys, more_written = (spelt[name].cast(keys.type).combine_chunks() for name in ("user", "written"))
            written = pa.concat_arrays([pc.if_else(pa.array(is_written_so), keys, None), more_written])
            keys = pa.concat_arrays([keys, more_keys])
    missing = np.array(batch["missing"], np.bool_) if "missing" in names else np.zeros(len(batch), np.bool_)
    return Entries(rows, users, keys, written, missing, batch["ranks"].flatten() if "ranks" in names else None)


def without_keys(entries: Entries, flags: np.ndarray) -> Entries:
    """Return the entries without the flagged keys."""
    if not flags.any():
        return entries
    stays, key_stays = ~flags[entries.users], pa.array(~flags)
    return Entries(
        entries.rows[stays],
        (np.cumsum(~flags) - 1)[entries.users[stays]],
        entries.keys.filter(key_stays),
        None if entries.written is None else entries.written.filter(key_stays),
        entries.missing,
        None if entries.ranks is None else entries.ranks.filter(pa.array(stays)),
    )


def as_lists(entries: Entries) -> list[Any]:
    """Return for each record its users, whether one is missing, and how they were written if that differs."""
    assert entries.written is not None
    users, count = entries.users[np.argsort(entries.rows, kind="stable")], len(entries.missing)
    offsets = np.concatenate([[0], np.bincount(entries.rows, minlength=count).cumsum()])
    as_keys = np.ones(count, np.bool_)
    as_keys[entries.rows[np.array(pc.not_equal(entries.keys, entries.written), np.bool_)[entries.users]]] = False
    return [
        pa.ListArray.from_arrays(offsets, entries.keys.take(users)),
        entries.missing,
        pa.ListArray.from_arrays(offsets, entries.written.take(users), mask=pa.array(as_keys)),
    ]
