"""Delete what still holds some withdrawn users or records, and give a receipt.

The receipt is worked out from the ledger and from what is stored now, and not from what this process has done. So
repeating an erasure after a crash finishes it, and names the same versions and training runs.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from itertools import compress

import pyarrow as pa

from contribution_bounding.core.access import true_max_contributions
from contribution_bounding.core.coverage import describe_uncovered
from contribution_bounding.core.dataset import Dataset
from contribution_bounding.core.documents import Manifest, ModelRecord, PruneMark, Reservation, shared_fields
from contribution_bounding.core.errors import hide_addresses
from contribution_bounding.core.registry import runs_of
from contribution_bounding.core.storage import Location
from contribution_bounding.ownership.id_sets import IdSet
from contribution_bounding.ownership.matching import match_again
from contribution_bounding.pipeline.requests import Named, list_incomplete
from contribution_bounding.pipeline.staging import remove_stale_staging
from contribution_bounding.pipeline.stored_cells import find_remains
from contribution_bounding.publishing.holdings import Holdings
from contribution_bounding.publishing.pruning import prune
from contribution_bounding.publishing.state import DatasetState
from contribution_bounding.publishing.stored_options import read_exempt
from contribution_bounding.results.commands import Receipt, TrainingRun


def erase_withdrawn(dataset: Dataset, named: Named, staging: Location, reference: str | None) -> Receipt:
    """Delete the closed versions that hold these ids, the leftovers of killed runs, and stale staging."""
    state = DatasetState.load(dataset)
    found = named.find_in(state)
    holding = found.versions_holding
    pruning = prune(dataset, withdrawn=True, keep=None, delete=True, among=holding)
    staging_deleted, staging_left = remove_stale_staging(staging)

    left = [item.version for item in state.manifests if item.version in holding and dataset.has_folder_of(item)]
    all_runs = runs_of(dataset)
    runs = [run for run in all_runs if run.version in holding]
    remains = find_remains(state, named.all_ids, passing_over=left)
    return Receipt(
        dataset=str(dataset.root),
        reference=reference,
        erased_at=datetime.now(UTC).isoformat(),
        records=len(found.records_found),
        versions_deleted=tuple(version for version in holding if version not in left),
        versions_deleted_before=tuple(sorted(_find_deleted_before(state, named).intersection(holding) - set(left))),
        versions_left=tuple(left),
        training_runs=tuple(_describe_runs(state, named, found, runs)),
        not_covered=tuple(describe_uncovered(state.manifests, state.entries, runs)),
        folders_deleted=len(pruning.leftovers) + staging_deleted,
        folders_left=len(pruning.maybe_in_progress) + staging_left,
        staging_found=not staging.is_local or staging.exists(),
        records_in_doubt=remains.records_in_doubt,
        records_mentioning=remains.records_mentioning,
        versions_with_hits=remains.versions,
        versions_incomplete=tuple(sorted({*list_incomplete(state, all_runs, holding), *remains.versions_unsearched})),
    )


def _find_deleted_before(state: DatasetState, named: Named) -> set[int]:
    """Return the versions that were pruned before the last of these ids was withdrawn."""
    times = (
        datetime.fromisoformat(entry.recorded_at)
        for entry, changes in zip(state.entries, state.changes, strict=True)
        if entry.by == "withdraw" and (changes.users & named.all_ids or changes.records & named.records)
    )
    asked_at = max(times, default=datetime.now(UTC))
    marks = state.dataset.read_all(PruneMark)
    return {mark.version for mark in marks if datetime.fromisoformat(mark.pruned_at) < asked_at}


def _describe_runs(
    state: DatasetState, named: Named, found: Holdings, runs: Sequence[Reservation]
) -> Iterator[TrainingRun]:
    """Describe these runs, with what each has left behind."""
    true_b = true_max_contributions(state.manifests, state.entries)
    manifests = {manifest.version: manifest for manifest in state.manifests}
    statements = {record.run: record.statement for record in state.dataset.read_all(ModelRecord)}
    for run in runs:
        model = statements.get(run.number_in_dataset, {}).get("model")
        is_told = run.kind != "training" or run.written_by is not None
        fields = shared_fields(run, TrainingRun)
        # A job removes its checkpoint once the model is stored.
        fields["checkpoint"] = hide_addresses(run.checkpoint) if run.checkpoint and not model else None
        yield TrainingRun(
            **fields,
            is_understated=true_b.get(run.version, 0) > run.capacity,
            has_model=run.number_in_dataset in statements if is_told else None,
            model=model and hide_addresses(model),
            people_exempt=_count_exempt(state, manifests[run.version], named, found),
        )


def _count_exempt(state: DatasetState, manifest: Manifest, named: Named, found: Holdings) -> int:
    """Count the named people who were exempt in a version that holds their records."""
    if not manifest.exempt:
        return 0
    aliases = state.rules.aliases
    exempt = aliases.all_ids_of(IdSet.of(match_again(read_exempt(state.dataset, manifest), state.id_rules)))
    owned = found.owned.filter(pa.array(found.records_in(manifest.version).holds(found.owned["record_id"])))
    owners = IdSet.of(found.users.array.take(owned["user"]))
    return len(set(compress(named.people, named.flag_people(exempt & owners))))
