"""The files that a check has passed, and their copy into a dataset."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

import pyarrow as pa
import pyarrow.parquet as pq
from msgspec.structs import replace

from contribution_bounding.core import __version__
from contribution_bounding.core.dataset import Dataset
from contribution_bounding.core.documents import (
    PLAIN_FORMAT,
    Manifest,
    Publisher,
    StoredFile,
    shared_fields,
)
from contribution_bounding.core.storage import Location, combined_digest, copy_while_hashing
from contribution_bounding.errors import BoundingError
from contribution_bounding.ownership.aliases import Aliases
from contribution_bounding.ownership.id_sets import NO_IDS, IdSet
from contribution_bounding.publishing.private_files import key_digest, read_private_file
from contribution_bounding.publishing.sharing import Copier, share_or_copy
from contribution_bounding.results.steps import Checked
from contribution_bounding.runtime.progress import progress
from contribution_bounding.tables.files import partitions_of
from contribution_bounding.tables.listing import list_files


@dataclass(frozen=True)
class CheckedFiles:
    """The result of a check that has passed, and the files that it has left for publication."""

    checked: Checked
    records: Location
    ledger: Location | None
    capacities: Location | None
    given_aliases: Location | None
    aliases: Location | None
    exempt: Location | None
    lifted: Location | None

    @classmethod
    def find(cls, checked: Checked, locate: Callable[[str], Location]) -> CheckedFiles:
        """Locate the files that a check names, and refuse a check that has failed."""
        if not checked.checks or not all(check.passed for check in checked.checks):
            raise BoundingError("These records did not pass their checks, so they are not published.")
        side_uris = (
            checked.ledger_uri,
            checked.opt_outs_uri,
            checked.given_aliases_uri,
            checked.aliases_uri,
            checked.exempt_uri,
            checked.lifted_uri,
        )
        return cls(checked, locate(checked.uri), *(locate(uri) if uri else None for uri in side_uris))

    def read_given_aliases(self) -> Aliases | None:
        """Return the aliases that the run was given, if any."""
        return Aliases.of_rows(read_private_file(self.given_aliases)) if self.given_aliases else None

    def read_lifted(self) -> IdSet:
        """Return who comes back under the check's plan."""
        return IdSet.of(read_private_file(self.lifted)["id"]) if self.lifted else NO_IDS


def copy_version(
    dataset: Dataset,
    files: CheckedFiles,
    publisher: Publisher,
    data_time: datetime,
    copy: Copier,
    number: int,
    folder_name: str,
) -> Manifest:
    """Copy the very bytes that were checked into new folders, and return a manifest that knows no rules yet."""
    checked = files.checked
    path, private_path = f"versions/{folder_name}", f"_ledger/{folder_name}"
    is_appended = checked.mode == "append" and number > 1
    copy_records = share_or_copy(dataset, dataset.read(Manifest, number - 1), copy) if is_appended else copy
    manifest = Manifest(
        **shared_fields(checked, Manifest),
        format_version=PLAIN_FORMAT,
        version=number,
        path=path,
        files=copy_files(dataset, files.records, f"{path}/part", copy_records, checked.sha256),
        ledger=copy_files(dataset, files.ledger, f"{private_path}/part", copy, checked.ledger_sha256),
        aliases=copy_files(dataset, files.aliases, f"{private_path}/aliases", copy_while_hashing),
        exempt=copy_files(dataset, files.exempt, f"{private_path}/exempt", copy_while_hashing),
        data_time=data_time.astimezone(UTC).isoformat(),
        published_at=datetime.now(UTC).isoformat(),
        run=publisher,
        written_by=__version__,
        gains_are_logged=True,
    )
    return replace(manifest, graph_hash=key_digest(dataset, checked.graph_hash))


def copy_files(
    dataset: Dataset, source: Location | None, stem: str, copy: Copier, checked_digest: str | None = None
) -> tuple[StoredFile, ...]:
    """Copy a Parquet file, or a folder of them, into the dataset under names that start with `stem`."""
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
