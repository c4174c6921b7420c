"""Delete what still holds some withdrawn users or records, and give a receipt.

The receipt is worked out from the ledger and from what is stored now, and not from what this process has done. So
repeating an erasure after a crash finishes it, and names the same versions and training runs.
"""

from __future__ import annotations

from datetime import UTC, datetime

from contribution_bounding.core.access import true_max_contributions
from contribution_bounding.core.dataset import Dataset
from contribution_bounding.core.documents import shared_fields
from contribution_bounding.core.storage import Location
from contribution_bounding.pipeline.requests import Named
from contribution_bounding.pipeline.staging import remove_stale_staging
from contribution_bounding.publishing.holdings import find_holdings
from contribution_bounding.publishing.pruning import prune
from contribution_bounding.publishing.state import DatasetState
from contribution_bounding.results.commands import Receipt, TrainingRun


def erase_withdrawn(dataset: Dataset, named: Named, staging: Location) -> Receipt:
    """Delete the closed versions that hold these ids, the leftovers of killed runs, and stale staging."""
    state = DatasetState.load(dataset)
    found = find_holdings(state, named.all_ids, named.records, despite_damage=True)
    holding = found.versions_holding
    pruning = prune(dataset, withdrawn=True, keep=None, delete=True, among=holding)
    staging_deleted, staging_left = remove_stale_staging(staging)
    left = [item.version for item in state.manifests if item.version in holding and dataset.has_folder_of(item)]
    true_b = true_max_contributions(state.manifests, state.entries)
    runs = [
        TrainingRun(**shared_fields(run, TrainingRun), is_understated=true_b[run.version] > run.capacity)
        for run in dataset.reservations()
        if run.version in holding
    ]
    return Receipt(
        erased_at=datetime.now(UTC).isoformat(),
        records=len(found.records_found),
        versions_deleted=tuple(version for version in holding if version not in left),
        versions_left=tuple(left),
        training_runs=tuple(runs),
        folders_deleted=len(pruning.leftovers) + staging_deleted,
        folders_left=len(pruning.maybe_in_progress) + staging_left,
        staging_found=not staging.is_local or staging.exists(),
    )
