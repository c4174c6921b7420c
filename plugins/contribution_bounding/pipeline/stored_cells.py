"""The raw search, on the versions that a dataset has stored. It serves an erasure, and must never stop one."""

from __future__ import annotations

import logging
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from contribution_bounding.checks.cell_hits import AMONG_OWNERS
from contribution_bounding.checks.raw_search import ADDRESS, Hit, RawSearch, normalise
from contribution_bounding.checks.unread_opt_outs import HitRows, search_table
from contribution_bounding.core.documents import Manifest
from contribution_bounding.errors import BoundingError
from contribution_bounding.options import DEFAULT_OWNER_COLUMN, Options
from contribution_bounding.options.owner_reading import OwnerReading
from contribution_bounding.ownership.corrections import find_unlisted_owners
from contribution_bounding.ownership.id_sets import TEXT, IdSet, as_texts
from contribution_bounding.ownership.matching import match_again
from contribution_bounding.ownership.opening import Inputs
from contribution_bounding.ownership.record_columns import find_id_column, positions_in, read_record_ids
from contribution_bounding.pipeline.late_owners import history_up_to
from contribution_bounding.publishing.holdings import Holdings
from contribution_bounding.publishing.ledger import holds_all_of_previous
from contribution_bounding.publishing.state import DatasetState
from contribution_bounding.publishing.stored_options import options_of_version
from contribution_bounding.publishing.versions import peek_at_version
from contribution_bounding.rules.learnt_owners import NOTHING_LEARNT, OWNER_ROWS, LearntOwners, stack_owner_rows
from contribution_bounding.tables.source import Source

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Searched:
    manifest: Manifest
    options: Options
    hits: list[Hit]
    ids: pa.ChunkedArray  # of all rows, if there is a hit


@dataclass(frozen=True)
class Remains:
    """What the raw search finds of some people in the stored versions, and does not take out."""

    records_in_doubt: int
    records_mentioning: int
    versions: tuple[int, ...]  # in which those were found
    versions_unsearched: tuple[int, ...]


def find_owners_in_cells(state: DatasetState, known: Holdings) -> LearntOwners:
    """Return the users of `known` as late owners of further records, among whose owners a stored cell names them."""
    search, found = _prepare_search(state, known.users), []
    user_of_address = {normalise(user): user for user in known.users}
    for searched in _search_versions(state, search, known.versions_unknown, []) if search.has_addresses else ():
        on_path = (hit for hit in searched.hits if hit.part_of_cell == AMONG_OWNERS)
        hits = [hit for hit in on_path if search.needles[hit.needle].kind == ADDRESS]
        ids = as_texts(searched.ids.take(np.array([hit.row for hit in hits], np.int64)))
        owners = pa.array([user_of_address[search.needles[hit.needle].text] for hit in hits], TEXT)
        is_new = pa.array(~known.records_in(searched.manifest.version).holds(ids))
        if len(ids := ids.filter(is_new)):
            releases = _find_releases(state, searched, pa.chunked_array([ids]))
            found.append(pa.table([ids, releases, owners.filter(is_new)], schema=OWNER_ROWS))
    if not len(late := stack_owner_rows(*found, *_read_as_the_latest_is(state, known.users))):
        return NOTHING_LEARNT
    # Whatever goes wrong, nothing is recorded twice, so a caller that repeats until nothing is found comes to an end.
    return LearntOwners(late=stack_owner_rows(late.join(state.late_owners, OWNER_ROWS.names, join_type="left anti")))


def _read_as_the_latest_is(state: DatasetState, users: IdSet) -> Iterator[pa.Table]:
    """Yield the users as owners in each earlier snapshot that stores an owner column which only the latest reads."""
    assert state.newest is not None
    now = OwnerReading.of(state.newest.options)
    for manifest in state.manifests if users and not state.newest.link_table else ():
        added = set(now.columns) - set(OwnerReading.of(manifest.options).columns)
        for column in sorted(added) if added and state.dataset.has_folder_of(manifest) else ():
            options = replace(options_of_version(state.dataset, manifest), aliases=None)
            options = options.with_reading(now._replace(columns=(column,), is_exact=options.exact_ids))
            with suppress(BoundingError):  # it need not have that column
                inputs = Inputs(peek_at_version(state.dataset, manifest))
                ledger = history_up_to(state, manifest).read_ledger(options)
                rows = stack_owner_rows(find_unlisted_owners(inputs, ledger, options)[0])
                yield rows.filter(pa.array(users.holds(match_again(rows["owner"], state.id_rules, "the ledger"))))


