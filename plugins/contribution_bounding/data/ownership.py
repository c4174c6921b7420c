"""Who owns what: the only columns that selection and checks hold in memory."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.data.ids import user_keys, without_placeholders
from contribution_bounding.data.limits import MAX_LOCAL_RECORDS, MAX_OWNERS_PER_RECORD
from contribution_bounding.data.numbering import Numbering
from contribution_bounding.data.owners import OwnerPath, owners_in, resolve_owner_paths
from contribution_bounding.data.records import positions_in, read_ranking, read_record_ids
from contribution_bounding.data.source import Source
from contribution_bounding.data.threads import read_ahead
from contribution_bounding.data.values import is_text
from contribution_bounding.errors import BoundingError
from contribution_bounding.options import DEFAULT_ID_COLUMN, DEFAULT_OWNER_COLUMN, Options
from contribution_bounding.progress import progress

log = logging.getLogger(__name__)

LINK_OWNER_COLUMNS = ("owner", "user_id", "owner_id", "user", DEFAULT_OWNER_COLUMN)
RANK_COLUMN = "rank"


@dataclass(frozen=True)
class Links:
    """(record, user) pairs, in any order and possibly repeated."""

    records: np.ndarray  # row numbers
    users: np.ndarray  # indices into `keys`
    keys: pa.Array  # each user's normalised id
    spellings: np.ndarray  # for each user, how many spellings were merged
    owner_missing: np.ndarray  # for each record: it has no owner, or an unknown one
    ranks: np.ndarray | None = None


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

    entries = np.zeros(records.row_count, np.int32)
    np.add.at(entries, links.records, np.int32(1))
    if entries.max(initial=0) > MAX_OWNERS_PER_RECORD:
        raise BoundingError(f"{records.place(int(entries.argmax()))}: more than {MAX_OWNERS_PER_RECORD:,} owners.")
    return replace(links, owner_missing=links.owner_missing | (entries == 0))


def _read_columns(source: Source, paths: Sequence[OwnerPath], options: Options, only: np.ndarray | None) -> Links:
    row_chunks, code_chunks, columns = [np.zeros(0, np.int32)], [np.zeros(0, np.int32)], [""]
    numbering = Numbering()
    start = entry_count = 0
    with progress("Reading owners", source.row_count) as advance:
        for batch in read_ahead(source.batches([path.column for path in paths])):
            numbers = np.arange(start, start + len(batch), dtype=np.int32)
            start += len(batch)
            advance(len(batch))
            if only is not None:
                batch, numbers = batch.filter(pa.array(only[numbers])), numbers[only[numbers]]
            for path in paths if len(batch) else ():

                def place(row: int, numbers: np.ndarray = numbers, column: str = path.column) -> str:
                    return source.place(int(numbers[row]), column)

                rows, owners = owners_in(batch.column(path.column), path.inner, options.owner_separator, place)
                row_chunks.append(numbers[rows])
                code_chunks.append(numbering.add(owners))
                columns.append(path.column)
                entry_count += len(rows)
            if entry_count > MAX_LOCAL_RECORDS:
                raise BoundingError(f"{source.name} has more than {MAX_LOCAL_RECORDS:,} owner entries.")

    chunk_ends = np.cumsum([len(chunk) for chunk in row_chunks])
    rows = np.concatenate(row_chunks)
    del row_chunks
    with progress("Matching users"):
        codes, spellings = np.concatenate(code_chunks), numbering.distinct()
        del code_chunks, numbering

        def first_place(spelling: int) -> str:
            entry = int(np.argmax(codes == spelling))
            return source.place(int(rows[entry]), columns[int(np.searchsorted(chunk_ends, entry, "right"))])

        user_of_spelling, keys = _merge_spellings(
            spellings, user_keys(spellings, options.exact_ids, first_place), options
        )

    owner_missing = np.zeros(source.row_count, np.bool_)
    if len(keys) < len(spellings) or codes.min(initial=0) < 0:
        codes = np.append(user_of_spelling, np.int32(-1))[codes]
        known = codes >= 0
        owner_missing[rows[~known]] = True
        rows, codes = rows[known], codes[known]
    merged = np.bincount(user_of_spelling[user_of_spelling >= 0], minlength=len(keys))
    return Links(rows, codes, keys, merged, owner_missing)


def _merge_spellings(spellings: pa.Array, keys: pa.Array, options: Options) -> tuple[np.ndarray, pa.Array]:
    """The user of each spelling (-1 for a blank or a placeholder), and the users' keys."""
    keys = without_placeholders(keys, options)
    if not keys.null_count and (not is_text(spellings.type) or keys.equals(spellings)):
        return np.arange(len(keys), dtype=np.int32), keys
    encoded = pc.dictionary_encode(keys)
    return encoded.indices.fill_null(-1).to_numpy(), encoded.dictionary


def _read_link_table(table: Source, ids: pa.ChunkedArray, options: Options, only: np.ndarray | None) -> Links:
    id_column = link_id_column(table, options)
    record_of_row = positions_in(read_record_ids(table, id_column), ids)
    wanted = record_of_row >= 0
    if only is not None:
        wanted[wanted] = only[record_of_row[wanted]]
    elif not wanted.all():
        log.info("%s rows of %s name no record of the input.", f"{(~wanted).sum():,}", table.name)

    links = _read_columns(
        table, resolve_owner_paths(table, link_owner_columns(table, id_column, options)), options, wanted
    )
    names_nobody = wanted.copy()
    names_nobody[links.records] = False
    owner_missing = np.zeros(len(ids), np.bool_)
    owner_missing[record_of_row[names_nobody | links.owner_missing]] = True
    ranks = None
    if options.order == "preference":
        column = table.require(RANK_COLUMN, "Order 'preference' reads each owner's rank from it.")
        ranks = read_ranking(table, column, "ascending", allow_missing=True)[links.records]
    return replace(links, records=record_of_row[links.records], owner_missing=owner_missing, ranks=ranks)


def link_id_column(table: Source, options: Options) -> str:
    return table.find(options.id_column) or table.require(DEFAULT_ID_COLUMN)


def link_owner_columns(table: Source, id_column: str, options: Options) -> tuple[str, ...]:
    if options.owner_columns != (DEFAULT_OWNER_COLUMN,):
        return options.owner_columns
    usual = tuple(name for name in LINK_OWNER_COLUMNS if table.find(name))
    others = tuple(name for name in table.schema.names if name not in (id_column, table.find(RANK_COLUMN)))
    if len(usual) > 1:
        raise BoundingError(f"{table.name} has the columns {' and '.join(usual)}. Choose with owner_columns.")
    return usual or (others if len(others) == 1 else LINK_OWNER_COLUMNS[:1])
