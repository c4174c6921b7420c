"""What a run does to the published records of an append dataset, and what it has to say about its source."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime, timedelta

from contribution_bounding.core.columns import fold
from contribution_bounding.core.commit import RaceLostError
from contribution_bounding.core.documents import Manifest, OnChanged, Span
from contribution_bounding.errors import BoundingError
from contribution_bounding.options import Options
from contribution_bounding.options.parsing import FOREVER, describe_age
from contribution_bounding.options.times import Window, span_of, window_of
from contribution_bounding.ownership.released import Upkeep
from contribution_bounding.publishing.ledger import AppendHistory
from contribution_bounding.publishing.plan import Plan
from contribution_bounding.results.steps import Extracted, StepResult
from contribution_bounding.results.summary import Summary
from contribution_bounding.tables.column_types import ColumnChanges


def plan_upkeep(history: AppendHistory, plan: Plan, before: StepResult, on_changed: OnChanged) -> Upkeep:
    """Work out which records expire in this run, and which its extract should have again."""
    time_column = plan.options.time_column
    expired_before = _find_age_limit(history.manifests, plan.rules.retain_for, plan.run.given.data_time)
    upkeep = Upkeep(on_changed == "update", expired_before)
    if upkeep.needs_times and time_column is None:
        asked = 'on_changed="update"' if upkeep.updates else f"The retain_for of {history.dataset.root}"
        raise BoundingError(f"{asked} needs time_column: the column that holds each record's time.")
    if upkeep.updates:
        _require_newest_read(history, before)
    window = window_of(before.window) if before.window else None
    if window is None or window.start is None:
        return upkeep
    windows = {item.version: window_of(item.window) if item.window else None for item in history.manifests}
    if time_column is None:
        is_whole_window = isinstance(before, Extracted) and before.from_sql  # a file may be one delivery of many
        covered = (version for version, earlier in windows.items() if earlier and window.covers(earlier))
        return replace(upkeep, versions_reread=tuple(covered) if is_whole_window else ())
    is_read_again = any(earlier is None or window.overlaps(earlier) for earlier in windows.values())
    return replace(upkeep, reread=window) if upkeep.updates or is_read_again else upkeep


def upkeep_of(bounded: StepResult) -> Upkeep:
    """Return what the bounding step was to do, for the check."""
    window, updates = window_of(bounded.window) if bounded.window else None, bounded.on_changed == "update"
    expired_before = datetime.fromisoformat(bounded.expired_before) if bounded.expired_before else None
    return Upkeep(updates, expired_before, window if updates and window and window.start else None)


def _find_age_limit(manifests: Sequence[Manifest], retain_for: int | None, data_time: datetime) -> datetime | None:
    """Return the time before which records are expired. It never moves back, so none that has expired returns."""
    limits = [datetime.fromisoformat(item.expired_before) for item in manifests[-1:] if item.expired_before]
    if retain_for not in (None, FOREVER):
        # Data counts as no newer than its run, or one window in the future would expire everything.
        times = (min(map(datetime.fromisoformat, (item.data_time, item.published_at))) for item in manifests)
        limits.append(max([min(data_time, datetime.now(UTC)), *times]) - timedelta(seconds=retain_for or 0))
    return max(limits, default=None)


def _require_newest_read(history: AppendHistory, before: StepResult) -> None:
    """Refuse an update if a run has published since its source was read, as that run may have read it later."""
    of_runs = [manifest for manifest in history.manifests if not manifest.is_withdrawal]
    seen = before.log_position.versions_seen if before.log_position else None
    if not of_runs or before.read_at is None:
        return
    if seen is not None:
        is_stale = of_runs[-1].version > seen
    else:  # the extracting task knew no dataset
        is_stale = datetime.fromisoformat(of_runs[-1].published_at) > datetime.fromisoformat(before.read_at)
    if is_stale:
        raise RaceLostError(history.dataset, "extracting")


def limit_removals(summary: Summary, most: float | None, plan: Plan) -> None:
    """Refuse a run that takes more than the share `most` out of the dataset, or out of its own window."""
    leaving = (summary.records_withdrawn or 0) + summary.records_removed
    if most is None:
        return
    if summary.records_removed > most * summary.records_of_window:
        raise BoundingError(
            f"The source lacks {summary.records_removed:,} of the {summary.records_of_window:,} published records of "
            f"this window, which is more than max_share_withdrawn ({most:g}), so nothing is published and no rule is "
            "recorded. The delivery may be empty or partial, or lack their owners. If it is right, raise that limit."
        )
    before = leaving + (summary.records_carried_over or 0)
    if leaving > most * before and not _only_follows_upgrade(plan):
        raise BoundingError(
            f"This run would withdraw {leaving:,} of {before:,} records for good, which is more than "
            f"max_share_withdrawn ({most:g}), so nothing is published and no rule is recorded. Look at the "
            "capacities and aliases. If they are right, raise that limit, or use the command withdraw."
        )


def _only_follows_upgrade(plan: Plan) -> bool:
    """Tell whether records leave because their owners were read again, and for no opt-out, alias or lower capacity."""
    state, changes = plan.state, plan.changes
    if state.newest is None or changes.users or plan.options.capacity < state.newest.options["capacity"]:
        return False
    has_new_caps = len(changes.aliases) > len(state.unlogged_aliases) or (
        plan.limits.count("is_changed") and not state.unrecorded.limits
    )
    were_read_again = any(
        entry.matching_version and entry.late_owners for entry in state.entries[state.newest.opt_outs_read :]
    )
    return bool(were_read_again or len(changes.learnt.late)) and not has_new_caps


def track_missing_columns(
    earlier: Mapping[str, Span], changes: ColumnChanges, window: Window, upkeep: Upkeep
) -> dict[str, Span]:
    """Return for each column the windows of the records that lack it, until those have expired or were corrected."""
    gaps = {}
    for column, span in earlier.items():
        gap: Window | None = window_of(span)
        if gap and upkeep.updates and column in changes.delivered and column not in changes.missing:
            gap = gap.without(window)
        if gap and (upkeep.expired_before is None or gap.end > upkeep.expired_before):
            gaps[column] = gap
    gaps |= {column: window.joined_with(gaps.get(column, window)) for column in changes.missing}
    return {column: span_of(gap) for column, gap in gaps.items()}


def track_added_columns(
    earlier: Mapping[str, Span | None], changes: ColumnChanges, window: Window, upkeep: Upkeep
) -> dict[str, Span | None]:
    """Return for each column that came after the first version the windows that had it, or None once no record has.

    A column that came by mistake, and whose windows were read again without it, is then not missed any more.
    """
    spans: dict[str, Span | None] = dict.fromkeys(changes.added, span_of(window))
    for column, span in earlier.items():
        held = window_of(span) if span else None
        if column in changes.delivered:
            held = window.joined_with(held or window)
        elif held and upkeep.updates and column in changes.missing:
            held = held.without(window)
        spans[column] = span_of(held) if held else None
    return spans


def add_partly_missing(changes: ColumnChanges, before: StepResult) -> ColumnChanges:
    """Count a published column as missing if only some files of the window have it."""
    of_some = _columns_of_some_files(before)
    return replace(changes, missing=(*changes.missing, *(name for name in changes.delivered if fold(name) in of_some)))


def require_declared_columns(before: StepResult, options: Options) -> None:
    """Refuse a window in which some files lack a column that `schema` declares."""
    of_some = _columns_of_some_files(before)
    if absent := [name for name, _ in options.schema if fold(name) in of_some]:
        raise BoundingError(
            f"Some files of this window have no column '{absent[0]}', which schema declares. Give it the same name in "
            "every file, or take it out of schema."
        )


def _columns_of_some_files(before: StepResult) -> set[str]:
    return set(map(fold, before.columns_of_some_files)) if isinstance(before, Extracted) else set()


def warn_of_source(summary: Summary, upkeep: Upkeep, missing_columns: Mapping[str, Span]) -> Iterator[str]:
    """Yield what is doubtful about how the source has changed."""
    for column, gap in missing_columns.items():
        span = f"from {gap.start[:10]} to {gap.end[:10]}" if gap.start else f"up to {gap.end[:10]}"
        yield (
            f"The source had no column '{column}' in windows {span}, so it is null in their records. If it was "
            'renamed, give it its old name, and read those windows again with on_changed="update".'
        )
    if summary.records_vanished and not upkeep.updates:
        yield (
            f"Published records of this window that are no longer in the source: {summary.records_vanished:,}. They "
            'stay in the dataset. To remove them, read the window again with on_changed="update".'
        )
    if summary.records_expired > 1 and not summary.records_carried_over and upkeep.expired_before:
        yield (
            f"All {summary.records_expired:,} earlier records have expired, as they are from before "
            f"{upkeep.expired_before:%Y-%m-%d}. No later run can load a record of that age."
        )
    if upkeep.updates and upkeep.reread is None and summary.records_carried_over:
        yield "This update removes no record that the source has lost, since its window has no start."


def warn_of_other_time_column(history: AppendHistory, time_column: str | None) -> Iterator[str]:
    """Yield a warning if records leave by their time, and this run reads that from another column than the last."""
    earlier = history.head.time_column if history.head else None
    if history.upkeep.needs_times and earlier and time_column and fold(earlier) != fold(time_column):
        yield f"time_column was '{earlier}', and is now '{time_column}'. Published records keep their earlier times."


def warn_of_retention(plan: Plan) -> Iterator[str]:
    """Yield a warning if the run asked in vain for records to be kept for longer."""
    asked_for, in_force = plan.run.given.retain_for, plan.rules.retain_for or FOREVER
    if asked_for not in (None, in_force):
        yield f"retain_for stays {describe_age(in_force)}, as only a run for the newest data can raise it."
