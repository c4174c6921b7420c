"""Open the files of a published version, and describe versions for tasks and commands."""

from __future__ import annotations

from collections.abc import Sequence

from contribution_bounding.core.access import closed_versions, require_not_pruned
from contribution_bounding.core.dataset import Dataset, latest
from contribution_bounding.core.documents import Manifest, StoredFile, shared_fields
from contribution_bounding.errors import BoundingError
from contribution_bounding.results.steps import Published, VersionRow
from contribution_bounding.tables.formats.parquet import parquet_part
from contribution_bounding.tables.source import Source

VERSIONS_LISTED = 20  # few enough for XCom


def open_stored_files(dataset: Dataset, files: Sequence[StoredFile], folder: str | None = None) -> Source:
    """Verify the checksums of some files of the dataset, and open them as one table."""
    parts = [parquet_part(file, str(file)) for file in map(dataset.verify_file, files)]
    return Source(str(dataset.root / folder if folder else dataset.root), parts)


def open_version(dataset: Dataset, manifest: Manifest) -> Source:
    """Verify and open the records of a version. One that is closed for training opens here too."""
    require_not_pruned(dataset, manifest)
    return open_stored_files(dataset, manifest.files, manifest.path)


def peek_at_version(dataset: Dataset, manifest: Manifest) -> Source:
    """Open the records of a version to read a few columns, without the cost of verifying all its bytes."""
    name = f"version {manifest.version} of {dataset.root}"
    return Source(name, [parquet_part(dataset.find_file(file), name) for file in manifest.files])


def require_latest(dataset: Dataset, manifests: Sequence[Manifest]) -> Manifest:
    """Return the latest version, and refuse a dataset that has none."""
    if (newest := latest(manifests)) is None:
        raise BoundingError(f"{dataset.root} has no published version. Give the folder that was published to.")
    return newest


def describe_version(dataset: Dataset, manifest: Manifest) -> Published:
    """Describe a version, with the versions that lead up to it."""
    manifests = dataset.read_all(Manifest)
    history = [item for item in manifests if item.version <= manifest.version][-VERSIONS_LISTED:]
    closed = closed_versions(manifests, dataset.log_entries(manifests))
    return Published(
        closed_versions=tuple(item.version for item in history if item.version in closed),
        **shared_fields(manifest, Published),
        uri=(dataset.root / manifest.path).uri,
        dataset=dataset.root.uri,
        manifest=dataset.file_of(Manifest, manifest.version).uri,
        latest_version=require_latest(dataset, manifests).version,
        history=tuple(
            VersionRow(item.version, item.data_time[:16], item.records, item.max_contribution) for item in history
        ),
    )
