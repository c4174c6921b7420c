"""Links between records and users, from owner columns or a link table: all that selection and checks hold."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.core.columns import DEFAULT_ID_COLUMN
from contribution_bounding.engine.compiled import Array, kernel, prefetch, read_only
from contribution_bounding.errors import BoundingError
from contribution_bounding.options import DEFAULT_OWNER_COLUMN, Options
from contribution_bounding.ownership.limits import (
    MAX_LOCAL_RECORDS,
    MAX_OWNERS_PER_RECORD,
    USE_SPARK,
    require_memory,
    warn_of_tight_memory,
)
from contribution_bounding.ownership.matching import resolve_owners, user_keys
from contribution_bounding.ownership.numbering import AHEAD, Numbering
from contribution_bounding.ownership.owner_columns import (
    DOUBTS,
    LINK_OWNER_COLUMNS,
    read_owners,
    resolve_owner_paths,
)
from contribution_bounding.ownership.paths import ColumnPath
from contribution_bounding.ownership.record_columns import find_id_path, positions_in, read_ranking, read_record_ids
from contribution_bounding.runtime.machine import usable_memory
from contribution_bounding.runtime.progress import progress
from contribution_bounding.runtime.threads import in_order, read_ahead
from contribution_bounding.tables.conversion import is_text
from contribution_bounding.tables.source import Source, number_batches

log = logging.getLogger(__name__)

RANK_COLUMN = "rank"


@dataclass(frozen=True)
class Links:
    """Each record's users, record after record, and possibly repeated."""

    counts: np.ndarray  # for each record, how many of `users` are its
    users: np.ndarray  # indices into `keys`
    keys: pa.Array  # each user's normalised id
    spellings: np.ndarray  # for each user, how many spellings were merged
    owner_missing: np.ndarray  # for each record: it has no owner, or an unknown one
    are_numbers: bool  # every id came as an integer
    ranks: np.ndarray | None = None
    cell_warnings: tuple[str, ...] = ()  # these may depend on contents, so they reach no manifest
    are_as_written: bool = False  # no alias or placeholder has changed a key

    @property
    def records(self) -> np.ndarray:
        """The row number of the record that each item of `users` belongs to."""
        return np.repeat(np.arange(len(self.counts), dtype=np.int32), self.counts)

    def without(self, users: pa.Array) -> Links:
        """Return the links without these users. A record that loses all its owners has none missing for that."""
        is_leaving = np.array(pc.is_in(self.keys, users), np.bool_)
        return self.without_flagged(is_leaving) if is_leaving.any() else self

    def without_flagged(self, is_leaving: np.ndarray, is_spared: np.ndarray | None = None) -> Links:
        """Return the links without the flagged users, who remain only in any records that are spared."""
        stays, is_kept = ~is_leaving, np.zeros(len(self.users), np.bool_)
        if is_spared is not None:
            is_kept = np.repeat(is_spared, self.counts)
            stays[self.users[is_kept]] = True
        numbers = np.maximum(np.cumsum(stays, dtype=np.int32) - 1, 0)
        counts, users = self.counts.astype(np.int32), np.empty(len(self.users), np.int32)
        size = _keep_owners(read_only(self.users), np.where(is_leaving, ~numbers, numbers), is_kept, counts, users)
        return replace(
            self,
            counts=counts,
            users=users[:size],
            keys=self.keys.filter(pa.array(stays)),
            spellings=self.spellings[stays],
            ranks=None if self.ranks is None else self.ranks[is_kept],
        )


@kernel
def _keep_owners(users: Array, numbers: Array, is_kept: Array, counts: Array, kept: Array) -> int:
    """Fill `kept` with new numbers, lower `counts`, and return the size. A leaving user's number is inverted."""
    entry = size = 0
    for record in range(len(counts)):
        for _ in range(counts[record]):
            prefetch(numbers, users[min(entry + AHEAD, len(users) - 1)])
            number = numbers[users[entry]]
            is_kept[entry] |= number >= 0
            if is_kept[entry]:
                kept[size], size = max(number, ~number), size + 1
            else:
                counts[record] -= 1
            entry += 1
    return size


