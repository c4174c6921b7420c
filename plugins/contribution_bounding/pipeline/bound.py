"""Select, and stream the kept records to a file."""

from __future__ import annotations

import dataclasses
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC
from typing import Any

from msgspec.structs import replace

from contribution_bounding.core.documents import OnChanged, shared_fields
from contribution_bounding.core.storage import Location
from contribution_bounding.errors import BoundingError, NothingToDo
from contribution_bounding.options import NO_FIRST_ROW_IN_SQL, Options
from contribution_bounding.options.times import Window, window_of
from contribution_bounding.ownership.opening import load_id_tables
from contribution_bounding.ownership.record_columns import id_advice
from contribution_bounding.pipeline.backend import Backend
from contribution_bounding.pipeline.extract import originals_of, stamp_of
from contribution_bounding.pipeline.target import Target, open_under_rules, require_or_announce
from contribution_bounding.pipeline.upkeep import (
    add_partly_missing,
    limit_removals,
    plan_upkeep,
    require_declared_columns,
    track_added_columns,
    track_missing_columns,
    warn_of_other_time_column,
    warn_of_retention,
    warn_of_source,
)
from contribution_bounding.publishing.ledger import AppendHistory
from contribution_bounding.publishing.run_rules import Plan, RunRules
from contribution_bounding.publishing.stored_options import adapt_to_dataset
from contribution_bounding.results.steps import Bounded, Extracted, StepResult, doubt_reading
from contribution_bounding.results.summary import Summary
from contribution_bounding.tables.column_types import ColumnChanges
from contribution_bounding.tables.writing import refuse_overwriting
from contribution_bounding.wording.run_wording import delivery_lines

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class BoundRequest:
    """What to bound, and where the kept records go."""

    records: Location
    options: Options
    destination: Location
    capacities: Any = None
    ownership: Location | None = None
    target: Target | None = None
    before: StepResult | None = None  # the result of the step that wrote `records`
    add_positions: bool = True  # so that a check can trace records that have no ids
    max_share_withdrawn: float | None = None
    as_folder: bool = False  # in append mode, `destination` is new and may become a folder: see `next_version`
    on_changed: OnChanged = "keep"
    time_column: str | None = None  # by default that of `before`
    must_exist: bool = False


def bound(request: BoundRequest, backend: Backend) -> Bounded:
    """Select records within every capacity and every rule of the dataset, and write the kept ones."""
    destination, target = request.destination, request.target
    before = request.before or StepResult(uri=request.records.uri)
    if target:
        require_or_announce(target.dataset, must_exist=request.must_exist)
    given = load_id_tables(adapt_to_dataset(request.options, target.dataset) if target else request.options)
    given = dataclasses.replace(given, time_column=request.time_column or before.time_column)
    from_sql = isinstance(before, Extracted) and before.from_sql
    if from_sql and given.on_duplicate == "first":
        raise BoundingError(NO_FIRST_ROW_IN_SQL)
    backend.require_writable(destination)
    tables = request.ownership, request.capacities, request.options.aliases, request.options.exempt
    refuse_overwriting(destination, request.records, *tables)
    records = _find_originals(request) or request.records
    with backend.working("Bounding", destination) as work:
        capacities = work.read_capacities(request.capacities, given)
        run_rules = target.state_rules(capacities, given) if target else None
        plan = run_rules.plan() if run_rules else None
        with _saying_what_is_not_recorded(plan):
            inputs, options = open_under_rules(work, records, request.ownership, capacities, given, plan)
            history = _read_history(request, before, options, plan)
            if history is None:
                selected = work.select(inputs, options, "a SQL source" if from_sql else None, request.add_positions)
            else:
                selected = work.select_addition(inputs, options, history, request.as_folder)
            if selected.ids_are_positions and plan and plan.rules.records:
                raise BoundingError(
                    f"{records} has no column '{options.id_column}', so the records that were withdrawn by their id "
                    f"cannot be found in it. {id_advice()}"
                )
        limit_removals(selected.summary, request.max_share_withdrawn)
        outside = shared_fields(before.summary, Summary) if isinstance(before, Extracted) else {}
        summary = replace(selected.summary, **outside, opt_outs_lifted=len(plan.lifted) if plan else None)
        if run_rules and plan:
            _record_rules_or_skip(run_rules, plan, history, summary, options)
        column_changes = add_partly_missing(selected.write(destination) or ColumnChanges(), before)
        origin = work.origin(inputs)
        result = Bounded(
            uri=destination.uri,
            summary=summary,
            busiest_owners=selected.busiest_owners,
            options=options.record(),
            inherits_aliases=given.aliases is None and options.aliases is not None,
            capacities_sha256=capacities.merge_aliases(given.aliases).digest() if capacities else None,
            extract_uri=records.uri,
            snapshot=origin.snapshot or before.snapshot,
            types_inferred=origin.is_untyped or bool(history and history.head and history.head.types_inferred),
            ids_are_positions=selected.ids_are_positions,
            ownership_uri=request.ownership.uri if request.ownership else None,
            window=before.window,
            time_column=options.time_column,
            mode=target.mode if target else "replace",
            dataset=target.dataset.root.uri if target else None,
            log_position=target.position if target else None,
            entries_applied=len(plan.log.entries) if plan else None,
            base=history.base if history else None,
        )
    return _with_upkeep(result, target, plan, history, column_changes) if target and plan and history else result


