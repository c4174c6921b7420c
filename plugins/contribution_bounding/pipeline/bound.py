"""Select, and stream the kept records to a file."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from msgspec.structs import replace

from contribution_bounding.core.storage import Location
from contribution_bounding.errors import BoundingError, NothingToDo
from contribution_bounding.options import Options
from contribution_bounding.ownership.opening import load_id_tables
from contribution_bounding.ownership.record_columns import id_advice
from contribution_bounding.pipeline.backend import Backend
from contribution_bounding.pipeline.extract import originals_of, stamp_of
from contribution_bounding.pipeline.target import Target, open_under_rules
from contribution_bounding.publishing.run_rules import Plan
from contribution_bounding.publishing.stored_options import adapt_to_dataset
from contribution_bounding.results.steps import Bounded, Extracted, StepResult
from contribution_bounding.results.summary import Summary
from contribution_bounding.tables.writing import refuse_overwriting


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


def bound(request: BoundRequest, backend: Backend) -> Bounded:
    """Select records within every capacity and every rule of the dataset, and write the kept ones."""
    destination, before, target = request.destination, request.before, request.target
    given = load_id_tables(adapt_to_dataset(request.options, target.dataset) if target else request.options)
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
            history = target.read_history() if target else None
            if history is None:
                from_sql = isinstance(before, Extracted) and before.from_sql
                selected = work.select(inputs, options, "a SQL source" if from_sql else None, request.add_positions)
            else:
                history.require_same_reading(options, request.ownership is not None)
                selected = work.select_addition(inputs, options, history, request.as_folder)
            if selected.ids_are_positions and plan and plan.rules.records:
                raise BoundingError(
                    f"{records} has no column '{options.id_column}', so the records that were withdrawn by their id "
                    f"cannot be found in it. {id_advice()}"
                )
        _limit_withdrawals(selected.summary, request.max_share_withdrawn)
        summary = replace(selected.summary, opt_outs_lifted=len(plan.lifted) if plan else None)
        adds_nothing = history is not None and not (summary.records_kept or summary.records_withdrawn)
        # The rules are recorded now, in case this run goes no further. With no version yet, publishing records them,
        # but the task that publishes may not have been given the ceiling.
        if run_rules and plan and (adds_nothing or plan.log.manifests or plan.changes.ceiling):
            closed = run_rules.record().log.closed_versions()
            if history and adds_nothing and not history.needs_new_version(summary, options, closed):
                raise NothingToDo(_explain_skip(summary))
        selected.write(destination)
        origin = work.origin(inputs)
        return Bounded(
            uri=destination.uri,
            summary=summary,
            options=options.record(),
            inherits_aliases=given.aliases is None and options.aliases is not None,
            capacities_sha256=capacities.merge_aliases(given.aliases).digest() if capacities else None,
            extract_uri=records.uri,
            snapshot=origin.snapshot or (before.snapshot if before else None),
            types_inferred=origin.is_untyped or bool(history and history.head and history.head.types_inferred),
            ids_are_positions=selected.ids_are_positions,
            ownership_uri=request.ownership.uri if request.ownership else None,
            window=before.window if before else None,
            mode=target.mode if target else "replace",
            dataset=target.dataset.root.uri if target else None,
            log_position=target.position if target else None,
            entries_applied=len(plan.log.entries) if plan else None,
            base=history.base if history else None,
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


def _limit_withdrawals(summary: Summary, most: float | None) -> None:
    withdrawn = summary.records_withdrawn or 0
    before = withdrawn + (summary.records_carried_over or 0)
    if most is not None and withdrawn > most * before:
        raise BoundingError(
            f"This run would withdraw {withdrawn:,} of {before:,} records for good, which is more than "
            f"max_share_withdrawn ({most:g}), so nothing is published and no rule is recorded. Look at the "
            "capacities and aliases. If they are right, raise that limit, or use the command withdraw."
        )


def _explain_skip(summary: Summary) -> str:
    why = (
        f"Of {summary.records_in:,} extracted records, {summary.records_seen_before:,} had been released before, "
        "and the rest have an owner who is missing or has no room"
    )
    why = why if summary.records_in else "The extract is empty"
    return f"{why}. Nothing has to be withdrawn, so no version is published."
