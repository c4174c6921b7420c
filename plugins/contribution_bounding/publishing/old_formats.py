"""All that differs in what earlier releases stored. `state` applies it as it loads, so no step knows a format.

- Format 1 had no log, and its snapshots have no ledger. Of capacities it kept only a digest.
- Format 2 logged opt-outs alone. Its aliases are in its manifests, and its other limits are nowhere.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import takewhile

import numpy as np
import pyarrow as pa

from contribution_bounding.core.columns import DEFAULT_ID_COLUMN
from contribution_bounding.core.dataset import FENCES, Dataset, latest, recency
from contribution_bounding.core.documents import MATCHING_VERSION, PLAIN_FORMAT, RULES_FORMAT, LogEntry, Manifest, Mode
from contribution_bounding.core.storage import Location
from contribution_bounding.errors import BoundingError
from contribution_bounding.options import Options
from contribution_bounding.ownership.groups import read_groups
from contribution_bounding.ownership.record_columns import find_id_column, read_record_ids
from contribution_bounding.publishing.ledger_rows import PLAIN_ROW, as_full_rows
from contribution_bounding.publishing.versions import peek_at_version
from contribution_bounding.tables.formats.mail.records import are_columns_of_mail
from contribution_bounding.tables.source import Source

UNNUMBERED = "0.1.0"  # what all releases before 0.3.0 called themselves


@dataclass(frozen=True)
class UnstoredInputs:
    """What a version of format 1 has not stored, so that the user must give it again."""

    ownership: Location | None = None
    missing_values: tuple[str, ...] = ()


@dataclass(frozen=True)
class UnrecordedRules:
    """Which rules an earlier release applied to a dataset without recording them, if no run has stated them since."""

    opt_outs: bool
    limits: bool

    @classmethod
    def of(cls, manifests: Sequence[Manifest], entries: Sequence[LogEntry]) -> UnrecordedRules:
        """Find them from the dataset's documents."""
        opt_outs = bool(manifests) and manifests[-1].has_unrecorded_opt_outs
        last = next((item for item in reversed(manifests) if item.format_version < RULES_FORMAT), None)
        if last is None or not (last.capacities_sha256 and last.has_own_limits):
            return cls(opt_outs, limits=False)
        were_stated = any(entry.has_all_limits and entry.versions_seen >= last.version for entry in entries)
        return cls(opt_outs, limits=not were_stated)

    def refuse_ending(self, root: Location, mode: Mode, *, has_capacities: bool, is_backfill: bool) -> None:
        """Refuse a run that would end these rules only because it cannot know them."""
        if self.opt_outs and (is_backfill or not has_capacities):
            raise BoundingError(
                f"{root} was last published with per-user capacities, by a release that did not record them, so "
                "this run would end every opt-out. Give them again, in a run for the newest data."
            )
        if self.limits and mode == "append" and not has_capacities:
            raise BoundingError(
                f"{root} was last published with per-user capacities, by a release that recorded only the opt-outs, so "
                "this run would end every other limit. Give them again, in a run for the newest data. To end "
                "them all, give an empty table."
            )


def joins_binary_forms(manifests: Sequence[Manifest]) -> bool:
    """Tell whether the dataset's keys may be those that format 1 made of bytes: see `matching.join_binary_forms`."""
    return bool(manifests) and manifests[0].format_version == 1


def has_older_keys(manifest: Manifest) -> bool:
    """Tell whether a version read or matched its owners by other rules than today's."""
    return manifest.matching_version != MATCHING_VERSION


def keeps_owner_cells(manifest: Manifest, columns: Collection[str]) -> bool:
    """Tell whether a version's records, which have these columns, hold all that their owners were read from.

    Those of mail never do, since a release that reads more owners may find them in a header that was not kept.
    """
    return not manifest.link_table and not are_columns_of_mail(columns)