def _read_history(
    request: BoundRequest, before: StepResult, options: Options, plan: Plan | None
) -> AppendHistory | None:
    """Return the versions that an append run builds on, with what it does to their records."""
    target = request.target
    if target is None or plan is None or (history := target.read_history()) is None:
        return None
    history.require_same_reading(options, request.ownership is not None)
    require_declared_columns(before, options)
    upkeep = plan_upkeep(history, plan, target.data_time, before, request.on_changed, options.time_column)
    return dataclasses.replace(history, upkeep=upkeep)


def _record_rules_or_skip(
    run_rules: RunRules, plan: Plan, history: AppendHistory | None, summary: Summary, options: Options
) -> None:
    """Record the run's rules now, in case it goes no further, and end an append run that has nothing to publish.

    With no version yet they are left to the publishing task, unless they include one that it may not be told of.
    """
    changes_nothing = history is not None and not summary.changes_records
    if changes_nothing or plan.log.manifests or plan.changes.ceiling or plan.changes.retain_for:
        closed = run_rules.record().log.closed_versions()
        if history and changes_nothing and not history.needs_new_version(summary, options, closed):
            raise NothingToDo(
                " ".join(
                    [
                        *_explain_skip(summary),
                        *doubt_reading(summary, options.record()),
                        *warn_of_source(summary, history.upkeep, {}),
                    ]
                )
            )


def _with_upkeep(
    result: Bounded, target: Target, plan: Plan, history: AppendHistory, changes: ColumnChanges
) -> Bounded:
    """Add to the result of an append run what the check and the manifest need to know of its upkeep."""
    upkeep = history.upkeep
    window = window_of(result.window) if result.window else Window(None, target.data_time)
    missing = track_missing_columns(history.head.missing_columns if history.head else {}, changes, window, upkeep)
    added = track_added_columns(history.head.added_columns if history.head else {}, changes, window, upkeep)
    missing = {column: gap for column, gap in missing.items() if added.get(column, gap) is not None}
    warnings = (
        *warn_of_source(result.summary, upkeep, missing),
        *changes.retyped,
        *warn_of_other_time_column(history, result.time_column),
        *warn_of_retention(target.retain_for, plan),
    )
    for warning in warnings:
        log.warning("%s", warning)
    return replace(
        result,
        on_changed="update" if upkeep.updates else "keep",
        retain_for=plan.rules.retain_for,
        expired_before=upkeep.expired_before.astimezone(UTC).isoformat() if upkeep.expired_before else None,
        missing_columns=missing,
        added_columns=added,
        source_warnings=warnings,
    )


@contextmanager
def _saying_what_is_not_recorded(plan: Plan | None) -> Iterator[None]:
    """Add to a refusal that the run's new rules are lost with it, since a later run without them would not know."""
    try:
        yield
    except BoundingError as error:
        is_plain = type(error) is BoundingError  # a subclass tells the caller what to do
        if not is_plain or plan is None or not plan.changes or not plan.log.manifests:
            raise
        raise BoundingError(f"{error} This run's new opt-outs, limits and aliases are not recorded.") from None


def _find_originals(request: BoundRequest) -> Location | None:
    """Return the records as the source had them, unless the extract was changed since, perhaps to redact it."""
    before, records = request.before, request.records
    if isinstance(before, Extracted) and before.originals_uri and before.stamp == stamp_of(records):
        return originals_of(records).called(str(records))
    return None


def _explain_skip(summary: Summary) -> list[str]:
    too_old, seen = "are too old, or " if summary.records_too_old else "", summary.records_seen_before or 0
    why = f"Of {summary.records_in:,} extracted records, {seen:,} had been released before"
    if seen < summary.records_in:
        why += f", and the rest {too_old}have an owner who is missing or has no room"
    why = why if summary.records_in else "The extract is empty"
    outcome = (
        "No version is published."
        if summary.records_vanished
        else "Nothing has to be withdrawn, so no version is published."
    )
    return [f"{why}.", outcome, *delivery_lines(summary)]
