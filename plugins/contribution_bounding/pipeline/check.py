"""Check a bounded file, and fingerprint the bytes that were checked."""

from __future__ import annotations

import errno
import hashlib
import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from fractions import Fraction
from functools import partial
from typing import Any

import pyarrow as pa

from contribution_bounding.core.commit import RaceLostError
from contribution_bounding.core.documents import shared_fields, to_json
from contribution_bounding.core.storage import Location, combined_digest
from contribution_bounding.errors import BoundingError
from contribution_bounding.options import NAMES_BESIDE_ORDER, Options
from contribution_bounding.ownership.aliases import Aliases
from contribution_bounding.ownership.capacities import NO_ROWS, Capacities
from contribution_bounding.ownership.opening import load_id_tables
from contribution_bounding.pipeline.backend import Backend, Recounted, Workspace
from contribution_bounding.pipeline.earlier_readings import hold_earlier_readings
from contribution_bounding.pipeline.target import Target, open_under_rules
from contribution_bounding.pipeline.upkeep import upkeep_of
from contribution_bounding.publishing.ledger import AppendHistory
from contribution_bounding.publishing.private_files import write_private_file
from contribution_bounding.publishing.run_rules import Plan
from contribution_bounding.publishing.stored_options import adapt_to_dataset, tabulate_aliases
from contribution_bounding.results.steps import (
    Bounded,
    Checked,
    ChecksFailedError,
    Published,
    StepResult,
    doubt_reading,
)
from contribution_bounding.results.summary import Summary
from contribution_bounding.runtime.machine import collect_garbage_seldom
from contribution_bounding.tables.listing import list_files
from contribution_bounding.tables.source import Source
from contribution_bounding.wording import run_wording

log = logging.getLogger(__name__)

UPKEEP_FIELDS = (
    "time_column",
    "on_changed",
    "retain_for",
    "expired_before",
    "missing_columns",
    "added_columns",
    "source_warnings",
)


@dataclass(frozen=True)
class CheckRequest:
    """What to check, and against what."""

    bounded: Location
    options: Options
    before: StepResult  # what is known of `bounded`
    capacities: Any = None
    ownership: Location | Source | None = None
    extract: Location | None = None
    target: Target | None = None  # its rules hold too, and in append mode its earlier versions count
    history: AppendHistory | None = None  # without a target, the earlier versions that count
    min_share_kept: float | None = None
    may_be_empty: bool = False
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
        if self.before.on_changed == "update" and self.extract is None:
            raise BoundingError("An update is checked against its extract: the records before bounding. Give that too.")
        if self.min_share_kept is not None and self.extract is None:
            raise BoundingError("min_share_kept needs extract: the records before bounding.")

    @property
    def summary(self) -> Summary | None:
        """The summary of bounding, or None for records that were selected elsewhere."""
        if isinstance(self.before, Checked | Published):
            return Summary.read(self.before.summary)
        return self.before.summary if isinstance(self.before, Bounded) else None


def check(request: CheckRequest, backend: Backend) -> Checked:
    """Recount and judge the records. Unless every check passes, raise `ChecksFailedError`, which holds the result."""
    with collect_garbage_seldom(), backend.working("Checking", request.bounded) as work:
        checked = _recount_and_judge(request, work)
    for line in run_wording.check_lines(checked.checks, checked):
        log.info("%s", line)
    for warning in (*checked.warnings, *checked.cell_warnings):
        log.warning("%s", warning)
    if not all(item.passed for item in checked.checks):
        raise ChecksFailedError(checked)
    return checked


