"""Everything that an append dataset has ever released. Each version adds the rows that it changed."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from contribution_bounding.core.columns import fold
from contribution_bounding.core.commit import HasMode
from contribution_bounding.core.dataset import Dataset
from contribution_bounding.core.documents import Manifest
from contribution_bounding.errors import BoundingError
from contribution_bounding.options import OPTIONS, Options
from contribution_bounding.ownership.matching import current_keys
from contribution_bounding.ownership.record_columns import positions_in
from contribution_bounding.ownership.released import Ledger
from contribution_bounding.publishing.stored_options import has_same_placeholders, read_exempt
from contribution_bounding.results.summary import Summary

LEDGER_SCHEMA = pa.schema(
    {
        "record_id": pa.large_string(),
        "owners": pa.large_list(pa.large_string()),  # normalised and distinct
        "owner_missing": pa.bool_(),
        "withdrawn": pa.bool_(),
        "group": pa.large_string(),  # null without a group column; format 1 lacks it
    }
)


@dataclass(frozen=True)
class AppendHistory:
    """The manifests of an append dataset, none of which is absent."""

    dataset: Dataset
    manifests: Sequence[Manifest]

    @classmethod
    def read(cls, dataset: Dataset, up_to: int | None = None) -> AppendHistory:
        """Read the manifests, or the first `up_to` of them, and refuse if one is gone."""
        manifests = dataset.manifests()
        HasMode("append").require(dataset, manifests)
        return cls(dataset, manifests[:up_to])

    @property
    def head(self) -> Manifest | None:
        """The last version, if there is one."""
        return self.manifests[-1] if self.manifests else None

    @property
    def base(self) -> str | None:
        """The folder of the version that the next one builds on."""
        return self.head.path if self.head else None

    @property
    def has_link_table(self) -> bool:
        """Whether the owners came from a link table."""
        return self.head is not None and self.head.link_table

    def needs_new_version(self, summary: Summary, options: Options, closed: Collection[int]) -> bool:
        """Tell whether the last version no longer says the truth, although a run adds and withdraws no record."""
        if self.head is None or not self.head.records:
            return False
        exempt = options.exempt.keys.to_pylist() if options.exempt else []
        return (
            self.head.version in closed
            or self.head.max_contribution != summary.max_contribution
            or read_exempt(self.dataset, self.head).to_pylist() != exempt
        )

    def require_same_reading(self, options: Options, has_link_table: bool) -> None:
        """Refuse a run in which one person could become a new user, or get a fresh capacity."""
        if self.head is None:
            return
        recorded = options.record()
        changed = [
            name
            for name, option in OPTIONS.items()
            if option.identifies_users and _unordered(recorded[name]) != _unordered(self.head.options.get(name))
        ]
        if not has_same_placeholders(self.dataset, self.head, options):
            changed.append("missing_values")
        if has_link_table != self.has_link_table:
            changed.append("ownership")
        if fold(options.group_column or "") != fold(self.head.options.get("group_column") or ""):
            raise BoundingError(
                f"{self.dataset.root} was published with another group_column, or with none. What each user has "
                "spent in the new groups is unknown: restore it, or publish to a new destination."
            )
        if changed:
            raise BoundingError(
                f"{self.dataset.root} was published with another {' and '.join(changed)}. How ids are matched "
                "cannot change in an append dataset: restore it, or publish to a new destination."
            )
        if self.head.exempt and options.exempt is None:
            raise BoundingError(
                f"{self.dataset.root} was last published with exempt owners, and this run has none. An exemption is "
                "not inherited, so give them again. To cap them, and withdraw their excess, give an empty table."
            )

    def read_ledger(self, options: Options) -> Ledger:
        """Read all that was released, under this run's aliases. It is stored without any, so they can be corrected."""
        tables, versions = [LEDGER_SCHEMA.empty_table()], [0]
        for manifest in self.manifests:
            for entry in manifest.ledger:
                with self.dataset.verify_file(entry).open() as stream:
                    tables.append(with_ledger_schema(pq.ParquetFile(stream).read(use_threads=False)))
                versions.append(manifest.version)
        return build_ledger(pa.concat_tables(tables), np.repeat(versions, [len(table) for table in tables]), options)


def with_ledger_schema(rows: pa.Table | pa.RecordBatch) -> Any:
    """Cast rows to the ledger's schema, and add the column that format 1 lacks."""
    if "group" not in rows.schema.names:
        rows = rows.append_column("group", pa.nulls(len(rows), pa.large_string()))
    return rows.cast(LEDGER_SCHEMA)


def build_ledger(rows: pa.Table, versions: np.ndarray, options: Options) -> Ledger:
    """Build the ledger from its stored rows, and for each row the version that wrote it."""
    is_release = ~rows["withdrawn"].to_numpy()
    released, withdrawn = rows.filter(is_release), rows["record_id"].filter(~is_release)
    owners = released["owners"].combine_chunks()
    encoded = pc.dictionary_encode(owners.flatten())
    stored = Ledger(
        ids=released["record_id"],
        offsets=np.concatenate([[0], pc.list_value_length(owners).to_numpy().cumsum()]),
        users=np.array(encoded.indices, np.int32),
        keys=encoded.dictionary,
        owner_missing=released["owner_missing"].to_numpy(),
        released_in=versions[is_release],
        active=positions_in(released["record_id"], withdrawn) < 0,
        groups=released["group"].combine_chunks(),
    )
    return stored.replace_keys(current_keys(stored.keys, options))


def _unordered(value: object) -> object:
    return sorted(value) if isinstance(value, list) else value
