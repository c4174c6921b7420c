"""Delete the records of old versions, and what killed runs left behind."""

from __future__ import annotations

import re
from datetime import UTC, datetime, timedelta

from contribution_bounding.errors import BoundingError
from contribution_bounding.publishing.dataset import Dataset, by_recency, create_json
from contribution_bounding.publishing.manifest import FORMAT_VERSION
from contribution_bounding.publishing.opt_outs import closed_versions, read_entries
from contribution_bounding.results.requests import Pruning
from contribution_bounding.tables.storage import Location

IDLE = timedelta(hours=24)  # after this long without a write, an attempt is taken for dead


def prune(dataset: Dataset, *, withdrawn: bool, keep: int | None, delete: bool) -> Pruning:
    # Listed before the manifests, so that one which is committed meanwhile is seen to be named.
    loose = [item for area in ("versions", "_ledger") for item in (dataset.root / area).children()]
    loose += [item for item in dataset.root.children() if item.name.startswith("_probe-")]
    manifests, entries, marked = dataset.manifests(), read_entries(dataset), dataset.pruned()
    if not manifests and not loose:
        raise BoundingError(f"{dataset.root} has no published version.")

    older = sorted(manifests, key=by_recency, reverse=True)[1:]
    unwanted = closed_versions(manifests, entries) if withdrawn else set()
    unwanted |= (
        {item.version for item in [item for item in older if item.version not in marked][keep - 1 :]} if keep else set()
    )
    # A marked version whose folder is still there is from a prune that was killed.
    doomed = [item for item in older if item.version in unwanted | marked and (dataset.root / item.path).exists()]

    named = {item.folder_name for item in manifests}
    named |= {file.path.split("/")[1] for entry in entries for file in (*entry.users, *entry.records)}
    last = manifests[-1].version if manifests else 0
    unnamed = {
        item.path.removeprefix(dataset.root.path + "/"): _is_dead(item, last)
        for item in loose
        if item.name not in named
    }

    for manifest in doomed if delete else ():
        mark = {
            "format_version": FORMAT_VERSION,
            "version": manifest.version,
            "pruned_at": datetime.now(UTC).isoformat(),
        }
        create_json(dataset.root / "pruned" / f"{manifest.version:08d}.json", mark)
        (dataset.root / manifest.path).remove()
    leftovers = tuple(path for path, is_dead in unnamed.items() if is_dead)
    for path in leftovers if delete else ():
        (dataset.root / path).remove()
    recent = tuple(path for path, is_dead in unnamed.items() if not is_dead)
    return Pruning(
        versions=tuple(sorted(item.version for item in doomed)),
        leftovers=leftovers,
        maybe_in_progress=recent,
        deleted=delete,
    )


def _is_dead(folder: Location, last_version: int) -> bool:
    if (number := re.search(r"-for-(\d+)$", folder.name)) and int(number[1]) <= last_version:
        return True
    try:
        written = max(map(folder.fs.modified, folder.fs.find(folder.path) or [folder.path]))
    except FileNotFoundError:
        return False
    return bool(datetime.now(UTC) - written.replace(tzinfo=written.tzinfo or UTC) > IDLE)
