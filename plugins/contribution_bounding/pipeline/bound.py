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
from contribution_bounding.options import NO_BUDGET_IN_APPEND, NO_FIRST_ROW_IN_SQL, Options
from contribution_bounding.options.times import Window, window_of
from contribution_bounding.ownership.record_columns import id_advice
from contribution_bounding.pipeline.approval import require_approved_base
from contribution_bounding.pipeline.backend import Backend, Origin, Selected, Workspace
from contribution_bounding.pipeline.extract import originals_of, stamp_of
from contribution_bounding.pipeline.late_owners import (
    learn_from_delivery,
    learn_from_snapshot,
    record_owners_read_again,
)
from contribution_bounding.pipeline.members import update_other_members
from contribution_bounding.pipeline.target import describe_inputs, read_history, require_or_announce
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
from contribution_bounding.publishing.membership import follow_registry
from contribution_bounding.publishing.plan import NO_TARGET, Plan, Target, record_plan
from contribution_bounding.publishing.rule_tables import RuleTables
from contribution_bounding.publishing.version_warnings import refuse_forgotten_known_users
from contribution_bounding.publishing.within_budget import Forecast
from contribution_bounding.results.advice import warn_of_reading
from contribution_bounding.results.steps import Bounded, Extracted, Provenance, StepResult, provenance_of
from contribution_bounding.results.summary import Summary
from contribution_bounding.tables.column_types import ColumnChanges
from contribution_bounding.tables.writing import refuse_overwriting
from contribution_bounding.wording.run_wording import delivery_lines, unknown_owner_lines

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class BoundRequest:
    """What to bound, and where the kept records go."""

    records: Location
    options: Options
    destination: Location
    capacities: Any = None
    ownership: Location | None = None
    target: Target = NO_TARGET
    before: StepResult | None = None  # the result of the step that wrote `records`
    add_positions: bool = True  # so that a check can trace records that have no ids
    max_share_withdrawn: float | None = None
    as_folder: bool = False  # in append mode, `destination` is new and may become a folder: see `next_version`
    on_changed: OnChanged = "keep"
    time_column: str | None = None  # by default that of `before`
    must_exist: bool = False
    within_budget: bool = False
    approved: Location | None = None  # an earlier result for the same records, from which this one may only take
    approved_base: str | None = None  # in append mode, the version that it was built on

    @property
    def source(self) -> StepResult:
        """What is known of the records."""
        return self.before or StepResult(uri=self.records.uri)

    @property
    def is_from_sql(self) -> bool:
        """Whether the records are a query's, and so have no order."""
        return isinstance(self.before, Extracted) and self.before.from_sql


def bound(request: BoundRequest, backend: Backend) -> Bounded:
    """Select records within every capacity and every rule of the dataset, and write the kept ones."""
    _refuse_bad_request(request, backend)
    records = _find_originals(request) or request.records
    options = dataclasses.replace(request.options, time_column=request.time_column or request.source.time_column)
    with backend.working("Bounding", request.destination) as work:
        plan = _plan(request, options, work)
        forecast = Forecast.of(plan) if request.within_budget else None
        with _saying_what_is_not_recorded(plan):
            refuse_forgotten_known_users(plan.state, options.uses_known_users)
            inputs = work.open(
                records, request.ownership, plan.find_capacities(), plan.state.withdrawn_records, plan.options
            )
            if history := _read_history(request, plan):
                plan = plan.having_learnt(learn_from_delivery(plan, history, work, inputs))
                history = _read_history(request, plan)
            selected = _select(request, plan, history, work, inputs, forecast)
            _require_ids_for_withdrawals(selected, plan, records)
            if not (history or selected.ids_are_positions):
                plan = plan.having_learnt(learn_from_snapshot(plan, work, inputs))
        _refuse_bad_separator(selected.summary, options)
        limit_removals(selected.summary, request.max_share_withdrawn, plan)
        summary = _complete_summary(selected.summary, request, plan, forecast)
        _record_rules_or_skip(plan, history, summary, work.tables)
        _refuse_if_all_is_spent(summary)
        column_changes = add_partly_missing(selected.write(request.destination) or ColumnChanges(), request.source)
        result = _describe(request, plan, records, work.origin(inputs), dataclasses.replace(selected, summary=summary))
    if history:
        return _with_upkeep(result, plan, history, column_changes)
    return replace(result, budget_capacity=forecast.capacity if forecast else 0)


