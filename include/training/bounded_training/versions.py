"""Open a published version. This knows the published format and nothing else of the provider."""

from __future__ import annotations

import hashlib
import os
import re
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import IO, Any

import pyarrow as pa
import pyarrow.parquet as pq

from bounded_training.errors import NoVersionError, TrainingError, require_torch
from bounded_training.storage import Place

BATCH_ROWS, BLOCK_BYTES = 1024, 8 * 2**20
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
        return pa.Table.from_batches(list(self._batches(columns)))

    def twins(self) -> set[int]:
        """The versions whose files have the same bytes."""

        def checksums(manifest: dict[str, Any]) -> list[str]:
            return [entry["sha256"] for entry in manifest["files"]]

        return {
            number for number, item in read_manifests(self._root).items() if checksums(item) == checksums(self.manifest)
        }

    def _batches(self, columns: Sequence[str] | None) -> Iterator[pa.RecordBatch]:
        """The first is empty, and gives the columns."""
        rows = 0
        for entry in self.manifest["files"]:
            with tempfile.TemporaryFile() as copy:
                self._verify(entry, copy)
                file = pq.ParquetFile(copy, buffer_size=2**20, pre_buffer=False)
                schema = file.schema_arrow
                if absent := [name for name in columns or () if name not in schema.names]:
                    known = ", ".join(schema.names)
                    raise TrainingError(f"Version {self.number} has no column '{absent[0]}'. It has: {known}.")
                names = schema.names if columns is None else list(dict.fromkeys(columns))
                yield pa.RecordBatch.from_pylist([], pa.schema(map(schema.field, names), schema.metadata))
                for batch in file.iter_batches(BATCH_ROWS, columns=names, use_threads=False):
                    rows += len(batch)
                    yield batch.select(names)
        if rows != self.records:
            raise TrainingError(f"Version {self.number} of {self.dataset} has other rows than its manifest says.")

    def to_pandas(self, columns: Sequence[str] | None = None) -> Any:
        return self.to_arrow(columns).to_pandas()

    def to_torch(
        self, transform: Callable[[dict[str, Any]], Any] | None = None, columns: Sequence[str] | None = None
    ) -> Any:
        """A PyTorch dataset with one example for each record: the row as a dict, or what `transform` makes of it."""
        require_torch()
        from bounded_training.sampling import RecordDataset

        return RecordDataset((row for batch in self._batches(columns) for row in batch.to_pylist()), transform)

    def _verify(self, entry: dict[str, Any], copy: IO[bytes] | None = None) -> None:
        file, digest, size = self._root / str(entry["path"]), hashlib.sha256(), 0
        if not file.exists():
            raise TrainingError(f"{file} is listed in its manifest, but is gone.")
        with file.fs.open(file.path, "rb") as stream:
            while block := stream.read(BLOCK_BYTES):
                digest.update(block)
                size += len(block) if copy is None else copy.write(block)
        if (size, digest.hexdigest()) != (entry["bytes"], entry["sha256"]):
            raise TrainingError(f"{file} was altered: its checksum is not the one in its manifest.")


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
    if version in (root / "pruned").numbered_documents():
        raise TrainingError(f"Version {version} of {root} was pruned: its records are deleted.")
    refuse_withdrawn(opened, manifests)
    for entry in opened.manifest["files"]:
        opened._verify(entry)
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
    if version._allow_withdrawn:
        return
    advice = "or ask for this one with allow_withdrawn (--allow-withdrawn)."
    for number, manifest in manifests.items():
        since = manifest["withdrawn_since_version"]
        if since is not None and since <= version.number < number:
            raise TrainingError(
                f"Version {number} has withdrawn records that version {version.number} holds. "
                f"Use the latest version, {advice}"
            )
    entries = (version._root / "opt_outs").numbered_documents()
    read = max(manifest.get("opt_outs_read", 0) for manifest in manifests.values())
    if list(entries) != list(range(1, max(read, len(entries)) + 1)):
        raise TrainingError(f"An entry of {version._root / 'opt_outs'} is gone, so who has opted out is unknown.")
    for number, entry in entries.items():
        adds = entry["by"] != "readmit" and (entry["users"] or entry["records"])
        is_unseen = version.number > entry["versions_seen"] and version.manifest.get("opt_outs_read", 0) < number
        if version.number in entry["versions_holding"] or (adds and is_unseen):
            raise TrainingError(
                f"An opt-out has withdrawn records that version {version.number} may hold. Use a later version, "
                f"which the next run or withdrawal publishes if there is none, {advice}"
            )
