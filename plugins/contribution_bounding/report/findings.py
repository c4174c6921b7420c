"""All that the page can say of one chain of steps."""

from __future__ import annotations

from msgspec import Struct
from msgspec.structs import replace

from contribution_bounding.core.documents import Check, Span, shared_fields
from contribution_bounding.options import RecordedOptions
from contribution_bounding.results.steps import VersionRow
from contribution_bounding.results.summary import Summary


class Findings(Struct, frozen=True, kw_only=True):
    """What the results of one chain of steps say. Fields are named as in the results that they come from."""

    summary: object = None
    checks: tuple[Check, ...] | None = None
    warnings: tuple[str, ...] | None = None
    uri: str | None = None
    records: int | None = None
    max_contribution: int | None = None
    options: RecordedOptions | None = None
    capacities_sha256: str | None = None
    mode: str | None = None
    engine: str | None = None
    window: Span | None = None
    dataset: str | None = None
    version: int | None = None
    latest_version: int | None = None
    history: tuple[VersionRow, ...] | None = None

    @classmethod
    def of(cls, *results: Struct | None) -> Findings:
        """Merge the results of some steps. What a later result knows overrides the earlier ones."""
        known = [item for result in results if result is not None for item in shared_fields(result, cls).items()]
        found = cls(**{name: value for name, value in known if value is not None})
        if found.warnings is None and found.selection:  # there was no check to pass them on
            return replace(found, warnings=tuple(map(str, found.selection.suspects)))
        return found

    @property
    def selection(self) -> Summary | None:
        """The summary of bounding, if the records were bounded here."""
        summary = Summary.read(self.summary) if isinstance(self.summary, dict) else self.summary
        return summary if isinstance(summary, Summary) else None

    @property
    def failed_checks(self) -> list[Check]:
        """The checks that ran and did not pass."""
        return [check for check in self.checks or () if not check.passed]
