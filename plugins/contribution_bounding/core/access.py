"""Which versions open for training. The provider's commands and the trainer both ask here.

This is how an opt-out or an alias reaches a trainer, who can read no user id:

1. A run or a withdrawal looks for the user in every version. It commits a `LogEntry` that lists the versions which
   hold somebody who is out, and those whose b has risen (the provider's `publishing/rule_log.py`).
2. From then on `closed_versions` counts those versions as closed.
3. The trainer calls `require_not_closed` when it opens a version, and before it reserves budget. It calls it
   again between steps, and stops.

So the entry takes effect by itself. After it, a kill or a race can close a version too many, but never leave one open.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime, timedelta
from itertools import accumulate

from .dataset import Dataset, latest
from .documents import DEFAULT_DELTA, Ceiling, LogEntry, ModelRecord, ReaderManifest, Recount, Reservation
from .errors import InputError, PrunedError
from .registry import require_not_lagging, runs_of

Races = dict[int, list[LogEntry]]  # by version
TIME_TO_FINISH = timedelta(days=7)  # for a run on a version that has expired
EXPIRED = "Some of the records have since expired, by the dataset's retain_for."


def closed_versions(manifests: Sequence[ReaderManifest], entries: Sequence[LogEntry], since: int = 1) -> dict[int, str]:
    """Return the versions from `since` on that are refused for training, each with the reason as a sentence."""
    races = _find_races(manifests, entries)
    # An entry may list every version before it, so the older entries are not even looked into.
    with_opt_outs = _find_versions_holding_somebody_out(
        [item for item in entries if item.versions_seen >= since], races
    )
    true_b = true_max_contributions(manifests, entries)
    voiding_lifts = {entry.number for item in manifests if item.opt_outs_lifted for entry in races[item.version]}

    def may_conflict(entry: LogEntry) -> bool:
        return bool(entry.aliases or entry.limits) or (entry.by == "run" and entry.number in voiding_lifts)

    reasons = {}
    for manifest in manifests:
        version, stated_b = manifest.version, manifest.max_contribution
        if version in with_opt_outs:
            reasons[version] = "An opt-out has withdrawn records that it may hold."
        elif true_b[version] > stated_b:
            reasons[version] = f"Later aliases or added owners raise its b from {stated_b} to {true_b[version]}."
        elif any(map(may_conflict, races[version])):
            reasons[version] = "The rules changed just as it was published, so it may break them."
    # An append version also withdraws records with no opt-out: when a capacity is lowered, or the source drops them.
    for version, later in _find_last_withdrawals(manifests).items():
        reasons[version] = f"Some of the records were withdrawn in version {later}."
    return {version: reason for version, reason in reasons.items() if version >= since}


def versions_with_opt_outs(manifests: Sequence[ReaderManifest], entries: Sequence[LogEntry]) -> set[int]:
    """Return the versions that hold a person or a record that was withdrawn afterwards, or that may."""
    found = _find_versions_holding_somebody_out(entries, _find_races(manifests, entries))
    # Format 1 had no log, and a record's new owner may have opted out long ago.
    unlogged = [item for item in manifests if item.format_version == 1 or has_unlogged_gains(item)]
    return found | _find_last_withdrawals(unlogged).keys()


def has_unlogged_gains(manifest: ReaderManifest) -> bool:
    """Tell whether records gained owners in this version, and only its ledger says so, as in release 0.3.0."""
    return manifest.records_gaining_owners > 0 and not manifest.gains_are_logged


def _find_races(manifests: Sequence[ReaderManifest], entries: Sequence[LogEntry]) -> Races:
    """Return for each version the entries that were committed at the same time, so that neither saw the other."""
    # From some entry on, all have seen the version. Stopping there keeps this linear in the dataset's age.
    fewest_seen_from = list(accumulate((entry.versions_seen for entry in reversed(entries)), min))[::-1]
    races = {}
    for manifest in manifests:
        stop = bisect_left(fewest_seen_from, manifest.version)
        unread = entries[manifest.opt_outs_read : stop]  # despite its name, that counts all entries
        races[manifest.version] = [entry for entry in unread if entry.versions_seen < manifest.version]
    return races


def _find_versions_holding_somebody_out(entries: Sequence[LogEntry], races: Races) -> set[int]:
    def adds_opt_outs(entry: LogEntry) -> bool:
        return entry.by != "readmit" and bool(entry.users or entry.records)

    listed = set[int]().union(*(entry.versions_holding for entry in entries))
    return {version for version, raced in races.items() if version in listed or any(map(adds_opt_outs, raced))}


def _find_last_withdrawals(manifests: Sequence[ReaderManifest]) -> dict[int, int]:
    """Return each version of which one of these has withdrawn records, with the last that did."""
    withdrawn_in: dict[int, int] = {}
    settled_from = manifests[-1].version if manifests else 0
    for later in reversed(manifests):
        if later.withdrawn_since_version is not None:
            unsettled = range(later.withdrawn_since_version, min(later.version, settled_from))
            withdrawn_in |= dict.fromkeys(unsettled, later.version)
            settled_from = min(settled_from, later.withdrawn_since_version)
    return withdrawn_in


def expired_versions(manifests: Sequence[ReaderManifest]) -> set[int]:
    """Return the versions that hold an expired record. Unlike a closed one, such a version lets its runs finish."""
    expired, since = set(), math.inf
    for manifest in reversed(manifests):
        if manifest.version >= since:
            expired.add(manifest.version)
        since = min(since, manifest.expired_since_version or math.inf)
    return expired


def require_not_expired(manifests: Sequence[ReaderManifest], version: int) -> None:
    """Refuse a version that holds an expired record."""
    if version in expired_versions(manifests):
        raise InputError(f"Version {version} takes no new run. {EXPIRED} Use the latest version.")


def versions_in_training(dataset: Dataset) -> set[int]:
    """Return the versions of recent training runs that have recorded no model, and so may still be going or resume."""
    finished, since = {record.run for record in dataset.read_all(ModelRecord)}, datetime.now(UTC) - TIME_TO_FINISH
    runs = (run for run in runs_of(dataset) if run.kind == "training" and run.written_by)
    recent = (run for run in runs if datetime.fromisoformat(run.reserved_at) > since)
    return {run.version for run in recent if run.number_in_dataset not in finished}


def ceiling_in_force(entries: Sequence[LogEntry]) -> Ceiling | None:
    """Return the dataset's `max_epsilon`, if it was ever given one."""
    return next((entry.ceiling for entry in reversed(entries) if entry.ceiling), None)


