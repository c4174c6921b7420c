"""Check a bounded file, and fingerprint the bytes that were checked."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from fractions import Fraction
from functools import partial
from typing import Any

from msgspec import structs

from contribution_bounding.core.commit import RaceLostError
from contribution_bounding.core.documents import MATCHING_VERSION, USES_KNOWN_USERS, Check, shared_fields, to_json
from contribution_bounding.core.storage import Location, combined_digest
from contribution_bounding.errors import BoundingError
from contribution_bounding.options import NAMES_BESIDE_ORDER, OPTIONS, Options
from contribution_bounding.ownership.capacities import NO_ROWS
from contribution_bounding.pipeline.backend import Backend, Recounted, Workspace
from contribution_bounding.pipeline.earlier_readings import hold_earlier_readings
from contribution_bounding.pipeline.side_files import choose_side_files, write_side_files
from contribution_bounding.pipeline.target import describe_inputs, read_history
from contribution_bounding.pipeline.upkeep import upkeep_of
from contribution_bounding.publishing.ledger import AppendHistory
from contribution_bounding.publishing.plan import NO_TARGET, Plan, Target
from contribution_bounding.results.advice import warn_of_reading
from contribution_bounding.results.steps import (
    Bounded,
    Checked,
    ChecksFailedError,
    Figures,
    Published,
    StepResult,
    provenance_of,
)
from contribution_bounding.results.summary import Summary
from contribution_bounding.runtime.machine import collect_garbage_seldom
from contribution_bounding.tables.listing import list_files
from contribution_bounding.tables.source import Source
from contribution_bounding.wording import run_wording

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class CheckRequest:
    """What to check, and against what."""

    bounded: Location
    options: Options
    before: StepResult  # what is known of `bounded`
    capacities: Any = None
    ownership: Location | Source | None = None
    extract: Location | None = None
    target: Target = NO_TARGET  # its rules hold too, and in append mode its earlier versions count
    history: AppendHistory | None = None  # without a target, the earlier versions that count
    min_share_kept: float | None = None
    only_removes: bool = False  # from a published version, so neither its size nor its contents may stop it
    expectations: Any = None
    suite_parameters: Mapping[str, Any] | None = None
    side_folder: Location | None = None  # for the files that publication needs; by default beside `bounded`

    def __post_init__(self) -> None:
        if self.before.capacities_sha256 and self.capacities is None:
            raise BoundingError("These records were bounded with per-user capacities. Give them to this task too.")
        if self.before.options.get("missing_values_sha256") and not self.options.missing_values:
            raise BoundingError("These records were bounded with missing_values. Give them to this task too.")
        was_given_aliases = self.before.options.get("aliases_sha256") and not self.before.inherits_aliases
        if was_given_aliases and self.options.aliases is None:
            raise BoundingError("These records were bounded with aliases. Give them to this task too.")
        if self.before.options.get("exempt_sha256") and self.options.exempt is None:
            raise BoundingError("These records were bounded with exempt owners. Give them to this task too.")
        if self.before.options.get(USES_KNOWN_USERS) and not self.options.uses_known_users:
            raise BoundingError("These records were bounded with known_users. Give them to this task too.")
        if self.before.on_changed == "update" and self.extract is None:
            raise BoundingError("An update is checked against its extract: the records before bounding. Give that too.")
        if self.min_share_kept is not None and self.extract is None:
            raise BoundingError("min_share_kept needs extract: the records before bounding.")

    @property
    def needs_ledger(self) -> bool:
        """False for a plain file that names its own owners, whose folder may not be ours to write in."""
        return bool(self.side_folder or self.ownership or isinstance(self.before, Bounded))

    @property
    def summary(self) -> Summary | None:
        """The summary of bounding, or None for records that were selected elsewhere."""
        if isinstance(self.before, Checked | Published):
            return Summary.read(self.before.summary)
        return self.before.summary if isinstance(self.before, Bounded) else None


def check(request: CheckRequest, backend: Backend) -> Checked:
    """Recount and judge the records. Unless every check passes, raise `ChecksFailedError`, which holds the result."""
    with collect_garbage_seldom(), backend.working("Checking", request.bounded) as work:  # the suite's import is large
        began_at = datetime.now(UTC).isoformat()
        digest = _fingerprint(request.bounded, work)
        plan, history = _plan(request, work)
        inputs, options = _open(request, plan, work)
        reading_warnings = hold_earlier_readings(plan, work, inputs, options)
        counts = work.recount(inputs, options, request.extract, history, request.needs_ledger)
        checks, own_warnings = _judge(request, plan, counts, partial(work.contents, inputs))
        if _fingerprint(request.bounded, work) != digest:
            raise BoundingError(f"{request.bounded} changed while it was being checked. Check it again.")
        checked = Checked(
            **_describe(request, plan, counts.figures),
            **_leave_side_files(request, plan, counts, work, has_passed=all(item.passed for item in checks)),
            checks=tuple(checks),
            warnings=_gather_warnings(request, plan, counts.figures, [*reading_warnings, *own_warnings]),
            began_at=began_at,
            entries_applied=len(plan.state.entries),
            matching_version=MATCHING_VERSION,
            sha256=digest,
        )
    _report(checked)
    return checked


def _fingerprint(place: Location, work: Workspace[Any]) -> str:
    return combined_digest(work.fingerprints(list_files(place)))


def _plan(request: CheckRequest, work: Workspace[Any]) -> tuple[Plan, AppendHistory | None]:
    """Return the rules that hold now, and the earlier versions that count."""
    options = replace(request.options, time_column=request.before.time_column)
    plan = request.target.plan(options, request.capacities, work.tables, was_bounded=True)
    if (history := read_history(plan)) is None:
        return plan, request.history
    if history.base != request.before.base:
        raise RaceLostError(history.dataset)
    history.require_same_reading(request.options, request.ownership is not None)
    return plan, replace(history, upkeep=upkeep_of(request.before))


def _open(request: CheckRequest, plan: Plan, work: Workspace[Any]) -> tuple[Any, Options]:
    """Open the bounded records. Return them with the options for the recount, which also reads their extract."""
    options = plan.options.without_order()
    of_file = options.for_own_output() if request.summary else options
    inputs = work.open(request.bounded, request.ownership, plan.find_capacities(), plan.rules.records, of_file)
    return inputs, replace(options, is_own_output=of_file.is_own_output)


def _judge(
    request: CheckRequest, plan: Plan, counts: Recounted, load_contents: Callable[..., Any]
) -> tuple[list[Check], list[str]]:
    """Return our checks and the user's own, and any warning on those."""
    from contribution_bounding.checks.own import judge_contents  # these take seconds to import
    from contribution_bounding.checks.suite import judge

    fewest, figures = _fewest_records(request, counts), counts.figures
    if request.only_removes and figures.cells_with_opted_out_address:
        among_owners = figures.cells_with_opted_out_address - figures.cells_with_address_beside_owners
        figures = structs.replace(figures, cells_with_opted_out_address=among_owners)
    checks = judge(counts.users, counts.records, figures, plan.options.on_suspect_ids, fewest)
    if not all(item.passed for item in checks) and _has_newer_rules(plan, request.before):
        raise RaceLostError(plan.state.dataset)
    own_checks, warnings = judge_contents(request.expectations or [], request.suite_parameters, load_contents)
    return checks + own_checks, warnings


