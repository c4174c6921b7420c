"""Stream the ledger rows of some versions, with every owner that each record is known to have."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator, Sequence
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.core.access import has_unlogged_gains, pruned_versions
from contribution_bounding.core.dataset import Dataset
from contribution_bounding.core.documents import Manifest
from contribution_bounding.core.errors import AlteredError
from contribution_bounding.publishing.ledger_rows import add_late_owners, as_full_rows, list_owners
from contribution_bounding.publishing.old_formats import derive_ledger_rows
from contribution_bounding.publishing.state import DatasetState
from contribution_bounding.publishing.stored_options import options_of_version
from contribution_bounding.publishing.versions import open_stored_files, open_version
from contribution_bounding.rules.learnt_owners import stack_owner_rows

log = logging.getLogger(__name__)


def read_ledger_rows(dataset: Dataset, manifest: Manifest) -> Iterable[pa.RecordBatch] | None:
    """Stream the rows that a version added to the ledger. None means that nothing stored tells its owners."""
    if manifest.ledger:
        return map(as_full_rows, open_stored_files(dataset, manifest.ledger).batches())
    if manifest.link_table or manifest.version in pruned_versions(dataset, dataset.manifests()):
        return None
    return derive_ledger_rows(open_version(dataset, manifest), options_of_version(dataset, manifest))


def scan_ledgers(
    state: DatasetState, manifests: Sequence[Manifest], fewest_rows: int, despite_damage: bool
) -> Iterator[tuple[Manifest, Iterable[pa.RecordBatch], bool]]:
    """Yield each version with the rows that it added to the ledger, and whether all its owners are then known.

    A record has all the owners that it ever had, so a late owner also owns it in the earlier versions.

    :param fewest_rows: of a batch. The work on each includes a look at all wanted ids, so give their number
    """
    dataset = state.dataset
    try:
        late, has_lost_owners = _read_late_owners(state, manifests), False
    except AlteredError:
        if not despite_damage:
            raise
        late, has_lost_owners = stack_owner_rows(), True
    is_damaged = False  # the ledger of the version at hand, or of one that it builds on
    for manifest in manifests:
        is_damaged = is_damaged and manifest.mode == "append"
        try:
            batches = read_ledger_rows(dataset, manifest)
        except AlteredError as error:
            if not despite_damage:
                raise
            log.warning("Version %d cannot be searched, so it counts as holding them. %s", manifest.version, error)
            batches, is_damaged = None, True
        is_whole = batches is not None and not (is_damaged or has_lost_owners)
        own = late if manifest.mode == "append" else late.filter(pc.field("released_in") == manifest.version)
        rows = _join_batches(batches or (), max(fewest_rows, len(own)))
        yield manifest, map(partial(add_late_owners, version=manifest.version, late=own), rows), is_whole


def _read_late_owners(state: DatasetState, manifests: Sequence[Manifest]) -> pa.Table:
    unlogged = (read_gained_owners(state.dataset, item) for item in manifests if has_unlogged_gains(item))
    return stack_owner_rows(state.late_owners_in(manifests), *unlogged)


def read_gained_owners(dataset: Dataset, manifest: Manifest) -> pa.Table:
    """Return the owners of the records that have gained one in this version, by an update."""
    batches = read_ledger_rows(dataset, manifest) if manifest.records_gaining_owners else ()
    gaining = (batch.filter(batch["gained_owners"]) for batch in batches or ())
    return stack_owner_rows(*(list_owners(batch, manifest.version) for batch in gaining))


def _join_batches(batches: Iterable[pa.RecordBatch], fewest_rows: int) -> Iterator[pa.RecordBatch]:
    pending: list[pa.RecordBatch] = []
    for batch in batches:
        pending.append(batch)
        if sum(map(len, pending)) >= fewest_rows:
            yield from pa.Table.from_batches(pending).combine_chunks().to_batches()
            pending = []
    if pending:
        yield from pa.Table.from_batches(pending).combine_chunks().to_batches()