def _recount_and_judge(request: CheckRequest, work: Workspace[Any]) -> Checked:
    def fingerprint(place: Location) -> str:
        return combined_digest(work.fingerprints(list_files(place)))

    before, summary, target = request.before, request.summary, request.target
    began_at = datetime.now(UTC).isoformat()
    given = load_id_tables(adapt_to_dataset(request.options, target.dataset) if target else request.options)
    given = replace(given, time_column=before.time_column)
    digest = fingerprint(request.bounded)
    history = _read_history(request, target) if target else request.history
    capacities = work.read_capacities(request.capacities, given)
    plan = target.state_rules(capacities, given, was_bounded=True).plan() if target else None
    reading = (given.for_own_output() if summary else given).without_order()
    inputs, reading = open_under_rules(work, request.bounded, request.ownership, capacities, reading, plan)
    full_options = replace(given, aliases=reading.aliases)
    options = replace(full_options.without_order(), is_own_output=reading.is_own_output)
    doubts = hold_earlier_readings(plan, work, inputs, options) if plan else []
    # A plain file that names its own owners needs nothing beside it, and its folder may not be ours to write in.
    needs_ledger = bool(request.side_folder or request.ownership or isinstance(before, Bounded))
    counts = work.recount(inputs, options, request.extract, history, needs_ledger)
    figures = counts.figures

    from contribution_bounding.checks.own import judge_contents  # these take seconds to import
    from contribution_bounding.checks.suite import judge

    checks = judge(counts.users, counts.records, figures, options.on_suspect_ids, _fewest_records(request, counts))
    if plan is not None and not all(item.passed for item in checks) and _has_newer_rules(plan, before):
        raise RaceLostError(plan.log.dataset)
    load_contents = partial(work.contents, inputs)
    own_checks, warnings = judge_contents(request.expectations or [], request.suite_parameters, load_contents)
    checks += own_checks
    if fingerprint(request.bounded) != digest:
        raise BoundingError(f"{request.bounded} changed while it was being checked. Check it again.")

    if capacities is not None and not len(capacities.keys):
        warnings.append(NO_ROWS)
    suspects = (summary and summary.suspects) or figures.suspects
    side_files = {}
    if all(item.passed for item in checks):
        side_files = _write_side_files(request, options, counts, capacities, given.aliases)
    side_uris = {name: file.uri for name, file in side_files.items()}
    counted = {"records_kept": figures.records, "users": figures.users, "max_contribution": figures.max_contribution}
    return Checked(
        **shared_fields(figures, Checked),
        uri=request.bounded.uri,
        summary=to_json(summary) if summary else counted,
        options=full_options.record() if summary else full_options.record(only=NAMES_BESIDE_ORDER),
        inherits_aliases=given.aliases is None and options.aliases is not None,
        capacities_sha256=capacities.merge_aliases(given.aliases).digest() if capacities else None,
        has_own_limits=capacities is not None and bool(capacities.values.any()),
        log_position=target.position if target else None,
        began_at=began_at,
        link_table=request.ownership is not None,
        ownership_uri=request.ownership.uri if isinstance(request.ownership, Location) else None,
        mode=before.mode or "replace",
        dataset=before.dataset,
        base=before.base,
        window=before.window,
        **{name: getattr(before, name) for name in UPKEEP_FIELDS},
        extract_uri=request.extract.uri if request.extract and before.on_changed == "update" else None,
        snapshot=before.snapshot,
        types_inferred=before.types_inferred,
        ids_are_positions=before.ids_are_positions,
        checks=tuple(checks),
        warnings=(
            *doubt_reading(summary, full_options.record()),
            *map(str, suspects),
            *before.source_warnings,
            *figures.doubts,
            *doubts,
            *warnings,
        ),
        sha256=digest,
        ledger_uri=side_uris.get("ledger"),
        ledger_sha256=fingerprint(side_files["ledger"]) if "ledger" in side_files else None,
        opt_outs_uri=side_uris.get("capacities"),
        aliases_uri=side_uris.get("aliases"),
        given_aliases_uri=side_uris.get("given-aliases"),
        exempt_uri=side_uris.get("exempt"),
    )


def _read_history(request: CheckRequest, target: Target) -> AppendHistory | None:
    history = target.read_history()
    if history is not None:
        if history.base != request.before.base:
            raise RaceLostError(target.dataset)
        history.require_same_reading(request.options, request.ownership is not None)
        history = replace(history, upkeep=upkeep_of(request.before))
    return history


def _has_newer_rules(plan: Plan, before: StepResult) -> bool:
    """Tell whether somebody else has changed the rules since the records were bounded."""
    if not isinstance(before, Bounded) or before.entries_applied is None or before.log_position is None:
        return False
    return any(entry.run_token != before.log_position.run_token for entry in plan.log.entries[before.entries_applied :])


def _fewest_records(request: CheckRequest, counts: Recounted) -> dict[str, tuple[str, int]]:
    """Return the lower limits on the number of records: for the name of each check, its description and its count."""
    figures, share, summary = counts.figures, request.min_share_kept, request.summary
    only_restates = figures.records > 0 and not figures.records_added  # an append version, after a change of rules
    loses_records = figures.records_withdrawn or figures.records_vanished or figures.records_expired
    if request.may_be_empty or loses_records or only_restates or figures.records_gaining_owners:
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


def _write_side_files(
    request: CheckRequest,
    options: Options,
    counts: Recounted,
    capacities: Capacities | None,
    given_aliases: Aliases | None,
) -> dict[str, Location]:
    """Write what publication needs beside the records. These files hold user ids, which XCom must not."""
    writers: dict[str, Callable[[Location], object]] = {}
    if counts.write_ledger is not None:
        writers["ledger"] = counts.write_ledger
    if capacities is not None:
        writers["capacities"] = partial(
            write_private_file, rows=pa.table({"id": capacities.keys, "value": capacities.values})
        )
    if given_aliases is not None:
        rows = pa.table({"id": given_aliases.keys, "value": given_aliases.users})
        writers["given-aliases"] = partial(write_private_file, rows=rows)
    if options.aliases or options.missing_values:
        writers["aliases"] = partial(write_private_file, rows=tabulate_aliases(options))
    if options.exempt and len(options.exempt.keys):
        writers["exempt"] = partial(write_private_file, rows=pa.table({"id": options.exempt.keys}))

    own_name = hashlib.sha256(request.bounded.name.encode()).hexdigest()[:16]
    folder = request.side_folder or request.bounded.parent / "_checked" / own_name
    files = {name: folder / f"{name}.parquet" for name in writers}
    try:
        for name, write in writers.items():
            if request.side_folder:
                folder.parent.make_private_folder()
            folder.make_private_folder()
            write(files[name])
    except OSError as error:
        is_read_only = isinstance(error, PermissionError) or error.errno == errno.EROFS
        if isinstance(request.before, Bounded) or not is_read_only:
            raise
        log.warning("%s cannot be written. To publish these records, let the publishing task check them.", folder)
        return {}
    return files
