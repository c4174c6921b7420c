"""Copy checked bytes into a dataset as a version, for a run or for a withdrawal. `core.commit` makes that atomic.

A version holds nobody who is out by the entries that it has read. They are read after the copy, so that little time
passes between that last look and the commit. An entry that lands in between closes the version: see `core.access`.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import takewhile

import pyarrow as pa
import pyarrow.parquet as pq
from msgspec.structs import replace

from contribution_bounding.core import __version__
from contribution_bounding.core.commit import BuildsOn, HasMode, RaceLostError, commit_version
from contribution_bounding.core.dataset import Dataset, latest
from contribution_bounding.core.documents import (
    FORMAT_VERSION,
    Manifest,
    OptOutEntry,
    Publisher,
    StoredFile,
    shared_fields,
)
from contribution_bounding.core.storage import Location, combined_digest, copy_while_hashing
from contribution_bounding.errors import BoundingError
from contribution_bounding.ownership.matching import MATCHING_VERSION
from contribution_bounding.progress import progress
from contribution_bounding.publishing.holdings import IdSet, find_holdings, options_of_version
from contribution_bounding.publishing.opt_outs import OptOuts, read_id_file, record_opt_outs_of_run, store_ids
from contribution_bounding.publishing.sharing import Copier, share_or_copy
from contribution_bounding.results.steps import Checked
from contribution_bounding.tables.files import list_files, partitions_of
from contribution_bounding.tables.source import fold

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class CheckedFiles:
    """The result of a check that has passed, and the files that it has left for publication."""

    checked: Checked
    records: Location
    ledger: Location | None
    opt_outs: Location | None  # the users who have capacity 0 in this run
    aliases: Location | None

    @classmethod
    def find(cls, checked: Checked, locate: Callable[[str], Location]) -> CheckedFiles:
        """Locate the files that a check names, and refuse a check that has failed."""
        if not checked.checks or not all(check.passed for check in checked.checks):
            raise BoundingError("These records did not pass their checks, so they are not published.")
        side_uris = (checked.ledger_uri, checked.opt_outs_uri, checked.aliases_uri)
        return cls(checked, locate(checked.uri), *(locate(uri) if uri else None for uri in side_uris))


def publish_run(dataset: Dataset, files: CheckedFiles, run: Publisher, data_time: datetime, copy: Copier) -> Manifest:
    """Publish a run's records, and with them the opt-outs that its capacities add and lift."""
    checked = files.checked

    def write_files(number: int, folder_name: str) -> Manifest:
        manifest = _copy_version(dataset, files, run, data_time, copy, number, folder_name)
        capacity_0 = None if files.opt_outs is None else read_id_file(files.opt_outs)
        options = options_of_version(dataset, manifest)
        opt_outs, changes = record_opt_outs_of_run(
            dataset, capacity_0, data_time, options, _count_entries_seen(dataset, checked)
        )
        _refuse_opted_out_records(opt_outs, changes.in_force, manifest, checked)
        before = latest([item for item in opt_outs.manifests if item.version < number])
        warnings = _warn_of_lost_protection(before, manifest, len(changes.lifted))
        return replace(
            manifest,
            opt_outs_read=len(opt_outs.entries),
            opt_outs_known=True,
            opt_outs_lifted=len(changes.lifted),
            lifted=store_ids(dataset, f"_ledger/{folder_name}/lifted.parquet", changes.lifted),
            warnings=(*manifest.warnings, *warnings),
        )

    builds_on = [BuildsOn(checked.base)] if checked.mode == "append" else []
    return commit_version(dataset, run, [HasMode(checked.mode), *builds_on], write_files)


def publish_withdrawal(dataset: Dataset, files: CheckedFiles, name: str, data_time: datetime) -> Manifest:
    """Publish the latest version again without some records. That adds no opt-out, and lifts none."""
    publisher = Publisher.of(dag_id="", run_id=name, task_id="withdraw")

    def write_files(number: int, folder_name: str) -> Manifest:
        manifest = _copy_version(dataset, files, publisher, data_time, copy_while_hashing, number, folder_name)
        opt_outs = OptOuts.read(dataset)
        in_force = IdSet(opt_outs.users, opt_outs.records, options_of_version(dataset, manifest).id_rules)
        _refuse_opted_out_records(opt_outs, in_force, manifest, files.checked)
        are_known = not opt_outs.manifests[-1].has_unrecorded_opt_outs
        return replace(manifest, opt_outs_read=len(opt_outs.entries), opt_outs_known=are_known)

    return commit_version(dataset, publisher, [BuildsOn(files.checked.base)], write_files)


def _count_entries_seen(dataset: Dataset, checked: Checked) -> int:
    """Count the opt-out entries that were there before the run read its capacities. It can lift only those."""
    if checked.opt_outs_seen is not None:
        return checked.opt_outs_seen
    if checked.began_at is None:  # the check was made by an earlier release
        return 0
    began_at = datetime.fromisoformat(checked.began_at)
    times = (datetime.fromisoformat(entry.recorded_at) for entry in dataset.read_all(OptOutEntry))
    return len(list(takewhile(lambda time: time < began_at, times)))


