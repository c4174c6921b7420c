"""Find owners whom the ledger lacks: in the stored records, once a release reads more owners, and in a run's source.

What is found goes into the log, which then closes and recounts versions: see `publishing.rule_log`. So a release that
reads owners in a new way has only to raise `MATCHING_VERSION`.
"""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.core.coverage import versions_to_read_again
from contribution_bounding.core.dataset import Dataset, latest
from contribution_bounding.core.documents import Manifest
from contribution_bounding.errors import BoundingError
from contribution_bounding.options import Options
from contribution_bounding.ownership.id_sets import NO_IDS, IdSet
from contribution_bounding.ownership.matching import match_again
from contribution_bounding.pipeline.backend import Workspace
from contribution_bounding.pipeline.local import LocalWorkspace
from contribution_bounding.publishing.ledger import NO_UPKEEP, AppendHistory, holds_all_of_previous, since_last_snapshot
from contribution_bounding.publishing.ledger_rows import list_owners
from contribution_bounding.publishing.ledger_scan import read_ledger_rows
from contribution_bounding.publishing.old_formats import (
    find_unnoted_real_ids,
    has_older_keys,
    keeps_owner_cells,
)
from contribution_bounding.publishing.plan import Plan
from contribution_bounding.publishing.rule_log import commit_entry
from contribution_bounding.publishing.state import DatasetState
from contribution_bounding.publishing.stored_options import has_same_placeholders, options_of_version
from contribution_bounding.publishing.versions import peek_at_version
from contribution_bounding.rules.in_force import Changes
from contribution_bounding.rules.learnt_owners import NOTHING_LEARNT, LearntOwners, stack_owner_rows

log = logging.getLogger(__name__)


def is_reading_due(dataset: Dataset) -> bool:
    """Tell whether a dataset has a version whose owners only an earlier release has read."""
    manifests = dataset.manifests()
    return bool(versions_to_read_again(manifests, dataset.log_entries(manifests)))


def record_owners_read_again(dataset: Dataset, work: Workspace[Any]) -> None:
    """Read again the owners that an earlier release has read, and record the result."""
    while is_reading_due(dataset):
        state = DatasetState.load(dataset)
        if (learnt := read_owners_again(state, work, needs_latest=True)) and commit_entry(
            state, Changes("withdraw", learnt=learnt)
        ):
            return


def try_to_read_owners_again(dataset: Dataset) -> None:
    """Do so on this machine, for a command. If that fails it stays due, and the command can still delete versions."""
    try:
        record_owners_read_again(dataset, LocalWorkspace())
    except BoundingError as error:
        log.warning("The owners cannot be read again, and may be incomplete. %s", error)


def read_owners_again(state: DatasetState, work: Workspace[Any], *, needs_latest: bool = False) -> LearntOwners:
    """Return what today's reading finds in the versions that an earlier release has read. Nothing is written.

    :param needs_latest: refuse if an append dataset's latest version cannot be read, as nothing could be built on it
    """
    if not (due := versions_to_read_again(state.manifests, state.entries)):
        return NOTHING_LEARNT
    log.info("An earlier release read the owners of %s, so they are read again.", state.dataset.root)
    found, is_complete, later = [], dict[int, bool](), None
    for manifest in reversed(state.manifests):
        if later and holds_all_of_previous(later):
            is_complete[manifest.version] = is_complete[later.version]
        elif manifest.mode == "append" or manifest.version in due:  # an append version carries older records on
            is_needed = needs_latest and manifest.mode == "append" and manifest is state.newest
            read = _read_version if is_needed else _try_to_read_version
            late, is_complete[manifest.version] = read(state, manifest, work)
            found.append(late)
        later = manifest
    late = stack_owner_rows(*found)
    distinct = late.group_by(late.column_names, use_threads=False).aggregate([])
    with_real_ids = find_unnoted_real_ids(state.dataset, state.manifests)
    return LearntOwners(late=stack_owner_rows(distinct), is_complete=is_complete, with_real_ids=with_real_ids)


def _try_to_read_version(state: DatasetState, manifest: Manifest, work: Workspace[Any]) -> tuple[pa.Table, bool]:
    if not state.dataset.has_folder_of(manifest):
        return stack_owner_rows(), False
    try:
        return _read_version(state, manifest, work)
    except BoundingError as error:
        log.warning("The owners of version %d cannot be read again. %s", manifest.version, error)
        return stack_owner_rows(), False