def _plan(request: BoundRequest, options: Options, work: Workspace[Any]) -> Plan:
    """Bring the dataset up to date with this release and with its registry, and plan the run under its rules."""
    target = request.target
    record_owners_read_again(target.dataset, work)
    follow_registry(target.dataset, target.registry, options.reading)
    return target.plan(options, request.capacities, work.tables)


def _refuse_bad_request(request: BoundRequest, backend: Backend) -> None:
    options = request.options
    if request.target.uri:
        require_or_announce(request.target.dataset, must_exist=request.must_exist)
    if request.within_budget and request.target.mode == "append":
        raise BoundingError(NO_BUDGET_IN_APPEND)
    if request.is_from_sql and options.on_duplicate == "first":
        raise BoundingError(NO_FIRST_ROW_IN_SQL)
    backend.require_writable(request.destination)
    inputs = (
        request.records,
        request.ownership,
        request.capacities,
        options.aliases,
        options.exempt,
        options.known_users,
    )
    refuse_overwriting(request.destination, *inputs)


def _read_history(request: BoundRequest, plan: Plan) -> AppendHistory | None:
    """Return the versions that an append run builds on, with what it does to their records."""
    if (history := read_history(plan)) is None:
        return None
    source = request.source
    if request.approved is not None:
        require_approved_base(history.manifests, request.approved_base)
        source = replace(source, read_at=None)  # no run has published since, so there is no newer read to overwrite
    history.require_same_reading(plan.options, request.ownership is not None)
    require_declared_columns(request.source, plan.options)
    return dataclasses.replace(history, upkeep=plan_upkeep(history, plan, source, request.on_changed))


def _select(
    request: BoundRequest,
    plan: Plan,
    history: AppendHistory | None,
    work: Workspace[Any],
    inputs: Any,
    forecast: Forecast | None,
) -> Selected:
    if request.approved is not None:
        inputs = work.confine(inputs, plan.options, request.approved, history)
    if history is not None:
        return work.select_addition(inputs, plan.options, history, request.as_folder)
    ids_needed_for = "a SQL source" if request.is_from_sql else None
    return work.select(
        inputs, plan.options, ids_needed_for, request.add_positions, forecast.lower if forecast else None
    )


def _require_ids_for_withdrawals(selected: Selected, plan: Plan, records: Location) -> None:
    if selected.ids_are_positions and plan.rules.records:
        raise BoundingError(
            f"{records} has no column '{plan.options.id_column}', so the records that were withdrawn by their id "
            f"cannot be found in it. {id_advice()}"
        )


def _refuse_bad_separator(summary: Summary, options: Options) -> None:
    """Stop for a separator that cuts addresses apart, where suspect ids would stop the run."""
    for warning in warn_of_reading(summary, options.reading.as_options()) if options.on_suspect_ids == "error" else ():
        if warning.kind == "bad_separator":
            raise BoundingError(warning.text)


def _complete_summary(summary: Summary, request: BoundRequest, plan: Plan, forecast: Forecast | None) -> Summary:
    """Add the counts that selection cannot know: rows outside the window, lifted opt-outs, and who was lowered."""
    if request.within_budget:
        lowered, left_out = (forecast.lowered, forecast.left_out) if forecast else (0, 0)
        summary = replace(summary, users_lowered_for_budget=lowered, users_out_of_budget=left_out)
    if isinstance(request.before, Extracted):
        summary = replace(summary, **shared_fields(request.before.summary, Summary))
    return replace(summary, opt_outs_lifted=len(plan.lifted)) if request.target.uri else summary


