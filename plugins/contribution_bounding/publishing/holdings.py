"""Find which versions hold some users or records. Ledgers stream past, and only what matches is kept."""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.core.access import pruned_versions
from contribution_bounding.core.dataset import Dataset
from contribution_bounding.core.documents import Manifest
from contribution_bounding.core.errors import AlteredError
from contribution_bounding.options import NAMES_BESIDE_ORDER, IdRules, Options
from contribution_bounding.ownership.aliases import ALIAS_COLUMNS, Aliases, read_aliases
from contribution_bounding.ownership.groups import read_groups
from contribution_bounding.ownership.matching import MATCHING_VERSION, user_keys
from contribution_bounding.ownership.owner_text import match_cells
from contribution_bounding.ownership.record_columns import find_id_column, read_record_ids
from contribution_bounding.publishing.ledger import LEDGER_SCHEMA, with_ledger_schema
from contribution_bounding.publishing.versions import open_stored_files, open_version
from contribution_bounding.tables.source import Source

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class IdSet:
    """Some users and records. A user is in it under their key and under each of their aliases."""

    users: set[str]
    records: set[str]
    rules: IdRules  # by which the users' keys were made

    def __bool__(self) -> bool:
        return bool(self.users or self.records)


@dataclass
class Holdings:
    """Where the members of an `IdSet` were found."""

    versions_of_record: dict[str, set[int]] = field(default_factory=lambda: defaultdict(set))
    records_of_user: dict[str, set[str]] = field(default_factory=lambda: defaultdict(set))
    versions_unknown: list[int] = field(default_factory=list)  # their owners are not stored

    @property
    def versions_holding(self) -> list[int]:
        """The versions that hold any of them, or that might."""
        return sorted(set(self.versions_unknown).union(*self.versions_of_record.values()))


def as_array(ids: Iterable[str]) -> pa.Array:
    """Return ids as a sorted Arrow array."""
    return pa.array(sorted(ids), pa.large_string())


def read_by_pattern(users: Iterable[str], pattern: str | None, rules: IdRules) -> list[tuple[str, str]]:
    """Return pairs of a user and another id, wherever an owner pattern finds that id inside the user's own."""
    if not pattern or not len(given := as_array(users)):
        return []
    # Stored ids are in lower case, and the pattern was written for ids as the source spells them.
    rows, matches = match_cells(given, pattern if rules.is_exact else f"(?i){pattern}", are_items=False)
    keys = user_keys(matches, rules, lambda index: "the opt-outs").to_pylist()
    return [
        (user, key) for user, key in zip(given.take(rows).to_pylist(), keys, strict=True) if key not in (None, user)
    ]


def find_holdings(
    dataset: Dataset, manifests: Sequence[Manifest], ids: IdSet, *, despite_damage: bool = False
) -> Holdings:
    """Search these versions, which in append mode must start from the first, for some users and records.

    :param despite_damage: count a version whose ledger is damaged as unknown, so that an opt-out can be recorded
    """
    holdings = Holdings()
    if not ids:
        return holdings
    held: set[str] = set()  # the matching records of the version at hand
    is_damaged = False  # the ledger of the version at hand, or of one that it builds on
    for manifest in manifests:
        if manifest.mode == "replace":
            held = set()
            is_damaged = False
        try:
            batches = read_ledger_rows(dataset, manifest)
        except AlteredError as error:
            if not despite_damage:
                raise
            log.warning("Version %d cannot be searched, so it counts as holding them. %s", manifest.version, error)
            batches, is_damaged = None, True
        if batches is None or is_damaged:
            holdings.versions_unknown.append(manifest.version)
        for record, users, is_withdrawn in _matching_rows(batches or (), manifest, ids):
            if is_withdrawn:
                held.discard(record)
                continue
            held.add(record)
            for user in users:
                holdings.records_of_user[user].add(record)
        for record in held:
            holdings.versions_of_record[record].add(manifest.version)
    return holdings


