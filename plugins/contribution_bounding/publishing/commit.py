"""Publish checked bytes as a version.

- Files are copied to a folder that no other attempt uses, and the manifest is created last and exclusively.
  So after a kill at any point a version is whole or absent.
- A run commits at most once: every attempt looks for the run's version again before it takes a number.
- An append version takes the number after the one it was computed from, or none.
- A version holds nobody of the opt-outs that it has read.
- An attempt copies for one number. Once that is taken its folder is dead, which `prune` relies on.
"""

from __future__ import annotations

import secrets
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

import pyarrow as pa
import pyarrow.parquet as pq

from contribution_bounding import __version__
from contribution_bounding.errors import BoundingError
from contribution_bounding.ownership.matching import MATCHING_VERSION
from contribution_bounding.progress import progress
from contribution_bounding.publishing.admission import OptedOutError, admitted
from contribution_bounding.publishing.dataset import Dataset, committed_by, require_mode
from contribution_bounding.publishing.manifest import FORMAT_VERSION, Manifest, StoredFile
from contribution_bounding.publishing.opt_outs import FENCE
from contribution_bounding.results.encoding import fields_of
from contribution_bounding.results.settings import Run
from contribution_bounding.results.steps import Checked
from contribution_bounding.tables.files import list_files, partitions_of
from contribution_bounding.tables.storage import Fingerprint, Location, combined_digest, copy_while_hashing
from contribution_bounding.tables.stores import require_exclusive_create

Copier = Callable[[Sequence[Location], Sequence[Location]], list[Fingerprint]]


class RaceLostError(BoundingError):
    def __init__(self, root: Location) -> None:
        super().__init__(
            f"Another run added a version or an opt-out to {root} after this one was bounded, so "
            "this one publishes nothing. "
            "To rerun, clear the bounding task together with its downstream tasks."
        )


@dataclass(frozen=True)
class Parcel:
    """What a check has left for publication."""

    checked: Checked
    records: Location
    ledger: Location | None = None
    opt_outs: Location | None = None
    aliases: Location | None = None


def parcel_of(checked: Checked, locate: Callable[[str], Location]) -> Parcel:
    sides = (locate(uri) if uri else None for uri in (checked.ledger_uri, checked.opt_outs_uri, checked.aliases_uri))
    return Parcel(checked, locate(checked.uri), *sides)


class _Refusal(Exception):
    """This attempt certainly has no manifest. After any other error it may have one, and its files stay."""

    def __init__(self, error: BoundingError) -> None:
        self.error = error


def commit(
    dataset: Dataset, parcel: Parcel, run: Run, data_time: datetime, copy: Copier, *, is_run: bool = True
) -> Manifest:
    """Return the run's manifest, whether this attempt committed it or an earlier one. A withdrawal is no run."""
    checked = parcel.checked
    if not checked.checks or not all(check.passed for check in checked.checks):
        raise BoundingError("These records did not pass their checks, so they are not published.")
    while True:
        manifests = dataset.manifests()
        if committed := committed_by(manifests, run):
            tidy_after_commit(dataset, committed)
            return committed
        require_mode(manifests, checked.mode, dataset.root)
        last, base = (manifests[-1].version, manifests[-1].path) if manifests else (0, None)
        if (checked.mode == "append" or not is_run) and checked.base != base:
            raise RaceLostError(dataset.root)
        require_exclusive_create(dataset.root)
        name = f"{run.key}-{secrets.token_hex(4)}-for-{last + 1}"
        try:
            if dataset.commit(_prepare(dataset, parcel, run, data_time, copy, name, last + 1, is_run=is_run)):
                continue
        except _Refusal as refusal:
            _remove_attempts(dataset, name.__eq__)
            raise refusal.error from None
        except FileNotFoundError:  # another attempt may have committed, and this one's files were removed
            if len(dataset.manifests()) == len(manifests):
                raise
        # A write that was retried may have lost against itself.
        if all(manifest.folder_name != name for manifest in dataset.manifests()):
            _remove_attempts(dataset, name.__eq__)


def _prepare(
    dataset: Dataset,
    parcel: Parcel,
    run: Run,
    data_time: datetime,
    copy: Copier,
    name: str,
    number: int,
    *,
    is_run: bool,
) -> Manifest:
    checked = parcel.checked
    files = _store(dataset, f"versions/{name}", parcel.records, checked.sha256, copy)
    ledger = _store(dataset, f"_ledger/{name}", parcel.ledger, checked.ledger_sha256, copy)
    aliases = _store(dataset, f"_ledger/{name}", parcel.aliases, None, copy_while_hashing, "aliases")
    manifest = Manifest(
        **fields_of(checked, Manifest),
        format_version=FORMAT_VERSION,
        version=number,
        path=f"versions/{name}",
        files=files,
        ledger=ledger,
        aliases=aliases,
        data_time=data_time.astimezone(UTC).isoformat(),
        published_at=datetime.now(UTC).isoformat(),
        run=run,
        written_by=__version__,
        matching_version=MATCHING_VERSION,
    )
    # After the copy, so that little time passes between this look at the opt-outs and the commit.
    try:
        return admitted(dataset, manifest, parcel.opt_outs, is_run=is_run)
    except OptedOutError as error:
        raise _Refusal(error if checked.dataset is None else RaceLostError(dataset.root)) from None
    except BoundingError as error:
        raise _Refusal(error) from None


def tidy_after_commit(dataset: Dataset, manifest: Manifest) -> None:
    """Once a run has its version, none of its other attempts can commit, so their files can go."""
    prefix, winner = manifest.run.key + "-", manifest.folder_name
    _remove_attempts(dataset, lambda folder: folder.startswith(prefix) and folder != winner)
    (dataset.root / FENCE).remove()


def _store(
    dataset: Dataset, folder: str, source: Location | None, digest: str | None, copy: Copier, stem: str = "part"
) -> tuple[StoredFile, ...]:
    if source is None:
        return ()
    files = list_files(source)
    paths = [f"{folder}/{stem}-{number:05d}.parquet" for number in range(len(files))]
    if folder.startswith("_ledger"):
        (dataset.root / "_ledger").make_private_folder()
    with progress("Copying records"):
        fingerprints = copy(files, [dataset.root / path for path in paths])
    if stem == "part" and combined_digest(fingerprints) != digest:
        raise _Refusal(BoundingError(f"{source} changed after it was checked, so it is not published."))
    row_counts = _count_rows(source, files, [dataset.root / path for path in paths])
    return tuple(
        StoredFile(path, rows, fingerprint.bytes, fingerprint.sha256)
        for path, rows, fingerprint in zip(paths, row_counts, fingerprints, strict=True)
    )


def _count_rows(source: Location, files: Sequence[Location], copies: Sequence[Location]) -> list[int]:
    """The copies must be the one table that the check read, with no column left behind in a folder name."""

    def refusal(flaw: str) -> _Refusal:
        return _Refusal(BoundingError(f"{source} {flaw}. Pass it through ExtractRecordsOperator first."))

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


def _remove_attempts(dataset: Dataset, is_unwanted: Callable[[str], bool]) -> None:
    for area in ("versions", "_ledger"):
        for folder in (dataset.root / area).children():
            if is_unwanted(folder.name):
                folder.remove()
