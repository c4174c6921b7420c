"""A published dataset: numbered manifests, each of which names an immutable folder of Parquet files."""

from __future__ import annotations

import json
import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from contribution_bounding.data.storage import Location
from contribution_bounding.errors import BoundingError

FORMAT_VERSION = 1
VERSIONS_LISTED = 20
MANIFEST_NAME = re.compile(r"\d{8}\.json")
STORED_FILE = re.compile(r"(versions|_ledger)/[\w-]+/[\w-]+\.parquet")
REQUIRED_KEYS = {
    "version",
    "mode",
    "path",
    "files",
    "ledger",
    "records",
    "max_contribution",
    "data_time",
    "run",
}
Manifest = dict[str, Any]


class AlteredError(BoundingError):
    """Stored files are not those that were published."""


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
        file = self.manifest_location(manifest["version"])
        try:
            with file.create(exclusive=True) as stream:
                stream.write(json.dumps(manifest, indent=2).encode() + b"\n")
        except FileExistsError:
            if not file.exists():  # a file stands where a folder has to be
                raise
            return False
        return True

    def listed(self, entry: dict[str, Any]) -> Location:
        file = self.root / str(entry["path"])
        if not file.exists():
            raise AlteredError(f"{file} is listed in its manifest, but is gone.")
        return file

    def verified(self, entry: dict[str, Any], fingerprint: dict[str, Any] | None = None) -> Location:
        """A file that a manifest lists, if it still has the listed bytes."""
        file = self.listed(entry)
        if (fingerprint or file.fingerprint()) != {"bytes": entry["bytes"], "sha256": entry["sha256"]}:
            raise AlteredError(f"{file} was altered: its checksum is not the one in its manifest.")
        return file


def read_manifest(file: Location) -> Manifest:
    try:
        manifest = json.loads(file.fs.cat_file(file.path))
        known_format = manifest["format_version"] == FORMAT_VERSION
        whole = known_format and (
            manifest.keys() >= REQUIRED_KEYS
            and f"{manifest['version']:08d}.json" == file.name
            and all(STORED_FILE.fullmatch(entry["path"]) for entry in manifest["files"] + manifest["ledger"])
        )
    except (ValueError, KeyError, TypeError):
        known_format, whole = True, False
    if not known_format:
        raise BoundingError(f"{file} has a format version that this release does not know. Upgrade it.")
    if not whole:
        raise AlteredError(f"{file} is damaged: it is not the manifest that was written there.")
    return manifest  # type: ignore[no-any-return]


def latest(manifests: list[Manifest]) -> Manifest | None:
    """The head of an append chain; of snapshots, the one with the newest data, whenever it was published."""
    if not manifests or manifests[-1]["mode"] == "append":
        return manifests[-1] if manifests else None
    return max(manifests, key=lambda manifest: (datetime.fromisoformat(manifest["data_time"]), manifest["version"]))


def committed_by(manifests: list[Manifest], run_key: str) -> Manifest | None:
    return next((manifest for manifest in manifests if manifest["run"]["key"] == run_key), None)


def require_mode(manifests: list[Manifest], mode: str, root: Location) -> None:
    if manifests and manifests[0]["mode"] != mode:
        raise BoundingError(
            f"{root} was published in mode '{manifests[0]['mode']}', and a dataset cannot switch to '{mode}'. "
            "Publish to a new destination."
        )


def describe_version(dataset: Dataset, manifest: Manifest) -> dict[str, Any]:
    """A version as a task's result."""
    keys = (
        "version",
        "published_at",
        "mode",
        "records",
        "max_contribution",
        "window",
        "options",
        "capacities_sha256",
        "summary",
        "checks",
    )
    return {
        "uri": str(dataset.root / manifest["path"]),
        "dataset": str(dataset.root),
        "manifest": str(dataset.manifest_location(manifest["version"])),
        **{key: manifest[key] for key in keys},
    }


def describe_history(manifests: list[Manifest], own: Manifest) -> dict[str, Any]:
    """The versions up to `own`, for a page. Few enough for XCom."""
    listed = [item for item in manifests if item["version"] <= own["version"]][-VERSIONS_LISTED:]
    return {
        "latest_version": (latest(manifests) or own)["version"],
        "history": [
            [item["version"], item["data_time"][:16], item["records"], item["max_contribution"]] for item in listed
        ],
    }
