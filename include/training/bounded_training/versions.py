"""Open a published version. This knows the published format and nothing else of the provider."""

from __future__ import annotations

import hashlib
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from bounded_training.errors import NoVersionError, TrainingError, require_torch
from bounded_training.storage import Place

DATA_FILE = re.compile(r"versions/[\w-]+/[\w-]+\.parquet")


@dataclass(frozen=True)
class Version:
    """Made by `open_version`. Whatever it hands over is parsed from the very bytes whose checksum it verified."""

    _root: Place = field(repr=False)
    number: int
    manifest: dict[str, Any] = field(repr=False)
    _allow_withdrawn: bool = field(default=False, repr=False)

    @property
    def dataset(self) -> str:
        return str(self._root)

    @property
    def records(self) -> int:
        return int(self.manifest["records"])

    @property
    def max_contribution(self) -> int:
        """The b of the accounting: the most records of one user, as the check counted them."""
        return int(self.manifest["max_contribution"])

    def to_arrow(self, columns: Sequence[str] | None = None) -> pa.Table:
        tables = []
        for entry in self.manifest["files"]:
            file = pq.ParquetFile(pa.BufferReader(self._verified(entry)))
            names = file.schema_arrow.names
            if absent := [name for name in columns or () if name not in names]:
                raise TrainingError(f"Version {self.number} has no column '{absent[0]}'. It has: {', '.join(names)}.")
            tables.append(file.read(None if columns is None else list(dict.fromkeys(columns))))
        table = pa.concat_tables(tables)
        if len(table) != self.records:
            raise TrainingError(f"Version {self.number} of {self.dataset} has other rows than its manifest says.")
        return table

    def to_pandas(self, columns: Sequence[str] | None = None) -> Any:
        return self.to_arrow(columns).to_pandas()

    def to_torch(
        self, transform: Callable[[dict[str, Any]], Any] | None = None, columns: Sequence[str] | None = None
    ) -> Any:
        """A PyTorch dataset with one example for each record: the row as a dict, or what `transform` makes of it."""
        require_torch()
        from bounded_training.sampling import RecordDataset

        return RecordDataset(self.to_arrow(columns), transform)

    def _verified(self, entry: dict[str, Any]) -> bytes:
        file = self._root / str(entry["path"])
        try:
            data = file.read()
        except FileNotFoundError:
            raise TrainingError(f"{file} is listed in its manifest, but is gone.") from None
        if (len(data), hashlib.sha256(data).hexdigest()) != (entry["bytes"], entry["sha256"]):
            raise TrainingError(f"{file} was altered: its checksum is not the one in its manifest.")
        return data


def open_version(
    dataset: str | os.PathLike[str], version: int | None = None, *, allow_withdrawn: bool = False
) -> Version:
    """Open a version, by default the latest, and verify its checksums.

    :param dataset: the folder or URI that was published to
    :param allow_withdrawn: open it although a later version has withdrawn some of its records
    :raises TrainingError: for an altered file, an unknown format, or withdrawn records
    """
    root = Place.of(dataset)
    manifests = read_manifests(root)
    if not manifests:
        raise NoVersionError(f"{root} has no published version.")
    if version is None and manifests[max(manifests)]["mode"] == "append":
        version = max(manifests)
    elif version is None:
        version = max(manifests, key=lambda number: (datetime.fromisoformat(manifests[number]["data_time"]), number))
    if version not in manifests:
        raise TrainingError(f"{root} has no such version. Its last is {max(manifests)}.")
    opened = Version(root, version, manifests[version], allow_withdrawn)
    refuse_withdrawn(opened, manifests)
    for entry in opened.manifest["files"]:
        opened._verified(entry)
    return opened


def read_manifests(root: Place) -> dict[int, dict[str, Any]]:
    manifests = (root / "manifests").numbered_documents()
    for number, manifest in manifests.items():
        try:
            datetime.fromisoformat(manifest["data_time"])
            whole = (
                manifest["version"] == number
                and manifest.keys() >= {"mode", "records", "max_contribution", "withdrawn_since_version"}
                and all(DATA_FILE.fullmatch(entry["path"]) and entry["sha256"] for entry in manifest["files"])
                and {check["passed"] for check in manifest["checks"]} == {True}
            )
        except (KeyError, TypeError, ValueError):
            whole = False
        if not whole:
            raise TrainingError(f"The manifest of version {number} of {root} is damaged.")
    return manifests


def refuse_withdrawn(version: Version, manifests: dict[int, dict[str, Any]]) -> None:
    for number, manifest in manifests.items():
        since = manifest["withdrawn_since_version"]
        if since is not None and since <= version.number < number and not version._allow_withdrawn:
            raise TrainingError(
                f"Version {number} has withdrawn records that version {version.number} holds. "
                "Use the latest version, or ask for this one with allow_withdrawn (--allow-withdrawn)."
            )