def _read_version(state: DatasetState, manifest: Manifest, work: Workspace[Any]) -> tuple[pa.Table, bool]:
    """Return a version's late owners, and whether those are all."""
    dataset = state.dataset
    options = _as_written(options_of_version(dataset, manifest))
    knows_placeholders = not manifest.records_missing_owner or has_same_placeholders(dataset, manifest, options)
    is_readable = knows_placeholders and not manifest.link_table
    if not manifest.ledger and manifest.mode == "replace":
        return (_find_owners_that_matter(state, manifest) if is_readable else stack_owner_rows()), is_readable
    inputs = None
    if is_readable and manifest.records:
        files = list(map(dataset.find_file, manifest.files))
        for stored, fingerprint in zip(manifest.files, work.fingerprints(files), strict=True):
            dataset.verify_file(stored, fingerprint)
        inputs = work.open(dataset.root / manifest.path, None, None, NO_IDS, options)
    late = work.compare_owners(inputs, options, history_up_to(state, manifest)).unlisted
    return late, is_readable and keeps_owner_cells(manifest, peek_at_version(dataset, manifest).schema.names)


def _find_owners_that_matter(state: DatasetState, manifest: Manifest) -> pa.Table:
    """Return the owners who are out or over the b, in a snapshot that has no ledger.

    Such a snapshot's owners are read from its records each time, so no others have to be stored.
    """
    batches = read_ledger_rows(state.dataset, manifest) or ()
    rows = stack_owner_rows(*(list_owners(batch, manifest.version) for batch in batches))
    users = state.rules.aliases.resolve(match_again(rows["owner"], state.id_rules, "the ledger"))
    counts = pc.value_counts(users)
    busy = counts.field("values").filter(pc.greater(counts.field("counts"), manifest.max_contribution))
    out = NO_IDS if manifest.version in state.closed else state.rules.out
    return rows.filter(pa.array((IdSet.of(busy) | out).holds(users)))


def history_up_to(state: DatasetState, manifest: Manifest) -> AppendHistory:
    """Return the versions whose ledger rows tell who is in this one."""
    chain = state.manifests[: manifest.version] if manifest.mode == "append" else [manifest]
    return AppendHistory(state.dataset, chain, state.late_owners_in(since_last_snapshot(chain)))


def learn_from_delivery(plan: Plan, history: AppendHistory, work: Workspace[Any], inputs: Any) -> LearntOwners:
    """Return what an append run's source says of the records whose owners could not be read again from the store."""
    state = plan.state
    if history.head is None or history.head.version not in state.incomplete:
        return NOTHING_LEARNT
    last_older = max((item.version for item in state.manifests if has_older_keys(item)), default=0)
    compared = work.compare_owners(inputs, _as_written(plan.options), replace(history, upkeep=NO_UPKEEP))
    late = stack_owner_rows(compared.unlisted).filter(pc.field("released_in") <= last_older)
    if compared.oldest_absent is not None and compared.oldest_absent <= last_older:
        return LearntOwners(late=late)
    return LearntOwners(late=late, is_complete=dict.fromkeys(_versions_within_last(state.manifests), True))


def _versions_within_last(manifests: Sequence[Manifest]) -> range:
    first = max((item.version for item in manifests if not holds_all_of_previous(item)), default=1)
    return range(first, manifests[-1].version + 1)


def learn_from_snapshot(plan: Plan, work: Workspace[Any], inputs: Any) -> LearntOwners:
    """Return the owners whom a run's source adds to the records of the snapshot before it, kept again or not."""
    state, data_time = plan.state, plan.run.given.data_time
    older = [item for item in state.manifests if datetime.fromisoformat(item.data_time) <= data_time]
    before = latest(older) or state.newest
    if before is None or before.mode == "append" or before.options.get("id_column") != plan.options.id_column:
        return NOTHING_LEARNT
    if before.version not in state.snapshots_with_ids:
        return NOTHING_LEARNT
    try:
        compared = work.compare_owners(inputs, _as_written(plan.options), history_up_to(state, before))
    except BoundingError as error:  # a snapshot builds on no other, so it can still be published
        log.warning("The owners could not be compared with those in version %d. %s", before.version, error)
        return NOTHING_LEARNT
    return LearntOwners(of_snapshot=stack_owner_rows(compared.unlisted))


def _as_written(options: Options) -> Options:
    return replace(options.without_order(), aliases=None, time_column=None)
