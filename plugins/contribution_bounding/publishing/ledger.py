"""Everything that an append dataset has ever released. Each version adds the rows that it changed."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from contribution_bounding.data.parquet import parquet_part
from contribution_bounding.data.records import positions_in
from contribution_bounding.data.source import Source
from contribution_bounding.data.storage import Location
from contribution_bounding.errors import BoundingError
from contribution_bounding.options import Options
from contribution_bounding.publishing.dataset import AlteredError, Dataset, Manifest, require_mode

LEDGER_SCHEMA = pa.schema(
    {
        "record_id": pa.large_string(),
        "owners": pa.large_list(pa.large_string()),  # normalised and distinct
        "owner_missing": pa.bool_(),
        "withdrawn": pa.bool_(),
    }
)
MATCHING_OPTIONS = ("id_column", "owner_columns", "owner_separator", "exact_ids", "missing_values_sha256")


@dataclass(frozen=True)
class Ledger:
    """One item for each record ever released. Record r belongs to `keys[users[offsets[r]:offsets[r + 1]]]`."""

    head: Manifest | None
    ids: pa.ChunkedArray
    offsets: np.ndarray
    users: np.ndarray
    keys: pa.Array
    owner_missing: np.ndarray
    released_in: np.ndarray  # the first version that held the record
    active: np.ndarray  # not withdrawn

    @classmethod
    def read(cls, dataset: Dataset, up_to: int | None = None) -> Ledger:
        manifests = read_chain(dataset)[:up_to]
        tables, versions = [LEDGER_SCHEMA.empty_table()], [0]
        for manifest in manifests:
            for entry in manifest["ledger"]:
                with dataset.verified(entry).open() as stream:
                    tables.append(pq.ParquetFile(stream).read(use_threads=False).cast(LEDGER_SCHEMA))
                versions.append(manifest["version"])
        rows = pa.concat_tables(tables)
        is_release = ~rows["withdrawn"].to_numpy()
        released, withdrawn = rows.filter(is_release), rows["record_id"].filter(~is_release)
        owners = released["owners"].combine_chunks()
        encoded = pc.dictionary_encode(owners.flatten())
        return cls(
            head=manifests[-1] if manifests else None,
            ids=released["record_id"],
            offsets=np.concatenate([[0], pc.list_value_length(owners).to_numpy().cumsum()]),
            users=np.array(encoded.indices, np.int32),
            keys=encoded.dictionary,
            owner_missing=released["owner_missing"].to_numpy(),
            released_in=np.repeat(versions, [len(table) for table in tables])[is_release],
            active=positions_in(released["record_id"], withdrawn) < 0,
        )

    def entry_records(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.ids), dtype=np.int32), np.diff(self.offsets))


def read_chain(dataset: Dataset) -> list[Manifest]:
    """The manifests of an append dataset, none of which may be absent."""
    manifests = dataset.manifests()
    require_mode(manifests, "append", dataset.root)
    for number, manifest in enumerate(manifests, 1):
        if manifest["version"] != number:
            raise AlteredError(f"{dataset.manifest_location(number)} is gone, so lifetime caps are unknown.")
    return manifests


def open_version(dataset: Dataset, manifest: Manifest) -> Source:
    """The records of a version, after their checksums were verified."""
    files = [dataset.verified(entry) for entry in manifest["files"]]
    return Source(str(dataset.root / manifest["path"]), [parquet_part(file, str(file)) for file in files])


def require_same_matching(head: Manifest | None, options: Options, has_link_table: bool, root: Location) -> None:
    """Under other rules one person could become a new user, with a fresh capacity."""
    if head is None:
        return
    now, then = options.describe(), head["options"]
    changed = [name.removesuffix("_sha256") for name in MATCHING_OPTIONS if _plain(now[name]) != _plain(then[name])]
    if has_link_table != head["link_table"]:
        changed.append("ownership")
    if changed:
        raise BoundingError(
            f"{root} was published with another {' and '.join(changed)}. How ids are matched cannot change "
            "in an append dataset: restore it, or publish to a new destination."
        )


def _plain(value: Any) -> Any:
    return sorted(value) if isinstance(value, list) else value
