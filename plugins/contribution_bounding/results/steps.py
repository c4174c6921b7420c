"""What each step hands to the next: places and counts, small enough for XCom."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from msgspec import Struct, ValidationError

from contribution_bounding.core.documents import Check, Json, Mode, OnChanged, Span, from_json
from contribution_bounding.errors import BoundingError
from contribution_bounding.options import RecordedOptions
from contribution_bounding.results.commands import Receipt, Withdrawal
from contribution_bounding.results.summary import BusiestOwners, Summary, Suspects

KIND_KEY = "result_kind"
BAD_SEPARATOR = "The owner_separator"  # how that warning starts


class LogPosition(Struct, frozen=True):
    """Where a run stands in its dataset's log of rules."""

    entries_seen: int  # before the run first read its capacities and aliases
    run_token: str  # marks the entries that the run adds itself
    versions_seen: int | None = None  # before the run read its records, if it knew its dataset by then


class StepResult(Struct, frozen=True, kw_only=True, tag_field=KIND_KEY, tag=str.lower):
    """Records, and what a later step inherits about them. Of a plain path nothing is known but the path."""

    uri: str
    ownership_uri: str | None = None
    options: RecordedOptions = {}
    capacities_sha256: str | None = None
    window: Span | None = None
    time_column: str | None = None
    read_at: str | None = None  # when the source was read
    on_changed: OnChanged = "keep"
    retain_for: int | None = None  # in seconds, as the dataset's rules have it
    expired_before: str | None = None
    missing_columns: dict[str, Span] = {}
    added_columns: dict[str, Span | None] = {}
    source_warnings: tuple[str, ...] = ()  # on how the source has changed
    snapshot: str | None = None  # of the Delta or Iceberg table that was read
    types_inferred: bool = False  # from records, now or for an earlier version
    ids_are_positions: bool = False  # the source had no record ids
    mode: Mode | None = None
    dataset: str | None = None  # whose rules were applied
    log_position: LogPosition | None = None
    inherits_aliases: bool = False  # the aliases in `options` are the dataset's, as the run gave none
    base: str | None = None  # in append mode: the folder of the version that was built on
    engine: str | None = None
    spark_conn_id: str | None = None

    @property
    def files(self) -> list[str]:
        """The URIs of all files that the next step reads."""
        return [uri for name in self.__struct_fields__ if name.endswith("uri") and (uri := getattr(self, name))]


class Figures(Struct, frozen=True, kw_only=True):
    """What the independent recount found."""

    records: int
    users: int
    max_contribution: int
    records_added: int
    records_missing_owner: int
    records_withdrawn: int = 0
    withdrawn_since_version: int | None = None  # also of the vanished records
    records_vanished: int = 0
    records_expired: int = 0
    expired_since_version: int | None = None
    records_gaining_owners: int = 0
    has_whole_ledger: bool = False
    exempt_owners: int = 0  # not among `users`
    records_without_protected_owner: int = 0
    suspect_ids: int = 0
    suspects: tuple[Suspects, ...] = ()
    doubts: tuple[str, ...] = ()  # other than about users
    # From the raw owner cells. They may hold contents, so none of this reaches a manifest.
    cells_with_opted_out_address: int | None = None  # None if no address has opted out
    suspect_cells: int = 0
    cell_warnings: tuple[str, ...] = ()


class RecordCount(Struct, frozen=True, omit_defaults=True):
    """The summary of an extract."""

    records: int
    rows_before_window: int = 0
    rows_after_window: int = 0


class Extracted(StepResult, frozen=True, kw_only=True):
    """The result of the step `extract`."""

    summary: RecordCount
    origin: str
    from_sql: bool
    columns_of_some_files: tuple[str, ...] = ()  # that other files of the window lack
    # Beside a typed extract of an untyped source: its records as they were, for as long as the extract is unchanged.
    originals_uri: str | None = None
    stamp: str | None = None


class Bounded(StepResult, frozen=True, kw_only=True):
    """The result of the step `bound`."""

    summary: Summary
    busiest_owners: tuple[BusiestOwners, ...] = ()  # of the local engine
    extract_uri: str
    entries_applied: int | None = None  # of the dataset's log


class Checked(StepResult, frozen=True, kw_only=True):
    """The result of the step `check`, with all that a manifest takes over."""

    summary: Json  # see `Summary.read`
    link_table: bool
    checks: tuple[Check, ...]
    warnings: tuple[str, ...] = ()
    cell_warnings: tuple[str, ...] = ()  # for the log and the report alone
    sha256: str  # of the bytes that were checked
    ledger_uri: str | None
    ledger_sha256: str | None
    # Side files that hold user ids.
    opt_outs_uri: str | None = None  # all capacities that the run was given; releases fixed this name
    given_aliases_uri: str | None = None
    aliases_uri: str | None = None  # those in force, and the placeholders
    exempt_uri: str | None = None
    extract_uri: str | None = None  # of an update, which cannot be checked without it
    has_own_limits: bool = True
    began_at: str | None = None  # stands in for `log_position` where the check knows no dataset
    # The recount's `Figures`.
    records: int
    users: int
    max_contribution: int
    records_added: int
    records_missing_owner: int
    records_withdrawn: int
    withdrawn_since_version: int | None
    records_vanished: int = 0
    records_expired: int = 0
    expired_since_version: int | None = None
    records_gaining_owners: int = 0
    has_whole_ledger: bool = False
    exempt_owners: int = 0
    records_without_protected_owner: int = 0
    suspect_ids: int = 0