def find_remains(state: DatasetState, users: IdSet, passing_over: Collection[int]) -> Remains:
    """Search the versions that are still stored for what may be these users, and for mentions of them."""
    search, unsearched = _prepare_search(state, users), list[int]()
    doubtful, mentioning, versions = [], [], []
    for searched in _search_versions(state, search, passing_over, unsearched) if search.needles else ():
        rows = HitRows.of(search, searched.hits)
        doubtful.append(searched.ids.take(np.fromiter(rows.owned | rows.named | rows.doubtful, np.int64)))
        mentioning.append(searched.ids.take(np.fromiter(rows.mentioning, np.int64)))
        if any(rows):
            versions.append(searched.manifest.version)
    in_doubt = IdSet.of(*doubtful)
    return Remains(len(in_doubt), len(IdSet.of(*mentioning) - in_doubt), tuple(versions[::-1]), tuple(unsearched[::-1]))


def _prepare_search(state: DatasetState, users: IdSet) -> RawSearch:
    return RawSearch(users, IdSet(state.rules.aliases.vouched_for) - users)


def _search_versions(
    state: DatasetState, search: RawSearch, passing_over: Collection[int], unsearched: list[int]
) -> Iterator[_Searched]:
    """Search each stored version that lies within no other, the last first. Note in `unsearched` those that fail."""
    is_within_later = False
    for manifest in reversed(state.manifests):
        is_stored = not is_within_later and state.dataset.has_folder_of(manifest)
        is_searched = is_within_later
        if is_stored and manifest.version not in passing_over:
            try:
                yield _search_version(state, manifest, search)
                is_searched = True
            except BoundingError as error:
                log.warning("The owner cells of version %d cannot be searched. %s", manifest.version, error)
                unsearched.append(manifest.version)
        is_within_later = is_searched and holds_all_of_previous(manifest)


def _search_version(state: DatasetState, manifest: Manifest, search: RawSearch) -> _Searched:
    options = replace(options_of_version(state.dataset, manifest), aliases=None)
    if manifest.link_table:
        cells, reading = _read_ledger_as_cells(state, manifest, options), (DEFAULT_OWNER_COLUMN,)
        of_cells = replace(options, owner_columns=reading, id_column=OWNER_ROWS.names[0])
    else:
        cells, of_cells = peek_at_version(state.dataset, manifest), options
    hits = search_table(search, cells, of_cells) if cells.row_count else []
    ids = (
        read_record_ids(cells, find_id_column(cells, of_cells.id_column)) if hits else pa.chunked_array([], pa.int64())
    )
    return _Searched(manifest, options, hits, ids)


def _read_ledger_as_cells(state: DatasetState, manifest: Manifest, options: Options) -> Source:
    """Return a version's records with their owners. Of a link table, the dataset keeps no more than those ids."""
    ledger = history_up_to(state, manifest).read_ledger(options)
    owners = pa.LargeListArray.from_arrays(ledger.offsets, ledger.keys.take(ledger.users))
    rows = pa.table([ledger.ids, owners], [OWNER_ROWS.names[0], DEFAULT_OWNER_COLUMN])
    return Source.from_table("the ledger", rows.filter(pa.array(ledger.active)))


def _find_releases(state: DatasetState, searched: _Searched, ids: pa.ChunkedArray) -> np.ndarray:
    """Return the first version that held each of these records of a version."""
    if searched.manifest.mode == "replace":
        return np.full(len(ids), searched.manifest.version)
    ledger = history_up_to(state, searched.manifest).read_ledger(searched.options)
    releases: np.ndarray = ledger.released_in[positions_in(ids, ledger.ids)]
    return releases
