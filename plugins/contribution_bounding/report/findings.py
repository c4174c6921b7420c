"""What the results of one chain of steps say, merged for the page."""

from __future__ import annotations

from msgspec import Struct
from msgspec.structs import replace

from contribution_bounding.core.documents import Check, Span, shared_fields
from contribution_bounding.options import RecordedOptions
from contribution_bounding.results.advice import ReadingWarning, WarningKind, warn_of_reading
from contribution_bounding.results.commands import Receipt, Withdrawal
from contribution_bounding.results.steps import VersionRow
from contribution_bounding.results.summary import BusiestOwners, Summary
from contribution_bounding.wording.run_wording import describe_exemptions


class Findings(Struct, frozen=True, kw_only=True):
    """What the results of one chain of steps say. Fields are named as in the results that they come from."""

    summary: object = None
    checks: tuple[Check, ...] | None = None
    warnings: tuple[str, ...] | None = None
    source_warnings: tuple[str, ...] | None = None
    cell_warnings: tuple[str, ...] | None = None
    suspect_ids: int | None = None
    suspect_cells: int | None = None
    time_column: str | None = None
    on_changed: str | None = None
    retain_for: int | None = None
    uri: str | None = None
    records: int | None = None
    max_contribution: int | None = None
    exempt_owners: int | None = None
    records_without_protected_owner: int | None = None
    options: RecordedOptions | None = None
    capacities_sha256: str | None = None
    mode: str | None = None
    engine: str | None = None
    window: Span | None = None
    dataset: str | None = None
    version: int | None = None
    latest_version: int | None = None
    history: tuple[VersionRow, ...] | None = None
    closed_versions: tuple[int, ...] | None = None
    receipt: Receipt | None = None
    withdrawal: Withdrawal | None = None
    busiest_owners: tuple[BusiestOwners, ...] | None = None

    @classmethod
    def of(cls, *results: Struct | None) -> Findings:
        """Merge the results of some steps. What a later result knows overrides the earlier ones."""
        known = [item for result in results if result is not None for item in shared_fields(result, cls).items()]
        found = cls(**{name: value for name, value in known if value is not None})
        if found.warnings is None and found.selection:  # there was no check to pass them on
            on_owners = map(str, [*found.misreadings, *found.selection.suspects])
            return replace(found, warnings=(*on_owners, *(found.source_warnings or ())))
        if found.cell_warnings:  # which the published result does not pass on
            return replace(found, warnings=tuple(dict.fromkeys((*found.cell_warnings, *(found.warnings or ())))))
        return found

    @property
    def selection(self) -> Summary | None:
        """The summary of bounding, if the records were bounded here."""
        if self.withdrawal:  # its version repeats the summary of an earlier run
            return None
        summary = Summary.read(self.summary) if isinstance(self.summary, dict) else self.summary
        return summary if isinstance(summary, Summary) else None

    @property
    def misreadings(self) -> list[ReadingWarning]:
        """The signs that the separator or the pattern is a mistake."""
        return warn_of_reading(self.selection, self.options or {})

    @property
    def warning_kinds(self) -> set[WarningKind]:
        """The kinds of its warnings on owners."""
        kinds = {warning.kind for warning in self.misreadings}
        if self.suspect_ids or self.suspect_cells or (self.selection and self.selection.suspects):
            kinds.add("suspect_ids")
        return kinds

    @property
    def exemptions(self) -> str | None:
        """A sentence on the exempt owners, if there are any: as the check counted them, or else as bounding did."""
        counted = self if self.checks else self.selection
        if counted is None or not counted.exempt_owners:
            return None
        return describe_exemptions(counted.exempt_owners, counted.records_without_protected_owner or 0)

    @property
    def failed_checks(self) -> list[Check]:
        """The checks that ran and did not pass."""
        return [check for check in self.checks or () if not check.passed]
