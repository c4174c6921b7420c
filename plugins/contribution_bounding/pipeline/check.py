"""Check a bounded file, and fingerprint the bytes that were checked."""

from __future__ import annotations

import errno
import hashlib
import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from contribution_bounding import wording
from contribution_bounding.checks.sizes import lower_limits, on_suspects
from contribution_bounding.errors import BoundingError
from contribution_bounding.machine import seldom_collecting
from contribution_bounding.options import NAMES_BESIDE_ORDER, Options
from contribution_bounding.ownership.capacities import NO_ROWS
from contribution_bounding.ownership.capacities import digest_of as digest_of_rows
from contribution_bounding.ownership.opening import with_aliases
from contribution_bounding.pipeline.backend import Backend, Workspace
from contribution_bounding.pipeline.target import Target
from contribution_bounding.publishing.commit import RaceLostError
from contribution_bounding.publishing.holdings import aliases_table
from contribution_bounding.publishing.ledger import History
from contribution_bounding.publishing.opt_outs import write_ids
from contribution_bounding.results.encoding import fields_of
from contribution_bounding.results.steps import Bounded, Checked, ChecksFailedError, Handoff, Published
from contribution_bounding.results.summary import Counted, Summary
from contribution_bounding.tables.files import list_files
from contribution_bounding.tables.source import Source
from contribution_bounding.tables.storage import Location, combined_digest
from contribution_bounding.tables.writing import write_file

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class CheckRequest:
    bounded: Location
    options: Options
    before: Handoff  # what is known of `bounded`
    capacities: Any = None
    ownership: Location | Source | None = None
    extract: Location | None = None
    target: Target | None = None
    min_share_kept: float | None = None
    expectations: Any = None
    suite_parameters: Mapping[str, Any] | None = None
    side: Location | None = None  # a folder for the files that publication needs; by default beside `bounded`
    is_withdrawal: bool = False  # it reads owners as the dataset has stored them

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
        """None for records that were selected elsewhere."""
        known = self.before.summary if isinstance(self.before, Bounded | Checked | Published) else None
        return known if isinstance(known, Summary) else None


def check(request: CheckRequest, backend: Backend) -> Checked:
    """Raises `ChecksFailedError`, which holds the result, unless every check passes."""
    with seldom_collecting(), backend.working("Checking", request.bounded) as work:
        checked = _recount_and_judge(request, work)
    for line in wording.check_lines(checked.checks, checked):
        log.info("%s", line)
    for warning in checked.warnings:
        log.warning("%s", warning)
    if not all(item.passed for item in checked.checks):
        raise ChecksFailedError(checked)
    return checked


def _recount_and_judge(request: CheckRequest, work: Workspace[Any]) -> Checked:
    def digest_of(place: Location) -> str:
        return combined_digest(work.fingerprints(list_files(place)))

    before, summary, options = request.before, request.summary, with_aliases(request.options)
    recorded = options.record() if summary else options.record(only=NAMES_BESIDE_ORDER)
    options = options.without_order()  # a recount reads no rank or weight
    digest, history = digest_of(request.bounded), _history(request)
    as_written = options.for_own_output() if summary else options
    given = inputs = work.open(request.bounded, request.ownership, request.capacities, as_written)
    if request.target is not None and not request.is_withdrawal:
        inputs, _ = request.target.honoured(work, given, options)
    # A plain file that names its own owners needs nothing beside it, and its folder may not be ours to write in.
    lists_rows = bool(request.side or request.ownership or isinstance(before, Bounded))
    counts = work.recount(inputs, options, request.extract, history, lists_rows)
    from contribution_bounding.checks.own import judge_contents  # these take seconds to import
    from contribution_bounding.checks.suite import judge

    figures, seen_before = counts.figures, (summary.records_seen_before or 0) if summary else 0
    candidates = None if counts.extract_records is None else counts.extract_records - seen_before
    checks = judge(
        counts.users,
        counts.records,
        figures.users,
        {} if request.is_withdrawal else lower_limits(figures, request.min_share_kept, candidates),
    )
    own, warnings = judge_contents(request.expectations or [], request.suite_parameters, partial(work.contents, inputs))
    if digest_of(request.bounded) != digest:
        raise BoundingError(f"{request.bounded} changed while it was being checked.")

    capacities_sha256 = work.capacities_digest(given)
    warnings += [NO_ROWS] if capacities_sha256 == digest_of_rows([]) else []
    opted_out, has_own_limits = work.opted_out(given)
    checks += [*on_suspects(figures, options.on_suspect_ids), *own]
    ledger = opt_outs = aliases = None
    if all(item.passed for item in checks):
        ledger, opt_outs, aliases = _write_side_files(request, options, counts.write_ledger, opted_out)
    return Checked(
        **fields_of(figures, Checked),
        uri=str(request.bounded),
        summary=summary or Counted(figures.records, figures.users, figures.max_contribution),
        options=recorded,
        capacities_sha256=capacities_sha256,
        link_table=request.ownership is not None,
        ownership_uri=str(request.ownership) if isinstance(request.ownership, Location) else None,
        mode=before.mode or "replace",
        dataset=before.dataset,
        base=before.base,
        window=before.window,
        snapshot=before.snapshot,
        types_inferred=before.types_inferred,
        checks=tuple(checks),
        warnings=(*map(str, (summary and summary.suspects) or figures.suspects), *figures.doubts, *warnings),
        sha256=digest,
        ledger_uri=None if ledger is None else str(ledger),
        opt_outs_uri=None if opt_outs is None else str(opt_outs),
        aliases_uri=None if aliases is None else str(aliases),
        has_own_limits=has_own_limits,
        ledger_sha256=None if ledger is None else digest_of(ledger),
    )


def _write_side_files(
    request: CheckRequest, options: Options, write_ledger: Callable[[Location], object] | None, opted_out: Any
) -> list[Location | None]:
    bounded, table = request.bounded, aliases_table(options)
    folder = request.side or bounded.parent / "_checked" / hashlib.sha256(bounded.name.encode()).hexdigest()[:16]
    writers: dict[str, Callable[[Location], object] | None] = {
        "ledger": write_ledger,
        "opt-outs": None if opted_out is None else lambda file: write_ids(file, opted_out),
        "aliases": (lambda file: write_file(file, table.schema, table.to_batches()))
        if len(table) or options.aliases
        else None,
    }
    files = [folder / f"{name}.parquet" if write else None for name, write in writers.items()]
    try:
        for file, write in zip(files, writers.values(), strict=True):
            if file and write:
                for place in (folder.parent, folder) if request.side else (folder,):
                    place.make_private_folder()
                write(file)
    except OSError as error:
        if isinstance(request.before, Bounded) or not (
            isinstance(error, PermissionError) or error.errno == errno.EROFS
        ):
            raise
        log.warning("%s cannot be written. To publish these records, let the publishing task check them.", folder)
        return [None] * len(files)
    return files


def _history(request: CheckRequest) -> History | None:
    if request.target is None or request.target.mode != "append":
        return None
    history = History.read(request.target.dataset)
    if history.base != request.before.base:
        raise RaceLostError(request.target.root)
    if not request.is_withdrawal:
        history.require_same_matching(request.options, request.ownership is not None)
        history.require_capacities(request.capacities is not None)
    return history
