"""Which versions open for training. The provider's commands and the trainer both ask here.

This is how an opt-out reaches a trainer, who can read no user id:

1. A run or a withdrawal looks for the user in every version, and commits an `OptOutEntry` that lists the versions
   which hold them (the provider's `publishing/opt_outs.py`).
2. From then on `closed_versions` counts those versions as closed.
3. The trainer calls `require_not_closed` when it opens a version, and before it reserves budget. `train_private` and
   the reference trainers also call it between stretches of steps. A loop on `make_private` runs to its end.

So the entry takes effect by itself. A kill or a race can close a version too many, but never leave one open.
"""

from __future__ import annotations

from collections.abc import Sequence

from .dataset import Dataset, latest
from .documents import OptOutEntry, ReaderManifest
from .errors import InputError, PrunedError


def closed_versions(manifests: Sequence[ReaderManifest], opt_outs: Sequence[OptOutEntry]) -> dict[int, str]:
    """Return the versions that hold withdrawn records, or may hold some, each with the reason as a sentence."""
    reasons = {}
    for manifest in manifests:
        if any(_closes(entry, manifest) for entry in opt_outs):
            reasons[manifest.version] = f"An opt-out has withdrawn records that version {manifest.version} may hold."
    # An append version also withdraws records without any opt-out, when a capacity is lowered.
    for later in manifests:
        if later.withdrawn_since_version is None:
            continue
        for version in range(later.withdrawn_since_version, later.version):
            reasons[version] = f"Version {later.version} has withdrawn records that version {version} holds."
    return reasons


def _closes(entry: OptOutEntry, manifest: ReaderManifest) -> bool:
    if entry.by == "readmit" or not (entry.users or entry.records):
        return False
    if manifest.version <= entry.versions_seen:
        return manifest.version in entry.versions_holding
    # This version is newer than the entry's search. It is closed unless its publisher had read the entry.
    return manifest.opt_outs_read < entry.number


def require_not_closed(dataset: Dataset, version: int) -> None:
    """Refuse a version that is closed at this moment."""
    manifests = dataset.require_whole_history(dataset.read_all(ReaderManifest))
    if reason := closed_versions(manifests, dataset.opt_outs(manifests)).get(version):
        raise InputError(
            f"{reason} Use a later version, which the next run or withdrawal publishes if there is none, "
            "or ask for this one with allow_withdrawn (--allow-withdrawn)."
        )


def pruned_versions(dataset: Dataset, manifests: Sequence[ReaderManifest]) -> set[int]:
    """Return the versions whose records were deleted on purpose."""
    pruned = dataset.marked_as_pruned()
    # Format 1 had no command to prune with, so its old versions were deleted by hand, and have no mark.
    newest = latest(manifests)
    for manifest in manifests:
        may_be_unmarked = manifest.format_version == 1 and manifest is not newest and manifest.version not in pruned
        if may_be_unmarked and not any((dataset.root / file.path).exists() for file in manifest.files):
            pruned.add(manifest.version)
    return pruned


def require_not_pruned(dataset: Dataset, manifest: ReaderManifest) -> None:
    """Refuse a version whose records were deleted on purpose."""
    manifests = dataset.read_all(ReaderManifest) if manifest.format_version == 1 else []
    if manifest.version in pruned_versions(dataset, manifests):
        raise PrunedError(
            f"Version {manifest.version} of {dataset.root} was pruned: its records are deleted. Use a later version."
        )