def _refuse_opted_out_records(opt_outs: OptOuts, in_force: IdSet, manifest: Manifest, checked: Checked) -> None:
    earlier = [item for item in opt_outs.manifests if item.version < manifest.version]
    chain = [*earlier, manifest] if manifest.mode == "append" else [manifest]
    if manifest.version not in find_holdings(opt_outs.dataset, chain, in_force).versions_holding:
        return
    if checked.dataset is not None:  # bounding left out the opt-outs that it saw, so this one is newer
        raise RaceLostError(opt_outs.dataset)
    raise BoundingError(
        f"These records include some that were opted out of {opt_outs.dataset.root}, or their owners cannot be told, "
        "so they are not published. Set dataset= on the bounding task, so that it leaves these records out."
    )


def _warn_of_lost_protection(before: Manifest | None, now: Manifest, lifted: int) -> list[str]:
    """Log and return what this version no longer protects. In append mode, all but a lift was refused before."""
    warnings = [f"Opt-outs that this run's capacities no longer hold, and so lift: {lifted:,}."] if lifted else []
    if before is not None:
        unlike = f"Unlike version {before.version}, this one does not read"
        still_read = set(map(fold, now.options["owner_columns"]))
        if gone := [name for name in before.options["owner_columns"] if fold(name) not in still_read]:
            warnings.append(
                f"{unlike} the owners in {', '.join(gone)}: those people now have no cap and no privacy guarantee."
            )
        if before.options.get("aliases_sha256") and not now.options.get("aliases_sha256"):
            warnings.append(f"{unlike} aliases: one person may now have several caps.")
        if before.capacities_sha256 and before.has_own_limits and not now.capacities_sha256:
            warnings.append(f"{unlike} per-user capacities: opt-outs go on, but other limits do not.")
    for warning in warnings:
        log.warning("%s", warning)
    return warnings


def _copy_version(
    dataset: Dataset,
    files: CheckedFiles,
    publisher: Publisher,
    data_time: datetime,
    copy: Copier,
    number: int,
    folder_name: str,
) -> Manifest:
    checked = files.checked
    path, private_path = f"versions/{folder_name}", f"_ledger/{folder_name}"
    is_appended = checked.mode == "append" and number > 1
    copy_records = share_or_copy(dataset, dataset.read(Manifest, number - 1), copy) if is_appended else copy
    return Manifest(
        **shared_fields(checked, Manifest),
        format_version=FORMAT_VERSION,
        version=number,
        path=path,
        files=_copy_files(dataset, files.records, f"{path}/part", copy_records, checked.sha256),
        ledger=_copy_files(dataset, files.ledger, f"{private_path}/part", copy, checked.ledger_sha256),
        aliases=_copy_files(dataset, files.aliases, f"{private_path}/aliases", copy_while_hashing),
        data_time=data_time.astimezone(UTC).isoformat(),
        published_at=datetime.now(UTC).isoformat(),
        run=publisher,
        written_by=__version__,
        matching_version=MATCHING_VERSION,
    )


def _copy_files(
    dataset: Dataset, source: Location | None, stem: str, copy: Copier, checked_digest: str | None = None
) -> tuple[StoredFile, ...]:
    if source is None:
        return ()
    files = list_files(source)
    paths = [f"{stem}-{number:05d}.parquet" for number in range(len(files))]
    copies = [dataset.root / path for path in paths]
    if stem.startswith("_ledger"):
        (dataset.root / "_ledger").make_private_folder()
    with progress("Copying records"):
        fingerprints = copy(files, copies)
    if stem.endswith("/part") and combined_digest(fingerprints) != checked_digest:
        raise BoundingError(f"{source} changed after it was checked, so it is not published. Check it again.")
    return tuple(
        StoredFile(path, rows, fingerprint.bytes, fingerprint.sha256)
        for path, rows, fingerprint in zip(paths, _count_rows(source, files, copies), fingerprints, strict=True)
    )


def _count_rows(source: Location, files: Sequence[Location], copies: Sequence[Location]) -> list[int]:
    """Count each copy's rows. The copies must be the one table that the check read, with no column left behind."""

    def refusal(flaw: str) -> BoundingError:
        return BoundingError(f"{source} {flaw}. Pass it through ExtractRecordsOperator first.")

    row_counts, first_schema = [], None
    for file, copy in zip(files, copies, strict=True):
        try:
            with copy.open() as stream:
                footer = pq.read_metadata(stream)
        except pa.ArrowInvalid:
            raise refusal("is not plain Parquet, which a version must be") from None
        schema = footer.schema.to_arrow_schema()
        first_schema = schema if first_schema is None else first_schema
        if schema != first_schema:
            raise refusal("has files whose columns or types differ")
        if partitions_of(file, source).keys() - set(schema.names):
            raise refusal("has columns in its folder names, which a version would lose")
        row_counts.append(int(footer.num_rows))
    return row_counts