def read_links(
    records: Source,
    ownership: Source | None,
    ids: pa.ChunkedArray | None,
    options: Options,
    only: np.ndarray | None = None,
) -> Links:
    """Read owners from the records or from a link table (which needs `ids`), for the rows marked in `only`."""
    if ownership is None:
        paths = resolve_owner_paths(records, options.owner_columns) if records.schema.names else []
        links = _read_columns(records, paths, options, only)
    else:
        assert ids is not None
        links = _read_link_table(ownership, ids, options, only)

    if links.counts.max(initial=0) > MAX_OWNERS_PER_RECORD:
        place = records.place(int(links.counts.argmax()))
        raise BoundingError(f"{place}: more than {MAX_OWNERS_PER_RECORD:,} owners. Correct or remove the record.")
    return replace(links, owner_missing=links.owner_missing | (links.counts == 0))


def _read_columns(source: Source, paths: Sequence[ColumnPath], options: Options, only: np.ndarray | None) -> Links:
    """Read the owners at these paths and match them to users. Unknown owners are left out, and their rows flagged."""
    counts, codes, columns, spellings, warnings = _read_entries(source, paths, options, only)

    def first_place(spelling: int) -> str:
        entry = int(np.argmax(codes == spelling))
        row = int(np.searchsorted(counts.cumsum(), entry, "right"))
        return source.place(row, paths[columns[entry] if len(columns) else 0].column)

    with progress("Matching users"):
        as_written = user_keys(spellings, options.id_rules, first_place)
        known = resolve_owners(spellings, as_written, options)
        are_as_written = known.equals(as_written)
        are_distinct = known.equals(spellings) if is_text(spellings.type) else are_as_written
        user_of_spelling, keys = _merge_spellings(known, are_distinct)

    unknown = np.zeros(len(counts), np.bool_)
    if len(keys) < len(spellings) or codes.min(initial=0) < 0:
        codes = np.append(user_of_spelling, np.int32(-1))[codes]
        rows = np.searchsorted(counts.cumsum(), np.flatnonzero(codes < 0), "right")
        np.subtract.at(counts, rows, np.int32(1))
        unknown[rows] = True
        codes = codes[codes >= 0]
    merged = np.bincount(user_of_spelling[user_of_spelling >= 0], minlength=len(keys))
    are_numbers = not is_text(spellings.type) and options.aliases is None
    return Links(
        counts, codes, keys, merged, unknown, are_numbers, cell_warnings=warnings, are_as_written=are_as_written
    )


def _read_entries(
    source: Source, paths: Sequence[ColumnPath], options: Options, only: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray, pa.Array, tuple[str, ...]]:
    """Read the owner entries of a source, batch by batch.

    Return each row's count of entries, each entry's spelling number, each entry's path number (only if there are
    several paths), the distinct spellings, and any warning on the cells.
    """

    doubts = {doubt: [np.zeros(0, np.int64)] for doubt in DOUBTS}

    def split(numbered: tuple[int, pa.RecordBatch]) -> tuple[int, list[tuple[np.ndarray, pa.Array]]]:
        start, batch = numbered
        size = len(batch)
        rows = np.arange(size) if only is None else np.flatnonzero(only[start : start + size])
        if not len(rows):
            return size, []
        batch = batch if only is None else batch.take(rows)
        owners = read_owners(batch, paths, options, lambda column, row: source.place(start + int(rows[row]), column))
        for doubt, doubtful in owners.doubts.items():
            doubts[doubt].append(start + rows[doubtful])
        return size, [(at if only is None else rows[at], ids) for at, ids in owners.by_path]

    # A bytearray grows in place, where joining pieces would need the memory twice.
    counts, codes, columns, numbering = np.zeros(source.row_count, np.int32), bytearray(), bytearray(), Numbering()
    names, path_numbers = [path.column for path in paths], np.arange(len(paths), dtype=np.uint16)
    done, memory, has_warned = 0, usable_memory(), False
    with progress("Reading owners", source.row_count) as advance:
        for size, found in in_order(split, number_batches(read_ahead(source.batches(names)))):
            if found:
                rows = np.concatenate([at for at, _ in found], dtype=np.int64)
                by_row = slice(None) if (rows[1:] >= rows[:-1]).all() else _stable_order(rows)
                counts[done : done + size] = np.bincount(rows, minlength=size)
                codes += np.concatenate([numbering.add(owners) for _, owners in found])[by_row].data
                if len(paths) > 1:
                    columns += np.repeat(path_numbers, [len(at) for at, _ in found])[by_row].data
            done += size
            advance(size)
            if len(codes) // 4 > MAX_LOCAL_RECORDS:
                raise BoundingError(f"{source.name} has more than {MAX_LOCAL_RECORDS:,} owner entries. {USE_SPARK}")
            if only is None:
                so_far = done, len(codes) // 4, numbering.bytes_held
                require_memory(source, memory, *so_far)
                has_warned = has_warned or warn_of_tight_memory(source, memory, *so_far)
    warnings = tuple(_describe_doubts(source, doubts, counts))
    return counts, np.frombuffer(codes, np.int32), np.frombuffer(columns, np.uint16), numbering.distinct(), warnings


