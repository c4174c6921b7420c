"""Check a bounded file, and fingerprint the bytes that were checked."""

from __future__ import annotations

import errno
import hashlib
import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from fractions import Fraction
from functools import partial
from typing import Any

from contribution_bounding import wording
from contribution_bounding.core.commit import RaceLostError
from contribution_bounding.core.documents import shared_fields, to_json
from contribution_bounding.core.storage import Location, combined_digest
from contribution_bounding.errors import BoundingError
from contribution_bounding.machine import collect_garbage_seldom
from contribution_bounding.options import NAMES_BESIDE_ORDER, Options
from contribution_bounding.ownership.capacities import NO_ROWS, hash_capacity_rows
from contribution_bounding.ownership.opening import load_aliases
from contribution_bounding.pipeline.backend import Backend, Recounted, Workspace
from contribution_bounding.pipeline.target import Target
from contribution_bounding.publishing.holdings import adapt_to_dataset, tabulate_aliases
from contribution_bounding.publishing.ledger import AppendHistory
from contribution_bounding.publishing.opt_outs import write_id_file
from contribution_bounding.results.steps import Bounded, Checked, ChecksFailedError, Published, StepResult
from contribution_bounding.results.summary import Summary
from contribution_bounding.tables.files import list_files
from contribution_bounding.tables.source import Source
from contribution_bounding.tables.writing import write_file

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
    target: Target | None = None  # its opt-outs hold too, and in append mode its earlier versions count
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
        if self.before.options.get("aliases_sha256") and self.options.aliases is None:
            raise BoundingError("These records were bounded with aliases. Give them to this task too.")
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
    for line in wording.check_lines(checked.checks, checked):
        log.info("%s", line)
    for warning in checked.warnings:
        log.warning("%s", warning)
    if not all(item.passed for item in checked.checks):
        raise ChecksFailedError(checked)
    return checked


def _recount_and_judge(request: CheckRequest, work: Workspace[Any]) -> Checked:
    def fingerprint(place: Location) -> str:
        return combined_digest(work.fingerprints(list_files(place)))

    before, summary, target = request.before, request.summary, request.target
    full_options = load_aliases(adapt_to_dataset(request.options, target.dataset) if target else request.options)
    options = full_options.without_order()
    began_at = datetime.now(UTC).isoformat()
    digest = fingerprint(request.bounded)
    history = _read_history(request, target) if target else request.history
    reading = options.for_own_output() if summary else options
    given = work.open(request.bounded, request.ownership, request.capacities, reading)
    inputs = target.apply_opt_outs(work, given, options)[0] if target else given
    # A plain file that names its own owners needs nothing beside it, and its folder may not be ours to write in.
    needs_ledger = bool(request.side_folder or request.ownership or isinstance(before, Bounded))
    counts = work.recount(inputs, options, request.extract, history, needs_ledger)
    figures = counts.figures

    from contribution_bounding.checks.own import judge_contents  # these take seconds to import
    from contribution_bounding.checks.suite import judge

    checks = judge(counts.users, counts.records, figures, options.on_suspect_ids, _fewest_records(request, counts))
    load_contents = partial(work.contents, inputs)
    own_checks, warnings = judge_contents(request.expectations or [], request.suite_parameters, load_contents)
    checks += own_checks
    if fingerprint(request.bounded) != digest:
        raise BoundingError(f"{request.bounded} changed while it was being checked. Check it again.")

    capacities_sha256 = work.capacities_digest(given)
    if capacities_sha256 == hash_capacity_rows([]):
        warnings.append(NO_ROWS)
    suspects = (summary and summary.suspects) or figures.suspects
    side_files = {}
    if all(item.passed for item in checks):
        side_files = _write_side_files(request, options, counts, work.users_with_capacity_0(given))
    side_uris = {name: file.uri for name, file in side_files.items()}
    counted = {"records_kept": figures.records, "users": figures.users, "max_contribution": figures.max_contribution}
    return Checked(
        **shared_fields(figures, Checked),
        uri=request.bounded.uri,
        summary=to_json(summary) if summary else counted,
        options=full_options.record() if summary else full_options.record(only=NAMES_BESIDE_ORDER),
        capacities_sha256=capacities_sha256,
        has_own_limits=work.has_own_limits(given),
        opt_outs_seen=before.opt_outs_seen,
        began_at=began_at,
        link_table=request.ownership is not None,
        ownership_uri=request.ownership.uri if isinstance(request.ownership, Location) else None,
        mode=before.mode or "replace",
        dataset=before.dataset,
        base=before.base,
        window=before.window,
        snapshot=before.snapshot,
        types_inferred=before.types_inferred,
        ids_are_positions=before.ids_are_positions,
        checks=tuple(checks),
        warnings=(*map(str, suspects), *figures.doubts, *warnings),
        sha256=digest,
        ledger_uri=side_uris.get("ledger"),
        ledger_sha256=fingerprint(side_files["ledger"]) if "ledger" in side_files else None,
        opt_outs_uri=side_uris.get("opt-outs"),
        aliases_uri=side_uris.get("aliases"),
    )


def _read_history(request: CheckRequest, target: Target) -> AppendHistory | None:
    history = target.read_history()
    if history is not None:
        if history.base != request.before.base:
            raise RaceLostError(target.dataset)
        history.require_same_rules(request.options, request.ownership is not None, request.capacities is not None)
    return history


def _fewest_records(request: CheckRequest, counts: Recounted) -> dict[str, tuple[str, int]]:
    """Return the lower limits on the number of records: for the name of each check, its description and its count."""
    figures, share, summary = counts.figures, request.min_share_kept, request.summary
    if request.may_be_empty or figures.records_withdrawn:  # a version that withdraws may be as small as it must
        return {}
    fewest = {"not_empty": ("The result is not empty", 1)}
    if share is not None and counts.extract_records is not None:
        candidates = counts.extract_records - ((summary.records_seen_before or 0) if summary else 0)
        carried_over = figures.records - figures.records_added
        needed = carried_over + math.ceil(Fraction(str(share)) * candidates)
        fewest["min_share_kept"] = (f"At least {share * 100:g}% of the new records were kept", needed)
    return fewest


def _write_side_files(
    request: CheckRequest, options: Options, counts: Recounted, capacity_0: set[str] | None
) -> dict[str, Location]:
    """Write what publication needs beside the records. These files hold user ids, which XCom must not."""
    writers: dict[str, Callable[[Location], object]] = {}
    if counts.write_ledger is not None:
        writers["ledger"] = counts.write_ledger
    if capacity_0 is not None:
        writers["opt-outs"] = partial(write_id_file, ids=capacity_0)
    if options.aliases or options.missing_values:
        aliases = tabulate_aliases(options)
        writers["aliases"] = partial(write_file, schema=aliases.schema, batches=aliases.to_batches())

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
