"""What each step hands to the next: places and counts, small enough for XCom."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from msgspec import Struct, ValidationError

from contribution_bounding.core.documents import Check, Json, Mode, OnChanged, Span, from_json, shared_fields
from contribution_bounding.errors import BoundingError
from contribution_bounding.options import RecordedOptions
from contribution_bounding.results.advice import advise_on, warn_of_reading
from contribution_bounding.results.commands import Receipt, Withdrawal
from contribution_bounding.results.summary import BusiestOwners, Summary, Suspects

KIND_KEY = "result_kind"


class LogPosition(Struct, frozen=True):
    """Where a run stands in its dataset's log of rules."""

    entries_seen: int  # before the run first read its capacities and aliases
    run_token: str  # marks the entries that the run adds itself
    versions_seen: int | None = None  # before the run read its records, if it knew its dataset by then


class PlanSummary(Struct, frozen=True, kw_only=True):
    """What publication needs of the check's plan, so that it plans again only if the dataset has changed since."""

    state_stamp: str  # of the manifests and entries that the plan has seen
    data_time: str
    is_recorded: bool  # the log needs no entry from this run
    states_limits: bool  # the run gives somebody a capacity above 0
    limits_not_raised: int
    inherited_limits_sha256: str | None  # of a run that gives no capacities; keyed, so it confirms no guess


class Provenance(Struct, frozen=True, kw_only=True):
    """Where records came from, and how their source has changed. Each step hands it on whole, up to the manifest."""

    window: Span | None = None
    time_column: str | None = None
    on_changed: OnChanged = "keep"
    retain_for: int | None = None  # in seconds, as the dataset's rules have it
    expired_before: str | None = None
    missing_columns: dict[str, Span] = {}
    added_columns: dict[str, Span | None] = {}
    source_warnings: tuple[str, ...] = ()
    snapshot: str | None = None  # of the Delta or Iceberg table that was read
    types_inferred: bool = False  # from records, now or for an earlier version
    ids_are_positions: bool = False  # the source had no record ids
    budget_capacity: int = 0  # with `within_budget`: the b for whose noise people's capacities were lowered
    extract_stamp: str | None = None  # in the task group: changes if the extract is made again


def provenance_of(source: Struct) -> dict[str, Any]:
    """Return the provenance in a result or a manifest, as keyword arguments for the next result."""
    return shared_fields(source, Provenance)


class StepResult(Provenance, frozen=True, kw_only=True, tag_field=KIND_KEY, tag=str.lower):
    """Records, and what a later step inherits about them. Of a plain path nothing is known but the path."""

    uri: str
    ownership_uri: str | None = None
    options: RecordedOptions = {}
    capacities_sha256: str | None = None
    read_at: str | None = None  # when the source was read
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
    graph_hash: str | None = None  # of its record ids and their owners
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
    doubts: tuple[str, ...] = ()  # warnings on groups; the command `check` prints this name
    # From the raw owner cells. They may hold contents, so none of this reaches a manifest.
    cells_with_opted_out_address: int | None = None  # None if no address has opted out
    cells_with_address_beside_owners: int = 0  # those of them in which it is no part of the owners' own value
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
    given_aliases_sha256: str | None = None
    aliases_uri: str | None = None  # those in force, and the placeholders
    exempt_uri: str | None = None
    lifted_uri: str | None = None  # who comes back under `plan`
    plan: PlanSummary | None = None
    extract_uri: str | None = None  # of an update, which cannot be checked without it
    has_own_limits: bool = True
    began_at: str | None = None  # stands in for `log_position` where the check knows no dataset
    entries_applied: int = 0  # of the dataset's log
    matching_version: int = 1  # by which it has read the owners; releases up to 0.3.0 did not say
    # The recount's `Figures`.
    records: int
    users: int
    max_contribution: int
    records_added: int
    records_missing_owner: int
    graph_hash: str | None = None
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
    suspect_cells: int = 0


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
    suspect_ids: int | None = None
    latest_version: int | None = None
    history: tuple[VersionRow, ...] = ()
    receipt: Receipt | None = None  # only of an erasure
    withdrawal: Withdrawal | None = None
    closed_versions: tuple[int, ...] = ()  # among `history`


class Withdrawn(StepResult, frozen=True, kw_only=True):
    """The result of a withdrawal from a registry, which has no version. `uri` and `dataset` are the registry's."""

    warnings: tuple[str, ...]
    withdrawal: Withdrawal
    receipt: Receipt | None


KINDS: dict[str, type[StepResult]] = {
    kind.__name__.lower(): kind for kind in (Extracted, Bounded, Checked, Published, Withdrawn)
}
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


class ChecksFailedError(BoundingError):
    """The records failed a check. It holds the result, for the report."""

    def __init__(self, result: Checked) -> None:
        failed = [check for check in result.checks if not check.passed]
        # A warning on how the owners were read explains more than any check's own advice.
        if misreadings := warn_of_reading(Summary.read(result.summary), result.options):
            causes = [*(f"Failed check: {check}." for check in failed), *map(str, misreadings)]
        else:
            causes = [f"Failed check: {check}. {advise_on(check)}" for check in failed]
        headline = f"{len(failed)} of {len(result.checks)} checks failed, so nothing is published."
        super().__init__(" ".join([headline, *causes, *result.cell_warnings]))
        self.result = result
