"""Stream the ledger rows of some versions, with every owner that each record is known to have."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator, Sequence
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.core.access import pruned_versions
from contribution_bounding.core.dataset import Dataset
from contribution_bounding.core.documents import Manifest
from contribution_bounding.core.errors import AlteredError
from contribution_bounding.publishing.ledger_rows import as_full_rows
from contribution_bounding.publishing.old_formats import derive_ledger_rows
from contribution_bounding.publishing.stored_options import options_of_version
from contribution_bounding.publishing.versions import open_stored_files, open_version

log = logging.getLogger(__name__)


def read_ledger_rows(dataset: Dataset, manifest: Manifest) -> Iterable[pa.RecordBatch] | None:
    """Stream the rows that a version added to the ledger. None means that nothing stored tells its owners."""
    if manifest.ledger:
        return map(as_full_rows, open_stored_files(dataset, manifest.ledger).batches())
    if manifest.link_table or manifest.version in pruned_versions(dataset, dataset.manifests()):
        return None
    return derive_ledger_rows(open_version(dataset, manifest), options_of_version(dataset, manifest))


def scan_ledgers(
    dataset: Dataset, manifests: Sequence[Manifest], fewest_rows: int, despite_damage: bool
) -> Iterator[tuple[Manifest, Iterable[pa.RecordBatch], bool]]:
    """Yield each version with the rows that it added to the ledger, and whether all its owners are then known.

    A record has all the owners that it ever had, so one who was added later also owns it in the earlier versions.

    :param fewest_rows: of a batch. The work on each includes a look at all wanted ids, so give their number
    """
    try:
        gains, has_lost_gains = read_gained_rows(dataset, manifests), False
    except AlteredError:
        if not despite_damage:
            raise
        gains, has_lost_gains = None, True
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
        is_whole = batches is not None and not (is_damaged or has_lost_gains)
        rows = map(partial(_add_gained_owners, gains, manifest.version), batches or ())
        yield manifest, _join_batches(rows, fewest_rows), is_whole


def _join_batches(batches: Iterable[pa.RecordBatch], fewest_rows: int) -> Iterator[pa.RecordBatch]:
    pending: list[pa.RecordBatch] = []
    for batch in batches:
        pending.append(batch)
        if sum(map(len, pending)) >= fewest_rows:
            yield from pa.Table.from_batches(pending).combine_chunks().to_batches()
            pending = []
    if pending:
        yield from pa.Table.from_batches(pending).combine_chunks().to_batches()


def read_gained_rows(dataset: Dataset, manifests: Sequence[Manifest]) -> pa.Table | None:
    """Return the ledger rows with which records gained owners in these versions, the newest first, if there are any."""
    gaining = [manifest for manifest in reversed(manifests) if manifest.records_gaining_owners]
    rows = (batch for manifest in gaining for batch in read_ledger_rows(dataset, manifest) or ())
    batches = [batch.filter(batch["gained_owners"]) for batch in rows]
    return pa.Table.from_batches(batches) if batches else None


def _add_gained_owners(gains: pa.Table | None, version: int, batch: pa.RecordBatch) -> pa.RecordBatch:
    if gains is None:
        return batch

    def name_releases(rows: pa.Table | pa.RecordBatch) -> pa.Array:  # an id that has expired may come again
        released_in = rows["released_in"].fill_null(version).cast(pa.large_string())
        return pc.binary_join_element_wise(released_in, rows["record_id"], pa.scalar(":", pa.large_string()))

    gained = gains["owners"].take(pc.index_in(name_releases(batch), name_releases(gains))).combine_chunks()
    rows = np.concatenate([pc.list_parent_indices(lists) for lists in (batch["owners"], gained)])
    owners = pa.concat_arrays([batch["owners"].flatten(), gained.flatten()]).take(np.argsort(rows, kind="stable"))
    offsets = np.append(0, np.bincount(rows, minlength=len(batch)).cumsum())
    columns = dict(zip(batch.schema.names, batch.columns, strict=True))
    return pa.RecordBatch.from_pydict(columns | {"owners": pa.LargeListArray.from_arrays(offsets, owners)})