def _describe_doubts(source: Source, doubts: dict[str, list[np.ndarray]], counts: np.ndarray) -> Iterator[str]:
    for doubt, pieces in doubts.items():
        rows = np.concatenate(pieces)
        if len(rows := rows[counts[rows] > 0]):  # the others have a missing owner, and a warning for that
            yield doubt.format(count=len(rows), place=source.place(int(rows.min())))


def _stable_order(rows: np.ndarray) -> np.ndarray:
    """Return the positions that sort `rows`, with ties in their original order."""
    packed = rows.astype(np.int64) << 32 | np.arange(len(rows))
    packed.sort()
    return packed.astype(np.int32)


def _merge_spellings(keys: pa.Array, are_distinct: bool) -> tuple[np.ndarray, pa.Array]:
    """Return the user number of each spelling (-1 for a blank or a placeholder), and the users' keys."""
    if are_distinct and not keys.null_count:
        return np.arange(len(keys), dtype=np.int32), keys
    encoded = pc.dictionary_encode(keys)
    return encoded.indices.fill_null(-1).to_numpy(), encoded.dictionary


def _read_link_table(table: Source, ids: pa.ChunkedArray, options: Options, only: np.ndarray | None) -> Links:
    """Read a link table, and regroup its owners and any ranks by the records that have these `ids`."""
    id_column = link_id_column(table, options)
    record_of_row = positions_in(read_record_ids(table, id_column), ids)
    wanted = record_of_row >= 0
    if only is not None:
        wanted[wanted] = only[record_of_row[wanted]]
    elif not wanted.all():
        log.info("%s rows of %s name no record of the input.", f"{(~wanted).sum():,}", table.name)

    paths = resolve_owner_paths(table, link_owner_columns(table, id_column, options))
    links = _read_columns(table, paths, options, wanted)
    owner_missing = np.zeros(len(ids), np.bool_)
    owner_missing[record_of_row[(wanted & (links.counts == 0)) | links.owner_missing]] = True
    rows = links.records
    records = record_of_row[rows]
    by_record = _stable_order(records)
    ranks = None
    if options.order == "preference":
        column = table.require(RANK_COLUMN, "Order 'preference' reads each owner's rank from it.")
        ranks = read_ranking(table, column, "ascending", allow_missing=True)[rows[by_record]]
    counts = np.bincount(records, minlength=len(ids)).astype(np.int32)
    return replace(links, counts=counts, users=links.users[by_record], owner_missing=owner_missing, ranks=ranks)


def link_id_column(table: Source, options: Options) -> str:
    """Return the name of the link table's column of record ids: `id_column` if it is there, or else the default."""
    return find_id_path(table, options.id_column) or table.require(DEFAULT_ID_COLUMN)


def link_owner_columns(table: Source, id_column: str, options: Options) -> tuple[str, ...]:
    """Return the link table's owner columns: those in the options, one with a usual name, or the only one left."""
    if options.owner_columns != (DEFAULT_OWNER_COLUMN,):
        return options.owner_columns
    usual = tuple(name for name in LINK_OWNER_COLUMNS if table.find(name))
    others = tuple(name for name in table.schema.names if name not in (id_column, table.find(RANK_COLUMN)))
    if len(usual) > 1:
        raise BoundingError(f"{table.name} has the columns {' and '.join(usual)}. Choose with owner_columns.")
    return usual or (others if len(others) == 1 else LINK_OWNER_COLUMNS[:1])
