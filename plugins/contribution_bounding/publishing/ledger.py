"""The history of an append dataset, on which a run builds: its manifests, and its ledger of released records."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from contribution_bounding.core.columns import fold
from contribution_bounding.core.commit import HasMode
from contribution_bounding.core.dataset import Dataset
from contribution_bounding.core.documents import Manifest
from contribution_bounding.errors import BoundingError
from contribution_bounding.options import Options
from contribution_bounding.options.owner_reading import OwnerReading
from contribution_bounding.ownership.record_columns import find_id_column, positions_in, read_record_ids
from contribution_bounding.ownership.released import Ledger, Upkeep
from contribution_bounding.publishing.ledger_rows import FULL_ROW, add_late_owners, as_full_rows, build_ledger
from contribution_bounding.publishing.old_formats import has_older_keys
from contribution_bounding.publishing.stored_options import has_same_placeholders, read_exempt
from contribution_bounding.publishing.versions import open_version
from contribution_bounding.results.summary import Summary
from contribution_bounding.rules.learnt_owners import OWNER_ROWS
from contribution_bounding.tables.column_types import Declarations
from contribution_bounding.tables.originals import JSON_RECORD, find_record_column
from contribution_bounding.tables.time_column import NO_TIME, read_times

NO_UPKEEP = Upkeep()
NO_TIMES = (
    "Published records that have no time in the column '{column}', so that retain_for cannot tell their age: "
    '{count:,}. Name the column that holds it. Or first read their windows again, with on_changed="update" and '
    "without retain_for."
)


@dataclass(frozen=True)
class AppendHistory:
    """The manifests of an append dataset, none of which is absent, and what the run at hand does to their records.

    A snapshot is the history of its own records, so one alone can stand here too, to have its ledger read.
    """

    dataset: Dataset
    manifests: Sequence[Manifest]
    late_owners: pa.Table = field(default_factory=OWNER_ROWS.empty_table)
    upkeep: Upkeep = NO_UPKEEP

    @classmethod
    def of(cls, dataset: Dataset, manifests: Sequence[Manifest], late_owners: pa.Table) -> AppendHistory:
        """Take up these manifests, and refuse a dataset of snapshots."""
        HasMode("append").require(dataset, manifests)
        return cls(dataset, manifests, late_owners)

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

    @property
    def may_have_lost_owners(self) -> bool:
        """Whether a record may have fewer owners in the source than in the ledger."""
        return any(manifest.on_changed == "update" or has_older_keys(manifest) for manifest in self.manifests)

    @property
    def is_asked_for_times(self) -> bool:
        """Whether the run needs the times of the published records."""
        return self.upkeep.needs_times or self.upkeep.reread is not None

    def declarations(self, options: Options, source_columns: Collection[str]) -> Declarations:
        """Return which types were declared for the last version, and which are for this run."""
        assert self.head is not None
        earlier = tuple((column, text) for column, text in self.head.options.get("schema") or ())
        declared = {column for manifest in self.manifests for column, _ in manifest.options.get("schema") or ()}
        return Declarations(
            earlier,
            self.head.types_inferred,
            options.schema,
            find_record_column(source_columns) is not None,
            JSON_RECORD not in source_columns,
            self.manifests[0].types_inferred or self.manifests[0].format_version == 1,  # which did not record it
            (*options.columns, *declared),
        )

    def is_snapshot_due(self, records: int) -> bool:
        """Tell whether the next version should restate a ledger of so many records, as most rows are out of date.

        Snapshots then at most double what is stored, and what a run reads does not grow with the dataset's age.
        """
        rows = sum(file.rows for manifest in since_last_snapshot(self.manifests) for file in manifest.ledger)
        return self.upkeep.needs_times and rows > 2 * records

    def needs_new_version(self, summary: Summary, options: Options, closed: Collection[int]) -> bool:
        """Tell whether the last version no longer says the truth, although a run adds and withdraws no record."""
        if self.head is None or not self.head.records:
            return False
        exempt = options.exempt.keys.to_pylist() if options.exempt else []
        return (
            self.head.version in closed
            or self.head.max_contribution != summary.max_contribution
            or (bool(options.schema) and options.record()["schema"] != self.head.options.get("schema"))
            or read_exempt(self.dataset, self.head).to_pylist() != exempt
        )

    def require_same_reading(self, options: Options, has_link_table: bool) -> None:
        """Refuse a run in which one person could become a new user, or get a fresh capacity."""
        if self.head is None:
            return
        changed = options.reading.differences_from(OwnerReading.of(self.head.options))
        if options.id_column != self.head.options.get("id_column"):
            changed.insert(0, "id_column")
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
        """Read the ledger under this run's aliases. It is stored without any, so that they can be corrected."""
        batches, versions = [], []
        for manifest in since_last_snapshot(self.manifests):
            for entry in manifest.ledger:
                with self.dataset.verify_file(entry).open() as stream:
                    rows = as_full_rows(pq.ParquetFile(stream).read(use_threads=False))
                batches += [add_late_owners(batch, manifest.version, self.late_owners) for batch in rows.to_batches()]
                versions.append(np.full(len(rows), manifest.version))
        ledger = build_ledger(
            pa.Table.from_batches(batches, FULL_ROW), np.concatenate([np.zeros(0, np.int64), *versions]), options
        )
        lacks_time = ledger.active & (ledger.times == NO_TIME)
        if not (self.head and options.time_column and self.is_asked_for_times and lacks_time.any()):
            return ledger
        # Plain rows hold no time, but the records themselves do.
        records, times = open_version(self.dataset, self.head), ledger.times.copy()
        with self.passing_over_bad_times():
            if records.find(options.time_column):
                rows = positions_in(
                    ledger.ids,
                    read_record_ids(records, find_id_column(records, options.id_column, needed_for="append mode")),
                )
                times[lacks_time] = read_times(records, options.time_column, allow_missing=True)[rows[lacks_time]]
        self.refuse_ageless(int((ledger.active & (times == NO_TIME)).sum()), options)
        return replace(ledger, times=times, as_written=ledger.as_written and replace(ledger.as_written, times=times))

    def passing_over_bad_times(self) -> AbstractContextManager[None]:
        """Let the times of published records be unreadable, if they are wanted only for a count."""
        return nullcontext() if self.upkeep.needs_times else suppress(BoundingError)

    def refuse_ageless(self, count: int, options: Options) -> None:
        """Refuse to expire records if some would never expire."""
        if count and self.upkeep.expired_before is not None:
            raise BoundingError(NO_TIMES.format(column=options.time_column, count=count))


def since_last_snapshot(manifests: Sequence[Manifest]) -> Sequence[Manifest]:
    """Return the versions whose ledger files tell who is in the last one, and what they have spent."""
    return manifests[max((index for index, item in enumerate(manifests) if item.has_whole_ledger), default=0) :]


def holds_all_of_previous(manifest: Manifest) -> bool:
    """Tell whether a version has every record of the one before it, unchanged."""
    has_lost_any = manifest.records_withdrawn or manifest.records_vanished or manifest.records_expired
    return manifest.mode == "append" and manifest.on_changed == "keep" and not has_lost_any