def _matching_rows(
    batches: Iterable[pa.RecordBatch], manifest: Manifest, ids: IdSet
) -> Iterator[tuple[str, list[str], bool]]:
    """Yield, for each matching row of a ledger: the record, its owners among `ids`, and whether it is a withdrawal."""
    was_exact = bool(manifest.options.get("exact_ids"))
    has_current_keys = manifest.matching_version == MATCHING_VERSION or not manifest.ledger
    looser_rules = ids.rules._replace(is_exact=was_exact and ids.rules.is_exact)

    def comparable(keys: pa.Array) -> pa.Array:
        if has_current_keys and ids.rules == IdRules(was_exact):
            return keys
        return user_keys(keys, looser_rules, lambda index: "the ledger")

    # The version may have been read with a pattern that kept only a part of each id.
    pairs = [(user, user) for user in sorted(ids.users)]
    pairs += read_by_pattern(ids.users, manifest.options.get("owner_pattern"), ids.rules)
    users, stored_as = (pa.array([pair[side] for pair in pairs], pa.large_string()) for side in (0, 1))
    comparable_users, records = comparable(stored_as), as_array(ids.records)
    for batch in batches:
        users_in_row = defaultdict[int, list[str]](list)
        positions = pc.index_in(comparable(batch["owners"].flatten()), comparable_users)
        rows = pc.list_parent_indices(batch["owners"]).filter(positions.is_valid())
        for row, user in zip(rows.to_pylist(), users.take(positions.drop_null()).to_pylist(), strict=True):
            users_in_row[row].append(user)
        for row in pc.indices_nonzero(pc.is_in(batch["record_id"], records)).to_pylist():
            users_in_row.setdefault(row, [])
        found = batch.select(["record_id", "withdrawn"]).take(pa.array(users_in_row, pa.int64())).to_pydict()
        yield from zip(found["record_id"], users_in_row.values(), found["withdrawn"], strict=True)


def read_ledger_rows(dataset: Dataset, manifest: Manifest) -> Iterable[pa.RecordBatch] | None:
    """Stream the rows that a version added to the ledger. None means that nothing stored tells its owners."""
    if manifest.ledger:
        return map(with_ledger_schema, open_stored_files(dataset, manifest.ledger).batches())
    if manifest.link_table or manifest.version in pruned_versions(dataset, dataset.manifests()):
        return None
    return derive_ledger_rows(open_version(dataset, manifest), options_of_version(dataset, manifest))


def derive_ledger_rows(records: Source, options: Options, ownership: Source | None = None) -> list[pa.RecordBatch]:
    """Read the owners from the records of a format-1 snapshot, as the ledger that it would have had."""
    from contribution_bounding.ownership.links import read_links  # it loads the compiler

    ids = read_record_ids(records, find_id_column(records, options.id_column))
    links = read_links(records, ownership, ids, replace(options, aliases=None))
    pairs = np.unique(links.records.astype(np.int64) << 32 | links.users)
    offsets = np.searchsorted(pairs >> 32, np.arange(len(ids) + 1))
    owners = pa.LargeListArray.from_arrays(offsets, links.keys.take(pairs.astype(np.int32)))
    columns = [ids.cast(pa.large_string()), owners, links.owner_missing, np.zeros(len(ids), np.bool_)]
    if options.group_column:
        columns.append(read_groups(records, options))
    return list(with_ledger_schema(pa.table(columns, LEDGER_SCHEMA.names[: len(columns)])).to_batches())


def adapt_to_dataset(options: Options, dataset: Dataset) -> Options:
    """Return the options under which ids match those that this dataset has stored."""
    has_versions = dataset.file_of(Manifest, 1).exists()
    return replace(options, joins_binary_forms=has_versions and dataset.read(Manifest, 1).format_version == 1)


def options_of_version(dataset: Dataset, manifest: Manifest, **given: object) -> Options:
    """Return the options by which a version's owners were read, with its aliases and placeholders."""
    options = Options.inherit(manifest.options, NAMES_BESIDE_ORDER, **given).for_own_output()
    options = adapt_to_dataset(options, dataset)
    # Older rules took some ids for users, such as \N, that now stand for an unknown owner.
    if manifest.records_missing_owner or manifest.matching_version < MATCHING_VERSION:
        options = replace(options, on_missing_owner="keep")
    if not manifest.aliases:
        return options
    stored = open_stored_files(dataset, manifest.aliases)
    rows = pa.Table.from_batches(stored.batches(), stored.schema)
    if options.aliases is None and manifest.options.get("aliases_sha256"):
        aliases = read_aliases(Source.from_table(stored.name, rows.drop_null()), options.id_rules)
        options = replace(options, aliases=aliases)
    placeholders = tuple(rows["alias"].filter(rows["user_id"].is_null()).to_pylist())
    return replace(options, missing_values=options.missing_values or placeholders)


def tabulate_aliases(options: Options) -> pa.Table:
    """Return the aliases and placeholders as a version stores them. A placeholder is an alias of nobody."""
    aliases = options.aliases or Aliases(as_array(()), as_array(()), "")
    placeholders = pa.array(options.missing_values, pa.large_string())
    columns = ([aliases.keys, placeholders], [aliases.users, pa.nulls(len(placeholders), pa.large_string())])
    return pa.table(list(map(pa.chunked_array, columns)), list(ALIAS_COLUMNS))
