"""Whom a stated epsilon or a receipt does not cover. It is told from manifests and entries, so it needs no user id."""

from __future__ import annotations

from collections.abc import Collection, Sequence

from .documents import MATCHING_VERSION, LogEntry, ReaderManifest, Reservation

INCOMPLETE_OWNERS = "An earlier release read fewer owners, and not all of those records have been read again."
NOT_READ_AGAIN = (
    "An earlier release read this dataset's owners. The next run or withdrawal reads them again, and may close "
    "versions."
)


def versions_to_read_again(manifests: Sequence[ReaderManifest], entries: Sequence[LogEntry]) -> set[int]:
    """Return the versions whose owners an earlier release has read, and this one has not tried to yet."""
    reading = _last_reading(entries)
    done = reading.versions_seen if reading else 0
    return {item.version for item in manifests if item.version > done and item.matching_version < MATCHING_VERSION}


def versions_with_incomplete_owners(manifests: Sequence[ReaderManifest], entries: Sequence[LogEntry]) -> set[int]:
    """Return the versions whose records may have owners whom today's reading would find, and the dataset lacks."""
    reading = _last_reading(entries)
    done, found = (reading.versions_seen, reading.versions_incomplete) if reading else (0, ())
    inherited = (item.version for item in manifests if item.version > done and item.has_incomplete_owners)
    return {*found, *inherited, *versions_to_read_again(manifests, entries)}


def _last_reading(entries: Sequence[LogEntry]) -> LogEntry | None:
    return next((entry for entry in reversed(entries) if entry.matching_version >= MATCHING_VERSION), None)


def last_version_before_new_owners(entries: Sequence[LogEntry]) -> int:
    """Return the last snapshot of whose records a later source may have named further owners, or 0."""
    return max((entry.versions_seen for entry in entries if entry.snapshot_owners), default=0)


def describe_uncovered(
    manifests: Sequence[ReaderManifest], entries: Sequence[LogEntry], runs: Sequence[Reservation]
) -> list[str]:
    """Return a sentence for each kind of person whom the epsilon of these runs together does not cover."""
    used = {run.version for run in runs}
    exempt = {item.version: item.exempt_owners for item in manifests if item.version in used and item.exempt_owners}
    unknown = {
        item.version: item.records_missing_owner
        for item in manifests
        if item.version in used and item.records_missing_owner
    }

    def name_runs(versions: Collection[int]) -> str:
        numbers = [str(run.run) for run in runs if run.version in versions]
        return f"run {numbers[0]}" if len(numbers) == 1 else f"runs {', '.join(numbers)}"

    def count(by_version: dict[int, int]) -> str:
        most = max(by_version.values())
        return f"{most:,}" if len(by_version) == 1 else f"up to {most:,} in one run"

    sentences = []
    if exempt:
        sentences.append(f"Owners who were exempt in {name_runs(exempt)}, and have no guarantee: {count(exempt)}.")
    if unknown:
        sentences.append(f"Records with an unknown owner in {name_runs(unknown)}, who has no cap: {count(unknown)}.")
    if incomplete := used & versions_with_incomplete_owners(manifests, entries):
        sentences.append(f"Owners may be incomplete in {name_runs(incomplete)}. {INCOMPLETE_OWNERS}")
    last_overtaken = last_version_before_new_owners(entries)
    if overtaken := {version for version in used if version <= last_overtaken}:
        sentences.append(
            f"A later snapshot names further owners of records that {name_runs(overtaken)} may have used. If they "
            "owned those records then, they may have had more than b."
        )
    return sentences
