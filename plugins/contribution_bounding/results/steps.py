"""What each step hands to the next: places and counts, small enough for XCom."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from msgspec import Struct, ValidationError

from contribution_bounding.errors import BoundingError
from contribution_bounding.options import RecordedOptions
from contribution_bounding.results.checks import Check
from contribution_bounding.results.encoding import from_json
from contribution_bounding.results.settings import Span
from contribution_bounding.results.summary import Summary, Tally


class Handoff(Struct, frozen=True, kw_only=True):
    """Records, and what a later step inherits about them. Of a plain path nothing is known but the path."""

    uri: str
    ownership_uri: str | None = None
    options: RecordedOptions = {}
    capacities_sha256: str | None = None
    window: Span | None = None
    snapshot: str | None = None  # of the Delta or Iceberg table that was read
    types_inferred: bool = False  # from records, now or for an earlier version
    mode: str | None = None
    dataset: str | None = None  # whose opt-outs were honoured
    base: str | None = None  # in append mode: the folder of the version that was built on
    engine: str | None = None
    spark_conn_id: str | None = None

    @property
    def files(self) -> list[str]:
        """All that the next step reads."""
        return [uri for name in self.__struct_fields__ if name.endswith("uri") and (uri := getattr(self, name))]


class RecordCount(Struct, frozen=True):
    records: int


class Extracted(Handoff, frozen=True, kw_only=True):
    summary: RecordCount
    origin: str
    from_sql: bool
    # Beside a typed extract of an untyped source: its records as they were, for as long as the extract is unchanged.
    originals_uri: str | None = None
    stamp: str | None = None


class Bounded(Handoff, frozen=True, kw_only=True):
    summary: Summary
    extract_uri: str


class Checked(Handoff, frozen=True, kw_only=True):
    summary: Tally
    link_table: bool
    checks: tuple[Check, ...]
    warnings: tuple[str, ...] = ()
    sha256: str  # of the bytes that were checked
    ledger_uri: str | None
    ledger_sha256: str | None
    # Side files that hold user ids: who has capacity 0, and the aliases and placeholders.
    opt_outs_uri: str | None = None
    aliases_uri: str | None = None
    has_own_limits: bool = True
    # The recount's `Figures`.
    records: int
    users: int
    max_contribution: int
    records_added: int
    records_missing_owner: int
    records_withdrawn: int
    withdrawn_since_version: int | None
    suspect_ids: int = 0


class VersionRow(NamedTuple):
    version: int
    data_time: str
    records: int
    max_contribution: int


class Published(Handoff, frozen=True, kw_only=True):
    summary: Tally
    checks: tuple[Check, ...]
    warnings: tuple[str, ...] = ()
    manifest: str
    version: int
    published_at: str
    records: int
    max_contribution: int
    records_withdrawn: int = 0
    opt_outs_lifted: int = 0
    latest_version: int | None = None
    history: tuple[VersionRow, ...] = ()


# A key that only this kind of result has.
MARKS: dict[str, type[Handoff]] = {
    "from_sql": Extracted,
    "extract_uri": Bounded,
    "ledger_sha256": Checked,
    "published_at": Published,
}


def read_handoff(returned: Mapping[str, Any]) -> Handoff:
    """What a task returned. One that is not ours needs only `uri`."""
    kind = next((kind for mark, kind in MARKS.items() if mark in returned), Handoff)
    fitting = {key: value for key, value in returned.items() if kind is not Handoff or _fits(key, value)}
    try:
        return from_json(fitting, kind)
    except ValidationError:
        raise BoundingError("source is not a whole result of the task before. Pass it on as it is.") from None


def _fits(key: str, value: object) -> bool:
    """Another author's task may use one of our keys for something of its own."""
    try:
        from_json({"uri": "", key: value}, Handoff)
    except ValidationError:
        return False
    return True


class ChecksFailedError(BoundingError):
    def __init__(self, result: Checked) -> None:
        failed = [str(check) for check in result.checks if not check.passed]
        super().__init__(
            f"{len(failed)} of {len(result.checks)} checks failed, so nothing is published. "
            f"Not true: {'; '.join(failed)}."
        )
        self.result = result
