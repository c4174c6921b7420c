"""Delete the records of old versions, and what killed runs left behind."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from datetime import UTC, datetime

from contribution_bounding.core.access import closed_versions, expired_versions, pruned_versions, versions_in_training
from contribution_bounding.core.dataset import Dataset, folders_named_by, recency
from contribution_bounding.core.documents import PLAIN_FORMAT, LogEntry, Manifest, PruneMark
from contribution_bounding.core.storage import Location
from contribution_bounding.core.stores import is_idle
from contribution_bounding.publishing.private_files import DIGEST_KEY
from contribution_bounding.publishing.versions import require_latest
from contribution_bounding.results.commands import Pruning


def prune(
    dataset: Dataset, *, withdrawn: bool, keep: int | None, delete: bool, among: Collection[int] | None = None
) -> Pruning:
    """List what can go, and with `delete` delete it. Expired versions need no asking for, and the latest one stays.

    :param withdrawn: take the versions that are closed
    :param keep: take all but this many newest versions
    :param among: take no version but these
    """
    # Listed before the manifests, so that a folder which is committed meanwhile is seen to be named.
    folders = [item for area in ("versions", "_ledger") for item in (dataset.root / area).children()]
    folders += [item for item in dataset.root.children() if item.name.startswith("_probe-")]
    manifests = dataset.manifests()
    opt_outs = dataset.log_entries(manifests)
    dataset.require_none_lost(manifests, opt_outs)  # or its files would be taken for leftovers
    if not folders:
        require_latest(dataset, manifests)

    older = sorted(manifests, key=recency, reverse=True)[1:]
    unwanted = pruned_versions(dataset, manifests)  # if the folder of one is still there, its prune was killed
    if expired := expired_versions(manifests) - unwanted:
        unwanted |= expired - versions_in_training(dataset)
    if keep:
        present = [manifest.version for manifest in older if manifest.version not in unwanted]
        unwanted.update(present[keep - 1 :])
    if withdrawn:
        unwanted.update(closed_versions(manifests, opt_outs))
    if among is not None:
        unwanted.intersection_update(among)
    stored = (dataset.root / "versions").names_of_children()
    doomed = [item for item in older if item.version in unwanted and item.folder_name in stored]
    dead, maybe_alive = _find_leftovers(dataset, folders, manifests, opt_outs)

    if delete:
        for manifest in doomed:
            now = datetime.now(UTC).isoformat()
            dataset.commit(PruneMark(format_version=PLAIN_FORMAT, version=manifest.version, pruned_at=now))
            (dataset.root / manifest.path).remove()
        for path in dead:
            (dataset.root / path).remove()
    versions = tuple(sorted(manifest.version for manifest in doomed))
    return Pruning(versions=versions, leftovers=tuple(dead), maybe_in_progress=tuple(maybe_alive), deleted=delete)


def _find_leftovers(
    dataset: Dataset, folders: Sequence[Location], manifests: Sequence[Manifest], opt_outs: Sequence[LogEntry]
) -> tuple[list[str], list[str]]:
    """Return the paths that no document names: those of dead attempts, and those that may still be written."""
    named = folders_named_by(manifests, opt_outs)
    last_version = manifests[-1].version if manifests else 0
    dead: list[str] = []
    maybe_alive: list[str] = []
    for folder in folders:
        if folder.name not in named and folder.path != (dataset.root / DIGEST_KEY).path:
            paths = dead if _is_dead(folder, last_version) else maybe_alive
            paths.append(folder.path.removeprefix(dataset.root.path + "/"))
    return dead, maybe_alive


def _is_dead(folder: Location, last_version: int) -> bool:
    if (number := re.search(r"-for-(\d+)$", folder.name)) and int(number[1]) <= last_version:
        return True
    return is_idle(folder)
