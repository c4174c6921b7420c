"""Which versions hold the records of some users. Ledgers stream past, and only what matches is kept."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.options import NAMES_BESIDE_ORDER, Options
from contribution_bounding.ownership.aliases import ALIAS_COLUMNS, Aliases, read_aliases
from contribution_bounding.ownership.groups import read_groups
from contribution_bounding.ownership.matching import MATCHING_VERSION, user_keys
from contribution_bounding.ownership.record_columns import find_id_column, read_record_ids
from contribution_bounding.publishing.dataset import Dataset
from contribution_bounding.publishing.ledger import LEDGER_SCHEMA, as_ledger
from contribution_bounding.publishing.manifest import Manifest, StoredFile
from contribution_bounding.tables.formats.parquet import parquet_part
from contribution_bounding.tables.source import Source

NOBODY = pa.nulls(0, pa.large_string())


@dataclass(frozen=True)
class Wanted:
    users: pa.Array = field(default_factory=lambda: NOBODY)  # keys, with every alias spelt out
    records: pa.Array = field(default_factory=lambda: NOBODY)
    exact_ids: bool = False

    def __bool__(self) -> bool:
        return bool(len(self.users) or len(self.records))


@dataclass
class Holdings:
    versions: dict[str, set[int]] = field(default_factory=lambda: defaultdict(set))  # by record id
    records: dict[str, set[str]] = field(default_factory=lambda: defaultdict(set))  # by wanted user
    unknown: list[int] = field(default_factory=list)  # versions whose owners are not stored

    @property
    def holding(self) -> list[int]:
        return sorted(set(self.unknown).union(*self.versions.values()))


def stored_table(dataset: Dataset, entries: Sequence[StoredFile]) -> Source:
    return Source(str(dataset.root), [parquet_part(file, str(file)) for file in map(dataset.verified, entries)])


def stored_options(dataset: Dataset, manifest: Manifest, **given: object) -> Options:
    """How a version's owners were read."""
    options = Options.inherit(manifest.options, NAMES_BESIDE_ORDER, **given).for_own_output()
    if manifest.records_missing_owner:
        options = replace(options, on_missing_owner="keep")
    if not manifest.aliases:
        return options
    aliases, placeholders = split_aliases(stored_table(dataset, manifest.aliases), options.exact_ids)
    known = options.aliases or (aliases if manifest.options.get("aliases_sha256") else None)
    return replace(options, aliases=known, missing_values=options.missing_values or placeholders)


def aliases_table(options: Options) -> pa.Table:
    """A placeholder is stored as an alias of nobody."""
    aliases, placeholders = (
        options.aliases or Aliases(NOBODY, NOBODY, ""),
        pa.array(options.missing_values, NOBODY.type),
    )
    columns = ([aliases.keys, placeholders], [aliases.users, pa.nulls(len(placeholders), NOBODY.type)])
    return pa.table(list(map(pa.chunked_array, columns)), list(ALIAS_COLUMNS))


def split_aliases(source: Source, exact_ids: bool) -> tuple[Aliases, tuple[str, ...]]:
    rows = pa.Table.from_batches(source.batches(), source.schema)
    placeholders = tuple(rows["alias"].filter(rows["user_id"].is_null()).to_pylist())
    return read_aliases(Source.from_table(source.name, rows.drop_null()), exact_ids), placeholders


def rows_of_data(records: Source, options: Options, ownership: Source | None = None) -> pa.Table:
    """The ledger that a version without one would have had."""
    from contribution_bounding.ownership.links import read_links  # it loads the compiler

    ids = read_record_ids(records, find_id_column(records, options.id_column))
    links = read_links(records, ownership, ids, replace(options, aliases=None))
    pairs = np.unique(links.records.astype(np.int64) << 32 | links.users)
    offsets = np.searchsorted(pairs >> 32, np.arange(len(ids) + 1))
    owners = pa.LargeListArray.from_arrays(offsets, links.keys.take(pairs.astype(np.int32)))
    columns = [ids.cast(pa.large_string()), owners, links.owner_missing, np.zeros(len(ids), np.bool_)]
    columns += [read_groups(records, options)] if options.group_column else []
    return as_ledger(pa.table(columns, LEDGER_SCHEMA.names[: len(columns)]))


def ledger_batches(dataset: Dataset, manifest: Manifest) -> Iterable[pa.RecordBatch] | None:
    """None where neither a ledger nor the records tell the owners."""
    if manifest.ledger:
        return (as_ledger(batch) for batch in stored_table(dataset, manifest.ledger).batches())
    if manifest.link_table or manifest.version in dataset.pruned():
        return None
    batches: list[pa.RecordBatch] = rows_of_data(
        dataset.open_version(manifest), stored_options(dataset, manifest)
    ).to_batches()
    return batches


def find(dataset: Dataset, manifests: Sequence[Manifest], wanted: Wanted) -> Holdings:
    found = Holdings()
    active: set[str] = set()
    for manifest in manifests if wanted else ():
        active = active if manifest.mode == "append" else set()
        batches = ledger_batches(dataset, manifest)
        found.unknown += [manifest.version] * (batches is None)
        is_current = manifest.matching_version == MATCHING_VERSION or not manifest.ledger
        for record, users, is_withdrawn in matches(
            batches or (), wanted, bool(manifest.options.get("exact_ids")), is_current
        ):
            if is_withdrawn:
                active.discard(record)
                continue
            active.add(record)
            for user in users:
                found.records[user].add(record)
        for record in active:
            found.versions[record].add(manifest.version)
    return found


def matches(
    batches: Iterable[pa.RecordBatch], wanted: Wanted, exact_ids: bool, is_current: bool = True
) -> Iterator[tuple[str, list[str], bool]]:
    """Of each matching row: the record, its wanted owners, and whether it is a withdrawal."""

    def coarser(keys: pa.Array) -> pa.Array:
        is_comparable = is_current and exact_ids == wanted.exact_ids
        return keys if is_comparable else user_keys(keys, exact_ids and wanted.exact_ids, lambda index: "the ledger")

    users = coarser(wanted.users)
    for batch in batches:
        lists, rows = batch["owners"], defaultdict[int, list[str]](list)
        positions = pc.index_in(coarser(lists.flatten()), users)
        parents = pc.list_parent_indices(lists).filter(positions.is_valid())
        for row, user in zip(parents.to_pylist(), wanted.users.take(positions.drop_null()).to_pylist(), strict=True):
            rows[row].append(user)
        for row in pc.indices_nonzero(pc.is_in(batch["record_id"], wanted.records)).to_pylist():
            rows.setdefault(row, [])
        hits = batch.select(["record_id", "withdrawn"]).take(pa.array(rows, pa.int64())).to_pydict()
        yield from zip(hits["record_id"], rows.values(), hits["withdrawn"], strict=True)