class VersionRow(NamedTuple):
    """One version, as the report lists it."""

    version: int
    data_time: str
    records: int
    max_contribution: int


class Published(StepResult, frozen=True, kw_only=True):
    """The result of the step `publish`, and of a withdrawal."""

    summary: Json  # see `Summary.read`
    checks: tuple[Check, ...]
    warnings: tuple[str, ...] = ()
    manifest: str
    version: int
    published_at: str
    records: int
    max_contribution: int
    records_withdrawn: int = 0
    opt_outs_lifted: int = 0
    exempt_owners: int = 0
    records_without_protected_owner: int = 0
    latest_version: int | None = None
    history: tuple[VersionRow, ...] = ()
    receipt: Receipt | None = None  # only of an erasure
    withdrawal: Withdrawal | None = None
    closed_versions: tuple[int, ...] = ()  # among `history`


KINDS: dict[str, type[StepResult]] = {kind.__name__.lower(): kind for kind in (Extracted, Bounded, Checked, Published)}
# Releases before 0.3 left results in XCom that do not name their kind. Each has a key that no other kind has.
KIND_OF_OLD_KEY = {
    "from_sql": "extracted",
    "extract_uri": "bounded",
    "ledger_sha256": "checked",
    "published_at": "published",
}


def read_result(returned: Mapping[str, Any]) -> StepResult:
    """Read what a task returned. The result of a task that is not ours needs only `uri`."""
    old_kinds = (kind for key, kind in KIND_OF_OLD_KEY.items() if key in returned)
    kind = KINDS.get(str(returned.get(KIND_KEY) or next(old_kinds, None)))
    if kind is None:
        return from_json({key: value for key, value in returned.items() if _fits(key, value)}, StepResult)
    try:
        return from_json(returned, kind)
    except ValidationError:
        raise BoundingError("source is not a whole result of the task before. Pass it on as it is.") from None


def _fits(key: str, value: object) -> bool:
    """Tell whether a value has our type, since another author's task may use our key for something of its own."""
    try:
        from_json({"uri": "", key: value}, StepResult)
    except ValidationError:
        return False
    return True


# What a failed check has found, and what to do about it.
FAILED_CHECKS = {
    "within_capacity": "Some users are over their capacity. Bound the records with the capacities as they are now.",
    "within_group_capacity": "Bound the records with this group_column and group_capacity.",
    "not_empty": "No record was kept: the source or its window has none, none of their owners has room, or each "
    "has a missing owner, as a mail without a Message-ID does.",
    "min_share_kept": "Raise the capacity, choose the order optimal, or lower min_share_kept.",
    "owners_known": "Give these records their owners, or bound them first.",
    "no_opted_out_address": "Make it a known owner, with owner_pattern or a further path in owner_columns. Or remove "
    "those records from the source, and withdraw any that are published. If it only ends another address, give that "
    "as an alias of itself.",
    "no_suspect_ids": "Settle them as the warning says.",
    "own": "Look at the source's contents, or at that expectation.",
}


def advise_on(check: Check) -> str:
    """Say why a check has failed, or what to do about it."""
    name = "own" if check.name.startswith("own_") else check.name
    return FAILED_CHECKS.get(name, "The checked file or its owners changed after bounding. Bound the records again.")


def doubt_reading(summary: Summary | None, options: RecordedOptions) -> list[str]:
    """Return a warning for a separator or a pattern that the counts show to be a mistake."""
    if summary is None or not summary.records_in:
        return []
    if options.get("owner_pattern") and not summary.users and not summary.exempt_owners:
        return ["owner_pattern matches nothing in any owner cell, so every record lacks its owners. Correct it."]
    if options.get("owner_pattern") and summary.records_missing_owner >= 0.9 * summary.records_in:
        return [
            f"owner_pattern leaves {summary.records_missing_owner:,} of {summary.records_in:,} records with a missing "
            "owner. It has to match every address in a cell."
        ]
    given = options.get("owner_separator") or ()
    inside_addresses = [mark for mark in ([given] if isinstance(given, str) else given) if mark in (".", "@")]
    if inside_addresses and summary.max_contribution_before > max(4, summary.records_in // 10):
        return [
            f"{BAD_SEPARATOR} '{inside_addresses[0]}' seems to cut mail addresses apart: one \"user\" owns "
            f"{summary.max_contribution_before:,} of {summary.records_in:,} records. Give the text that stands "
            "between two owners."
        ]
    return []


class ChecksFailedError(BoundingError):
    """The records failed a check. It holds the result, for the report."""

    def __init__(self, result: Checked) -> None:
        failed = [f"Failed check: {check}. {advise_on(check)}" for check in result.checks if not check.passed]
        if doubts := doubt_reading(Summary.read(result.summary), result.options):
            failed = [*(f"Failed check: {check}." for check in result.checks if not check.passed), *doubts]
        failed += result.cell_warnings
        count = sum(not check.passed for check in result.checks)
        super().__init__(f"{count} of {len(result.checks)} checks failed, so nothing is published. {' '.join(failed)}")
        self.result = result