def _refuse_if_all_is_spent(summary: Summary) -> None:
    if summary.users_out_of_budget and not summary.records_kept:
        raise BoundingError(
            f"No record is left, as {summary.users_out_of_budget:,} of the {summary.users:,} users cannot afford one "
            "in another run like the last. Nothing is published. Wait for new people, or raise max_epsilon."
        )


def _record_rules_or_skip(plan: Plan, history: AppendHistory | None, summary: Summary, tables: RuleTables) -> None:
    """Record the run's rules now, in case it goes no further, and end an append run that has nothing to publish.

    A dataset's first run leaves that to the publishing task, unless it sets `max_epsilon` or `retain_for`: the
    publishing task may not be given those.
    """
    if history is not None and not summary.changes_records:
        closed = _record(plan, tables).state.closed
        if not history.needs_new_version(summary, plan.options, closed):
            warnings = [*warn_of_reading(summary, plan.options.record()), *warn_of_source(summary, history.upkeep, {})]
            raise NothingToDo(" ".join([*_explain_skip(summary), *map(str, warnings)]))
    elif plan.state.manifests or plan.changes.ceiling or plan.changes.retain_for:
        _record(plan, tables)


def _record(plan: Plan, tables: RuleTables) -> Plan:
    recorded = record_plan(plan, tables)
    if len(recorded.changes.aliases):  # which has closed the other members of a registry
        update_other_members(recorded.state.dataset)
    return recorded


def _describe(request: BoundRequest, plan: Plan, records: Location, origin: Origin, selected: Selected) -> Bounded:
    target, source = request.target, request.source
    return Bounded(
        **describe_inputs(plan),
        uri=request.destination.uri,
        summary=selected.summary,
        busiest_owners=selected.busiest_owners,
        extract_uri=records.uri,
        snapshot=origin.snapshot or source.snapshot,
        types_inferred=origin.is_untyped,
        ids_are_positions=selected.ids_are_positions,
        ownership_uri=request.ownership.uri if request.ownership else None,
        window=source.window,
        time_column=plan.options.time_column,
        mode=target.mode,
        dataset=target.uri,
        entries_applied=len(plan.state.entries) if target.uri else None,
    )


def _with_upkeep(result: Bounded, plan: Plan, history: AppendHistory, changes: ColumnChanges) -> Bounded:
    """Add to the result of an append run what the check and the manifest need to know of the earlier records."""
    upkeep, earlier = history.upkeep, Provenance(**provenance_of(history.head)) if history.head else Provenance()
    window = window_of(result.window) if result.window else Window(None, plan.run.given.data_time)
    added = track_added_columns(earlier.added_columns, changes, window, upkeep)
    missing = track_missing_columns(earlier.missing_columns, changes, window, upkeep)
    in_no_record = {column for column, span in added.items() if span is None}
    missing = {column: gap for column, gap in missing.items() if column not in in_no_record}
    warnings = (
        *warn_of_source(result.summary, upkeep, missing),
        *changes.retyped,
        *warn_of_other_time_column(history, result.time_column),
        *warn_of_retention(plan),
    )
    for warning in warnings:
        log.warning("%s", warning)
    return replace(
        result,
        base=history.base,
        types_inferred=result.types_inferred or earlier.types_inferred,
        on_changed="update" if upkeep.updates else "keep",
        retain_for=plan.rules.retain_for,
        expired_before=upkeep.expired_before.astimezone(UTC).isoformat() if upkeep.expired_before else None,
        missing_columns=missing,
        added_columns=added,
        source_warnings=warnings,
    )


@contextmanager
def _saying_what_is_not_recorded(plan: Plan) -> Iterator[None]:
    """Add to a refusal that the run's new rules are lost with it, since a later run without them would not know."""
    try:
        yield
    except BoundingError as error:
        is_plain = type(error) is BoundingError  # a subclass tells the caller what to do
        if not is_plain or not plan.state.manifests or not plan.changes_rules:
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
    return [f"{why}.", outcome, *unknown_owner_lines(summary), *delivery_lines(summary)]