def trainers_total(runs: Sequence[Reservation]) -> float | None:
    """Return the `total_epsilon` that trainers have last set, if they have."""
    if not runs:
        return None
    return runs[-1].total_epsilon if runs[-1].max_epsilon is None else runs[-1].trainers_total


def find_limit(
    runs: Sequence[Reservation], ceiling: Ceiling | None, asked_total: float | None = None, delta: float | None = None
) -> tuple[float | None, float]:
    """Return the budget for a run that gives this total and this delta, and the delta at which it is judged.

    A trainers' total is judged at the strictest delta so far, and counts only where it is below the ceiling.
    """
    total = trainers_total(runs) if asked_total is None else float(asked_total)
    if trainers_total(runs) is not None:
        delta = min(delta or 1, runs[-1].composed_delta)
    if ceiling is None:
        return total, delta or DEFAULT_DELTA
    if total is None or total >= ceiling.epsilon:
        return ceiling.epsilon, ceiling.delta
    return total, min(delta or 1, ceiling.delta)


def find_delta(runs: Sequence[Reservation], ceiling: Ceiling | None) -> float:
    """Return the delta at which spending is stated: that of the budget, or else that of the last run."""
    total, judged_at = find_limit(runs, ceiling)
    return runs[-1].composed_delta if runs and total is None else judged_at


