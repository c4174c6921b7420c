"""A published dataset: numbered manifests, each of which names an immutable folder of Parquet files."""

from __future__ import annotations

import json
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import datetime

from msgspec.structs import replace

from contribution_bounding.errors import BoundingError
from contribution_bounding.publishing.manifest import (
    MANIFEST_NAME,
    AlteredError,
    Manifest,
    PrunedError,
    StoredFile,
    read_manifest,
)
from contribution_bounding.results.encoding import Json, fields_of, to_json
from contribution_bounding.results.settings import Run
from contribution_bounding.results.steps import Published, VersionRow
from contribution_bounding.results.versions import ListedVersion
from contribution_bounding.tables.formats.parquet import parquet_part
from contribution_bounding.tables.source import Source
from contribution_bounding.tables.storage import Fingerprint, Location

VERSIONS_LISTED = 20  # few enough for XCom


@dataclass(frozen=True)
class Dataset:
    root: Location

    def manifest_location(self, version: int) -> Location:
        return self.root / "manifests" / f"{version:08d}.json"

    def manifests(self) -> list[Manifest]:
        """Every committed version, oldest first."""
        files = [file for file in (self.root / "manifests").children() if MANIFEST_NAME.fullmatch(file.name)]
        with ThreadPoolExecutor(8) as pool:
            return list(pool.map(read_manifest, files))

    def commit(self, manifest: Manifest) -> bool:
        """Make the version exist, unless somebody else took its number first."""
        return create_json(self.manifest_location(manifest.version), to_json(manifest))

    def listed(self, entry: StoredFile) -> Location:
        file = self.root / entry.path
        if not file.exists():
            raise AlteredError(f"{file} is listed in its manifest, but is gone.")
        return file

    def verified(self, entry: StoredFile, fingerprint: Fingerprint | None = None) -> Location:
        """A file that a manifest lists, if it still has the listed bytes."""
        file = self.listed(entry)
        if (fingerprint or file.fingerprint()) != Fingerprint(entry.bytes, entry.sha256):
            raise AlteredError(f"{file} was altered: its checksum is not the one in its manifest.")
        return file

    def pruned(self) -> set[int]:
        return {int(file.name[:8]) for file in (self.root / "pruned").children() if MANIFEST_NAME.fullmatch(file.name)}

    def require_unpruned(self, manifest: Manifest) -> None:
        if manifest.version in self.pruned():
            raise PrunedError(f"Version {manifest.version} of {self.root} was pruned: its records are deleted.")

    def open_version(self, manifest: Manifest) -> Source:
        """The records of a version, after their checksums were verified."""
        self.require_unpruned(manifest)
        files = map(self.verified, manifest.files)
        return Source(str(self.root / manifest.path), [parquet_part(file, str(file)) for file in files])

    def describe(self, manifest: Manifest) -> Published:
        return Published(
            **fields_of(manifest, Published),
            uri=str(self.root / manifest.path),
            dataset=str(self.root),
            manifest=str(self.manifest_location(manifest.version)),
        )

    def list_versions(self, closed: Callable[[Sequence[Manifest]], set[int]]) -> list[ListedVersion]:
        manifests, pruned = self.manifests(), self.pruned()
        if (newest := latest(manifests)) is None:
            raise BoundingError(f"{self.root} has no published version.")
        unusable = closed(manifests) | pruned
        return [
            ListedVersion(
                **fields_of(item, ListedVersion),
                uri=str(self.root / item.path),
                latest=item is newest,
                pruned=item.version in pruned,
                opens=item.version not in unusable,
            )
            for item in manifests
        ]

    def describe_with_history(self, manifest: Manifest) -> Published:
        manifests = self.manifests()
        listed = [item for item in manifests if item.version <= manifest.version][-VERSIONS_LISTED:]
        rows = (VersionRow(item.version, item.data_time[:16], item.records, item.max_contribution) for item in listed)
        newest = latest(manifests) or manifest
        return replace(self.describe(manifest), latest_version=newest.version, history=tuple(rows))


def create_json(file: Location, document: Json) -> bool:
    """False if somebody else created it first."""
    try:
        with file.create(exclusive=True) as stream:
            stream.write(json.dumps(document, indent=2).encode() + b"\n")
    except FileExistsError:
        if file.is_local and not file.exists():  # a file stands where a folder has to be
            raise
        return False
    return True


def by_recency(manifest: Manifest) -> tuple[datetime | None, int]:
    return None if manifest.mode == "append" else datetime.fromisoformat(manifest.data_time), manifest.version


def latest(manifests: Sequence[Manifest]) -> Manifest | None:
    """The head of an append chain; of snapshots, the one with the newest data, whenever it was published."""
    return max(manifests, key=by_recency, default=None)


def committed_by(manifests: Sequence[Manifest], run: Run) -> Manifest | None:
    return next((manifest for manifest in manifests if manifest.run.key == run.key), None)


def require_mode(manifests: Sequence[Manifest], mode: str | None, root: Location) -> None:
    if manifests and manifests[0].mode != mode:
        raise BoundingError(
            f"{root} was published in mode '{manifests[0].mode}', and a dataset cannot switch to '{mode}'. "
            "Publish to a new destination."
        )
