"""Select, and stream the kept records to a file."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from msgspec.structs import replace

from contribution_bounding.errors import BoundingError, NothingToPublish
from contribution_bounding.options import Options
from contribution_bounding.ownership.opening import with_aliases
from contribution_bounding.pipeline.backend import Backend
from contribution_bounding.pipeline.extract import originals_of, stamp_of
from contribution_bounding.pipeline.target import Target
from contribution_bounding.publishing.ledger import History
from contribution_bounding.publishing.opt_outs import remember
from contribution_bounding.results.steps import Bounded, Extracted, Handoff
from contribution_bounding.results.summary import Summary
from contribution_bounding.tables.storage import Location
from contribution_bounding.tables.writing import refuse_overwriting


@dataclass(frozen=True)
class BoundRequest:
    records: Location
    options: Options
    destination: Location
    capacities: Any = None
    ownership: Location | None = None
    target: Target | None = None
    before: Handoff | None = None  # the result of the step that wrote `records`
    add_positions: bool = True  # so that a check can trace records that have no ids
    max_share_withdrawn: float | None = None


def bound(request: BoundRequest, backend: Backend) -> Bounded:
    options, destination, before = with_aliases(request.options), request.destination, request.before
    backend.require_able(destination)
    refuse_overwriting(destination, request.records, request.ownership, request.capacities, request.options.aliases)
    records = _originals(request) or request.records
    with backend.working("Bounding", destination) as work:
        given = inputs = work.open(records, request.ownership, request.capacities, options)
        target, history, lifted = request.target, None, None
        if target is not None:
            inputs, decision = target.honoured(work, given, options)
            lifted = len(decision.lifted)
        if target is None or target.mode == "replace":
            from_sql = isinstance(before, Extracted) and before.from_sql
            selected = work.select(inputs, options, "a SQL source" if from_sql else None, request.add_positions)
        else:
            history = History.read(target.dataset)
            history.require_same_matching(options, request.ownership is not None)
            history.require_capacities(request.capacities is not None)
            selected = work.select_addition(inputs, options, history)
            _limit_withdrawals(selected.summary, request.max_share_withdrawn)
        summary = replace(selected.summary, opt_outs_lifted=lifted)
        is_skipped = history is not None and not (summary.records_kept or summary.records_withdrawn)
        # Now, so that they hold even if this run goes no further. A first version brings its own.
        if target is not None and (is_skipped or target.dataset.manifests()):
            remember(target.dataset, work.opted_out(given)[0], target.data_time, options, is_skipped=is_skipped)
        if is_skipped:
            raise NothingToPublish(_why_nothing(summary))
        selected.write(destination)
        origin = work.origin(inputs)
        return Bounded(
            uri=str(destination),
            summary=summary,
            options=options.record(),
            capacities_sha256=work.capacities_digest(given),
            extract_uri=str(records),
            snapshot=origin.snapshot or (before.snapshot if before else None),
            types_inferred=origin.is_untyped or bool(history and history.head and history.head.types_inferred),
            ownership_uri=None if request.ownership is None else str(request.ownership),
            window=before.window if before else None,
            mode="replace" if history is None else "append",
            dataset=None if target is None else str(target.root),
            base=None if history is None else history.base,
        )


def _originals(request: BoundRequest) -> Location | None:
    """An extract that was changed since, perhaps to redact it, is read as it now is."""
    before, records = request.before, request.records
    if isinstance(before, Extracted) and before.originals_uri and before.stamp == stamp_of(records):
        return originals_of(records).called(records.display_name)
    return None


def _limit_withdrawals(summary: Summary, most: float | None) -> None:
    withdrawn = summary.records_withdrawn or 0
    before = withdrawn + (summary.records_carried_over or 0)
    if most is not None and withdrawn > most * before:
        raise BoundingError(
            f"This run would withdraw {withdrawn:,} of {before:,} records for good, which is more than "
            f"max_share_withdrawn ({most:g}), so nothing is published and no opt-out is recorded. Look at the "
            "capacities. If they are right, raise that limit, or use the command withdraw."
        )


def _why_nothing(summary: Summary) -> str:
    why = (
        f"Of {summary.records_in:,} extracted records, {summary.records_seen_before:,} had been released before, "
        "and the rest have an owner who is missing or has no room"
    )
    why = why if summary.records_in else "The extract is empty"
    return f"{why}. Nothing has to be withdrawn, so no version is published."