def true_max_contributions(manifests: Sequence[ReaderManifest], entries: Sequence[LogEntry]) -> dict[int, int]:
    """Return each version's b as it is known today, when aliases or late owners may have given a user more records.

    It falls again when an alias is corrected, but not when one is merely dropped.
    """
    true_b = {manifest.version: manifest.max_contribution for manifest in manifests}
    races = _find_races(manifests, entries)
    raced_by = defaultdict[int, list[ReaderManifest]](list)
    for manifest in manifests:
        for entry in races[manifest.version]:
            raced_by[entry.number].append(manifest)

    def take_up(recounts: Iterable[Recount]) -> None:
        for recount in recounts:
            true_b[recount.version] = max(recount.max_contribution, true_b.get(recount.version, 0))

    for entry in entries:
        if entry.replaces_recounts:
            true_b |= {item.version: item.max_contribution for item in manifests if item.version <= entry.versions_seen}
        take_up(entry.recounts)
        for item in raced_by[entry.number]:
            take_up([Recount(item.version, most_if_merged(item, entry.ids_merged, entry.most_gained))])
    take_up(recount for manifest in manifests for recount in manifest.recounts)
    # Aliases that raced a version with gained owners were counted without those owners, and the owners without them.
    for index, later in enumerate(manifests):
        ids_merged = math.prod(entry.ids_merged for entry in races[later.version])
        if has_unlogged_gains(later) and ids_merged > 1:
            true_b |= {item.version: min(item.records, ids_merged * true_b[item.version]) for item in manifests[:index]}
    return true_b


def most_if_merged(manifest: ReaderManifest, ids_merged: int, gained: int = 0) -> int:
    """Return the most records of a user with so many ids and gained records, in a version that was not recounted."""
    return min(manifest.records, ids_merged * manifest.max_contribution + gained)


def read_true_max_contributions(dataset: Dataset) -> dict[int, int]:
    """Return each version's b as it is known at this moment."""
    manifests = dataset.read_all(ReaderManifest)
    return true_max_contributions(manifests, dataset.log_entries(manifests))


def versions_with_void_lifts(manifests: Sequence[ReaderManifest], entries: Sequence[LogEntry]) -> set[int]:
    """Return the versions whose lifts do not count, as another run stated its capacities at that very moment."""
    races = _find_races(manifests, entries)
    return {version for version, raced in races.items() if any(entry.by == "run" for entry in raced)}


def require_not_closed(dataset: Dataset, version: int) -> None:
    """Refuse a version that is closed at this moment."""
    manifests = dataset.require_whole_history(dataset.read_all(ReaderManifest))
    entries = dataset.log_entries(manifests)
    if reason := closed_versions(manifests, entries, since=version).get(version):
        raise InputError(
            f"Version {version} is closed. {reason} Use a later version, which the next run or withdrawal publishes if "
            "there is none, or ask for this one with allow_withdrawn (--allow-withdrawn)."
        )
    require_not_lagging(dataset, entries)


def pruned_versions(dataset: Dataset, manifests: Sequence[ReaderManifest]) -> set[int]:
    """Return the versions whose records were deleted on purpose."""
    pruned = dataset.marked_as_pruned()
    # Format 1 had no command to prune with, so its old versions were deleted by hand, and have no mark.
    newest = latest(manifests)
    for manifest in manifests:
        may_be_unmarked = manifest.format_version == 1 and manifest is not newest and manifest.version not in pruned
        if may_be_unmarked and not any((dataset.root / file.path).exists() for file in manifest.files):
            pruned.add(manifest.version)
    return pruned


def require_not_pruned(dataset: Dataset, manifest: ReaderManifest) -> None:
    """Refuse a version whose records were deleted on purpose."""
    manifests = dataset.read_all(ReaderManifest) if manifest.format_version == 1 else []
    if manifest.version in pruned_versions(dataset, manifests):
        raise PrunedError(
            f"Version {manifest.version} of {dataset.root} was pruned: its records are deleted. Use a later version."
        )
