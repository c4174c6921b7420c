"""Open a published version, and hand over its records. Whether it may be opened is decided in `core.access`."""

from __future__ import annotations

import json
import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from operator import attrgetter
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from bounded_training.core.access import (
    expired_versions,
    require_not_closed,
    require_not_expired,
    require_not_pruned,
    true_max_contributions,
    versions_in_training,
)
from bounded_training.core.dataset import Dataset, latest
from bounded_training.core.documents import ReaderManifest, StoredFile
from bounded_training.core.errors import AlteredError
from bounded_training.core.registry import Registry
from bounded_training.core.storage import locate
from bounded_training.errors import NoVersionError, TrainingError, require_number, require_torch
from bounded_training.records import splitting

BATCH_ROWS = 1024


@dataclass(frozen=True)
class Version:
    """Made by `open_version`. Whatever it hands over is parsed from the very bytes whose checksum it verified."""

    _dataset: Dataset = field(repr=False)
    number: int
    manifest: dict[str, Any] = field(repr=False)
    _stored: ReaderManifest = field(repr=False)
    _true_max_contribution: int = field(repr=False)
    _allow_withdrawn: bool = field(default=False, repr=False)
    part: tuple[float, float] | None = None  # after a split, the range of the hashes of its record ids
    _is_in_part: np.ndarray | None = field(default=None, repr=False, compare=False)

    @property
    def dataset(self) -> str:
        """The folder or URI of its dataset."""
        return self._dataset.root.uri

    @property
    def records(self) -> int:
        """The number of its records."""
        return self._stored.records if self._is_in_part is None else int(np.count_nonzero(self._is_in_part))

    @property
    def max_contribution(self) -> int:
        """The b of the accounting: the most records of one user, under all aliases known when it was opened.

        After `within_budget` it is at least the b for whose noise people were lowered, even if nobody has so many.
        """
        return max(self._true_max_contribution, self._stored.budget_capacity)

    def split(self, share: float) -> tuple[Version, Version]:
        """Return a training part, and a test part that has about this share of the records.

        Only record ids are read, and a record stays on its side in every later version. A part keeps the version's b
        and budget, serves wherever a version does, and can be split again.
        """
        require_number("share", share, 1e-6, 1 - 1e-6)
        whole, schema = replace(self, part=None, _is_in_part=None), self._schema(None)
        column, steps = splitting.find_id_path(self.manifest, schema)
        ids = splitting.follow_path(whole.to_arrow([column]).column(0), steps)
        splitting.refuse_likely_positions(self.manifest, schema, ids)
        hashes, (low, high) = splitting.hash_ids(ids), self.part or (0.0, 1.0)
        border = low + float(share) * (high - low)
        training, test = (
            replace(self, part=(start, end), _is_in_part=(start <= hashes) & (hashes < end))
            for start, end in ((border, high), (low, border))
        )
        return training, test

    def to_arrow(self, columns: Sequence[str] | None = None) -> pa.Table:
        """Load its records, or some of their columns, as an Arrow table."""
        return pa.Table.from_batches(list(self._batches(columns)))

    def to_pandas(self, columns: Sequence[str] | None = None) -> Any:
        """Load its records, or some of their columns, as a pandas DataFrame."""
        return self.to_arrow(columns).to_pandas()

    def to_torch(
        self, transform: Callable[[dict[str, Any]], Any] | None = None, columns: Sequence[str] | None = None
    ) -> Any:
        """Return a PyTorch dataset with an example for each record: the row as a dict, or `transform`'s result."""
        require_torch()
        from bounded_training.records.sampling import RecordDataset

        return RecordDataset(self._rows(columns), transform)

    def twins(self) -> set[int]:
        """Return the versions that have the same record ids and owners as this one.

        Contents are not compared, or whether a model exists would tell two neighbouring datasets apart. Where a
        release before 0.4.0 has published either version, all their counts of records and owners must agree.
        """
        own = self._stored

        def is_twin(other: ReaderManifest) -> bool:
            if own.graph_hash and other.graph_hash:
                return own.graph_hash == other.graph_hash
            counts = attrgetter("records", "users", "max_contribution", "summary")
            return bool(counts(own) == counts(other))

        return {other.version for other in self._dataset.read_all(ReaderManifest) if is_twin(other)}

    def _require_not_closed(self) -> None:
        """Ask the dataset afresh, since an opt-out may have come after this version was opened."""
        if not self._allow_withdrawn:
            require_not_closed(self._dataset, self.number)

    def _require_records(self) -> None:
        if not self._stored.records:
            raise NoVersionError(f"Version {self.number} of {self._dataset.root} has no records.")
        if not self.records:
            raise TrainingError(
                f"This part of version {self.number} has none of its {self._stored.records:,} records. Split it at "
                "another share."
            )

    def _schema(self, columns: Sequence[str] | None) -> pa.Schema:
        return next(self._batches(columns)).schema

    def _rows(self, columns: Sequence[str] | None) -> Iterator[dict[str, Any]]:
        for batch in self._batches(columns):
            yield from _as_rows(batch)

    def _batches(self, columns: Sequence[str] | None) -> Iterator[pa.RecordBatch]:
        """Stream the records. The first batch is empty, and gives the columns."""
        rows, columns = 0, [columns] if isinstance(columns, str) else columns
        for stored in self._stored.files:
            with tempfile.TemporaryFile() as copy:
                self._copy_verified(stored, copy)
                file = pq.ParquetFile(copy, buffer_size=2**20, pre_buffer=False)
                schema = file.schema_arrow
                if absent := [name for name in columns or () if name not in schema.names]:
                    known = ", ".join(schema.names)
                    raise TrainingError(f"Version {self.number} has no column '{absent[0]}'. It has: {known}.")
                names = schema.names if columns is None else list(dict.fromkeys(columns))
                yield pa.RecordBatch.from_pylist([], pa.schema(map(schema.field, names), schema.metadata))
                for batch in file.iter_batches(BATCH_ROWS, columns=names, use_threads=False):
                    start, rows = rows, rows + len(batch)
                    yield self._keep_part(batch.select(names), start)
        if rows != self._stored.records:
            raise TrainingError(
                f"Version {self.number} of {self._dataset.root} has {rows:,} records, but its manifest says "
                f"{self._stored.records:,}. Restore the manifest from a backup."
            )

    def _copy_verified(self, stored: StoredFile, copy: IO[bytes]) -> None:
        try:
            self._dataset.verify_file(stored, self._dataset.find_file(stored).fingerprint(copy_to=copy))
        except (AlteredError, FileNotFoundError):
            require_not_pruned(self._dataset, self._stored)  # then nobody must be told to restore the file
            raise

    def _keep_part(self, batch: pa.RecordBatch, start: int) -> pa.RecordBatch:
        if self._is_in_part is None:
            return batch
        return batch.filter(pa.array(self._is_in_part[start : start + len(batch)]))


