"""Publish checked bytes as a version.

- Files are copied to a folder that no other attempt uses, and the manifest is created last and exclusively.
  So after a kill at any point a version is whole or absent.
- A run commits at most once: every attempt looks for the run's version again before it takes a number.
- An append version takes the number after the one it was computed from, or none.
"""

from __future__ import annotations

import hashlib
import json
import secrets
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from datetime import UTC, datetime
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from contribution_bounding import __version__
from contribution_bounding.data.files import list_files, partitions_of
from contribution_bounding.data.storage import Location
from contribution_bounding.errors import BoundingError
from contribution_bounding.progress import progress
from contribution_bounding.publishing.dataset import (
    FORMAT_VERSION,
    Dataset,
    Manifest,
    committed_by,
    require_mode,
)

# What a manifest takes over from the check's result.
FROM_CHECK = (
    "mode",
    "records",
    "max_contribution",
    "records_missing_owner",
    "records_withdrawn",
    "withdrawn_since_version",
    "window",
    "options",
    "link_table",
    "capacities_sha256",
    "summary",
    "checks",
)
Copier = Callable[[Sequence[Location], Sequence[Location]], list[dict[str, Any]]]


@dataclass(frozen=True)
class Run:
    """One publishing task in one Airflow run. Its retries and clears are the same run."""

    dag_id: str
    run_id: str
    task_id: str
    map_index: int = -1

    @property
    def key(self) -> str:
        return hashlib.sha256(json.dumps(list(asdict(self).values())).encode()).hexdigest()[:20]


class RaceLostError(BoundingError):
    def __init__(self, root: Location) -> None:
        super().__init__(
            f"Another run added a version to {root} after this one was bounded, so this one publishes nothing. "
            "To rerun, clear the bounding task together with its downstream tasks."
        )


class _Refusal(Exception):
    """This attempt certainly has no manifest. After any other error it may have one, and its files stay."""

    def __init__(self, error: BoundingError) -> None:
        self.error = error


def combined_digest(fingerprints: Sequence[dict[str, Any]]) -> str:
    """One checksum for a list of files, so that XCom stays small however many there are."""
    return hashlib.sha256("".join(item["sha256"] for item in fingerprints).encode()).hexdigest()


def copy_while_hashing(sources: Sequence[Location], targets: Sequence[Location]) -> list[dict[str, Any]]:
    fingerprints = []
    for source, target in zip(sources, targets, strict=True):
        with target.create() as stream:
            fingerprints.append(source.fingerprint(copy_to=stream))
    return fingerprints


def publish(
    dataset: Dataset,
    checked: dict[str, Any],
    records: Location,
    ledger: Location | None,
    run: Run,
    data_time: datetime,
    copy: Copier = copy_while_hashing,
) -> Manifest:
    """Return the run's manifest, whether this attempt committed it or an earlier one."""
    if not checked["checks"] or not all(check["passed"] for check in checked["checks"]):
        raise BoundingError("These records did not pass their checks, so they are not published.")
    name = f"{run.key}-{secrets.token_hex(4)}"
    manifest: Manifest | None = None
    try:
        while True:
            committed, number = _look_before_commit(dataset, checked, run)
            if committed is not None:
                break
            manifest = manifest or {
                "format_version": FORMAT_VERSION,
                "version": None,
                "path": f"versions/{name}",
                "files": _store(dataset, f"versions/{name}", records, checked["sha256"], copy),
                "ledger": _store(dataset, f"_ledger/{name}", ledger, checked["ledger_sha256"], copy),
                "data_time": data_time.astimezone(UTC).isoformat(),
                "published_at": datetime.now(UTC).isoformat(),
                "run": asdict(run) | {"key": run.key},
                "written_by": __version__,
                **{key: checked[key] for key in FROM_CHECK},
            }
            # If the number is taken by now, the next look tells whether that was this run or another.
            dataset.commit(manifest | {"version": number})
    except _Refusal as refusal:
        _remove_attempts(dataset, lambda folder: folder == name)
        raise refusal.error from None
    except FileNotFoundError:  # another attempt of this run may have committed, and removed this one's files
        committed = committed_by(dataset.manifests(), run.key)
        if committed is None:
            raise
    tidy_after_commit(dataset, committed)
    return committed


def tidy_after_commit(dataset: Dataset, manifest: Manifest) -> None:
    """Once a run has its version, none of its other attempts can commit, so their files can go."""
    prefix, winner = manifest["run"]["key"] + "-", manifest["path"].rpartition("/")[2]
    _remove_attempts(dataset, lambda folder: folder.startswith(prefix) and folder != winner)


def _look_before_commit(dataset: Dataset, checked: dict[str, Any], run: Run) -> tuple[Manifest | None, int]:
    """The run's version if it has one, and the number that it may take otherwise."""
    manifests = dataset.manifests()
    if own := committed_by(manifests, run.key):
        return own, own["version"]
    try:
        require_mode(manifests, checked["mode"], dataset.root)
    except BoundingError as error:
        raise _Refusal(error) from None
    head: Manifest = manifests[-1] if manifests else {"version": 0, "path": None}
    if checked["mode"] == "append" and checked["base"] != head["path"]:
        raise _Refusal(RaceLostError(dataset.root))
    return None, head["version"] + 1


def _store(dataset: Dataset, folder: str, source: Location | None, digest: str, copy: Copier) -> list[dict[str, Any]]:
    if source is None:
        return []
    files = list_files(source)
    paths = [f"{folder}/part-{number:05d}.parquet" for number in range(len(files))]
    if folder.startswith("_ledger"):
        (dataset.root / "_ledger").make_private_folder()
    with progress("Copying records"):
        fingerprints = copy(files, [dataset.root / path for path in paths])
    if combined_digest(fingerprints) != digest:
        raise _Refusal(BoundingError(f"{source} changed after it was checked, so it is not published."))
    row_counts = _count_rows(source, files, [dataset.root / path for path in paths])
    return [
        {"path": path, "rows": rows, **fingerprint}
        for path, rows, fingerprint in zip(paths, row_counts, fingerprints, strict=True)
    ]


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