def _has_newer_rules(plan: Plan, before: StepResult) -> bool:
    """Tell whether somebody else has changed the rules since the records were bounded."""
    if not isinstance(before, Bounded) or before.entries_applied is None or before.log_position is None:
        return False
    since = plan.state.entries[before.entries_applied :]
    return any(entry.run_token != before.log_position.run_token for entry in since)


def _describe(request: CheckRequest, plan: Plan, figures: Figures) -> dict[str, Any]:
    """Return the fields of the result that say what was checked, and what the recount found."""
    before, summary = request.before, request.summary
    counted = {"records_kept": figures.records, "users": figures.users, "max_contribution": figures.max_contribution}
    return {
        **shared_fields(figures, Checked),
        **provenance_of(before),
        **describe_inputs(plan, OPTIONS.keys() if summary else NAMES_BESIDE_ORDER),
        "uri": request.bounded.uri,
        "summary": to_json(summary) if summary else counted,
        "has_own_limits": plan.limits.count("is_stated") > 0,
        "given_aliases_sha256": plan.run.options.aliases_sha256,
        "link_table": request.ownership is not None,
        "ownership_uri": request.ownership.uri if isinstance(request.ownership, Location) else None,
        "extract_uri": request.extract.uri if request.extract and before.on_changed == "update" else None,
        "mode": before.mode or "replace",
        "dataset": before.dataset,
        "base": before.base,
    }