def _as_rows(batch: pa.RecordBatch) -> list[dict[str, Any]]:
    """Return the rows, with None for a value that Python cannot hold, such as a date in the year 10,000.

    An error would tell, at no cost in privacy, that some record has one.
    """

    def as_python(value: pa.Scalar) -> Any:
        with suppress(OverflowError, ValueError):
            return value.as_py()

    with suppress(OverflowError, ValueError):
        return list(batch.to_pylist())
    return [dict(zip(batch.schema.names, map(as_python, row), strict=True)) for row in zip(*batch.columns, strict=True)]


def open_version(
    dataset: str | os.PathLike[str], version: int | None = None, *, allow_withdrawn: bool = False
) -> Version:
    """Open a version, by default the latest, and verify its checksums.

    :param dataset: the folder or URI that was published to
    :param allow_withdrawn: open it although it is closed, as when some of its records were withdrawn since
    :raises TrainingError: for an altered file, an unknown format, or a version that is closed, expired or pruned
    """
    stored = Dataset(locate(dataset))
    manifests = stored.read_all(ReaderManifest)
    if not manifests and Registry.at(stored):
        raise TrainingError(f"{stored.root} is a registry, which holds no records. Give one of its members.")
    if not manifests:
        raise NoVersionError(f"{stored.root} has no published version.")
    manifest = latest([item for item in manifests if version in (None, item.version)])
    if manifest is None:
        raise TrainingError(f"{stored.root} has no such version. Its last is {manifests[-1].version}.")
    require_not_pruned(stored, manifest)
    whole = json.loads(stored.file_of(ReaderManifest, manifest.version).read())
    true_b = true_max_contributions(manifests, stored.log_entries(manifests))[manifest.version]
    opened = Version(stored, manifest.version, whole, manifest, true_b, allow_withdrawn)
    opened._require_not_closed()
    if manifest.version in expired_versions(manifests) and manifest.version not in versions_in_training(stored):
        require_not_expired(manifests, manifest.version)
    for file in manifest.files:
        stored.verify_file(file)
    return opened