def find_unnoted_real_ids(dataset: Dataset, manifests: Sequence[Manifest]) -> frozenset[int]:
    """Return the snapshots whose ids are surely no row positions, among those that say nothing of it.

    Releases before 0.3.0 did not note that, and a withdrawal copies their silence. So it is told from the records.
    """
    if manifests[0].mode == "append" or manifests[0].written_by != UNNUMBERED:
        return frozenset()
    unnoted = (item for item in manifests if item.written_by == UNNUMBERED or item.is_withdrawal)
    return frozenset(
        item.version for item in unnoted if not (item.ids_are_positions or _may_be_positions(dataset, item))
    )


def _may_be_positions(dataset: Dataset, manifest: Manifest) -> bool:
    if manifest.link_table or manifest.options.get("id_column") != DEFAULT_ID_COLUMN:
        return False
    with suppress(BoundingError):  # its records may be gone
        records = peek_at_version(dataset, manifest)
        if list(records.schema)[-1] != pa.field(DEFAULT_ID_COLUMN, pa.int64()):  # as positions were added
            return False
        ids, rows = records.column(DEFAULT_ID_COLUMN).to_numpy(), manifest.summary.get("records_in", np.inf)
        return bool((np.diff(ids, prepend=-1, append=rows) > 0).all())
    return True


def list_snapshots_with_ids(manifests: Sequence[Manifest], found_real: Collection[int]) -> set[int]:
    """Return the snapshots whose record ids are no row positions, given the result of `find_unnoted_real_ids`."""
    with_ids, newest = set(found_real), None
    for manifest in manifests:
        if manifest.is_withdrawal and newest:
            has_ids = newest.version in with_ids
        else:
            has_ids = manifest.written_by != UNNUMBERED and not manifest.ids_are_positions
        if has_ids:
            with_ids.add(manifest.version)
        newest = max(newest or manifest, manifest, key=recency)
    return with_ids


def find_version_with_aliases(manifests: Sequence[Manifest]) -> Manifest | None:
    """Return the version whose aliases were in force before the log had any."""
    return latest([item for item in manifests if item.format_version < RULES_FORMAT])


def find_versions_since_consent_list(manifests: Sequence[Manifest]) -> list[Manifest]:
    """Return the versions after the last one whose consent list the log knows."""

    def has_no_logged_list(manifest: Manifest) -> bool:
        return manifest.format_version < RULES_FORMAT or manifest.options.get("capacity") != 0

    return list(takewhile(has_no_logged_list, reversed(manifests)))


def find_lowest_format(dataset: Dataset, documents: Sequence[Manifest | LogEntry], *, has_aliases: bool) -> int:
    """Return the lowest format that the next document may have. It never falls again."""
    if (highest := max((item.format_version for item in documents), default=0)) >= RULES_FORMAT:
        return highest
    if has_aliases or (dataset.root / FENCES[RULES_FORMAT]).exists():
        return RULES_FORMAT
    return PLAIN_FORMAT


def derive_ledger_rows(records: Source, options: Options, ownership: Source | None = None) -> list[pa.RecordBatch]:
    """Read the owners from the records of a snapshot without a ledger, as the rows that it would have had."""
    from contribution_bounding.ownership.links import read_links  # it loads the compiler

    ids = read_record_ids(records, find_id_column(records, options.id_column))
    links = read_links(records, ownership, ids, replace(options, aliases=None))
    pairs = np.unique(links.records.astype(np.int64) << 32 | links.users)
    offsets = np.searchsorted(pairs >> 32, np.arange(len(ids) + 1))
    owners = pa.LargeListArray.from_arrays(offsets, links.keys.take(pairs.astype(np.int32)))
    columns = [ids.cast(pa.large_string()), owners, links.owner_missing, np.zeros(len(ids), np.bool_)]
    if options.group_column:
        columns.append(read_groups(records, options))
    return list(as_full_rows(pa.table(columns, PLAIN_ROW.names[: len(columns)])).to_batches())