def _gather_warnings(request: CheckRequest, plan: Plan, figures: Figures, others: list[str]) -> tuple[str, ...]:
    summary, capacities = request.summary, plan.run.given.capacities
    suspects = (summary and summary.suspects) or figures.suspects
    on_owners = map(str, [*warn_of_reading(summary, plan.options.record()), *suspects])
    on_capacities = [NO_ROWS] if capacities is not None and not capacities.count else []
    return (*on_owners, *request.before.source_warnings, *figures.doubts, *others, *on_capacities)


def _report(checked: Checked) -> None:
    """Log the outcome, and raise if a check has failed."""
    for line in run_wording.check_lines(checked.checks, checked):
        log.info("%s", line)
    for warning in (*checked.warnings, *checked.cell_warnings):
        log.warning("%s", warning)
    if not all(item.passed for item in checked.checks):
        raise ChecksFailedError(checked)


def _fewest_records(request: CheckRequest, counts: Recounted) -> dict[str, tuple[str, int]]:
    """Return the lower limits on the number of records: for the name of each check, its description and its count."""
    figures, share, summary = counts.figures, request.min_share_kept, request.summary
    only_restates = figures.records > 0 and not figures.records_added  # an append version, after a change of rules
    loses_records = figures.records_withdrawn or figures.records_vanished or figures.records_expired
    if request.only_removes or loses_records or only_restates or figures.records_gaining_owners:
        return {}  # such a version may be as small as it must
    fewest = {"not_empty": ("The result is not empty", 1)}
    if share is not None and counts.extract_records is not None:
        candidates = counts.extract_records - (_count_not_new(summary) if summary else 0)
        carried_over = figures.records - figures.records_added
        needed = carried_over + math.ceil(Fraction(str(share)) * candidates)
        fewest["min_share_kept"] = (f"At least {share * 100:g}% of the new records were kept", needed)
    return fewest


def _count_not_new(summary: Summary) -> int:
    return (summary.records_seen_before or 0) + summary.records_too_old + summary.duplicate_rows


def _leave_side_files(
    request: CheckRequest, plan: Plan, counts: Recounted, work: Workspace[Any], *, has_passed: bool
) -> dict[str, Any]:
    """Write what publication needs beside the records, and return the fields of the result that name it."""
    writers = choose_side_files(plan, counts, work.tables) if has_passed else {}
    may_be_read_only = not isinstance(request.before, Bounded)
    files = write_side_files(writers, request.bounded, request.side_folder, may_be_read_only=may_be_read_only)
    is_whole = has_passed and len(files) == len(writers)
    return {
        "ledger_uri": None,
        **{field: file.uri for field, file in files.items()},
        "ledger_sha256": _fingerprint(files["ledger_uri"], work) if "ledger_uri" in files else None,
        "plan": plan.summarise() if is_whole and request.target.uri else None,
    }
