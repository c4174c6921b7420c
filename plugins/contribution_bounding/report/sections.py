"""From what the tasks of a run reported to one section for each chain of tasks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import get_args

from msgspec import Struct
from msgspec.structs import replace

from contribution_bounding.core.documents import Check, Span, shared_fields
from contribution_bounding.options import RecordedOptions
from contribution_bounding.results.commands import Receipt
from contribution_bounding.results.reports import Report, Step, Training
from contribution_bounding.results.steps import VersionRow, advise_on
from contribution_bounding.results.summary import Summary
from contribution_bounding.wording import describe_exemptions

ADVICE = {
    "refused": "This is not retried. Do what the message says, and then clear the run.",
    "failed": "This may pass, and the task's retries apply. Once they are used up, clear the task to try again.",
    "died": "It may have been killed or run out of memory. Read its log, then clear it: a run never publishes twice.",
}


class Findings(Struct, frozen=True, kw_only=True):
    """What the results of one chain of steps say. Fields are named as in the results that they come from."""

    summary: object = None
    checks: tuple[Check, ...] | None = None
    warnings: tuple[str, ...] | None = None
    source_warnings: tuple[str, ...] | None = None
    cell_warnings: tuple[str, ...] | None = None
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
    receipt: Receipt | None = None

    @classmethod
    def of(cls, *results: Struct | None) -> Findings:
        """Merge the results of some steps. What a later result knows overrides the earlier ones."""
        known = [item for result in results if result is not None for item in shared_fields(result, cls).items()]
        found = cls(**{name: value for name, value in known if value is not None})
        if found.warnings is None and found.selection:  # there was no check to pass them on
            return replace(found, warnings=(*map(str, found.selection.suspects), *(found.source_warnings or ())))
        if found.cell_warnings:  # which the published result does not pass on
            return replace(found, warnings=tuple(dict.fromkeys((*found.cell_warnings, *(found.warnings or ())))))
        return found

    @property
    def selection(self) -> Summary | None:
        """The summary of bounding, if the records were bounded here."""
        summary = Summary.read(self.summary) if isinstance(self.summary, dict) else self.summary
        return summary if isinstance(summary, Summary) else None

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


@dataclass(frozen=True)
class Verdict:
    """The outcome at the head of a section, with what to do about it."""

    tone: str  # good, warn, bad or plain
    headline: str
    message: str | None = None
    advice: str | None = None


@dataclass(frozen=True)
class Section:
    """The part of the page about one chain of tasks."""

    title: str
    findings: Findings
    stopped: Report | None = None  # the first task that is not done
    last_step: str | None = None
    training: Training | None = None

    @property
    def is_pending(self) -> bool:
        """Whether the first task that is not done has yet to finish."""
        return self.stopped is not None and self.stopped.outcome == "pending"

    @property
    def verdict(self) -> Verdict:
        """The outcome to show for this chain. A failed check comes before any other."""
        found, stopped = self.findings, self.stopped
        if found.failed_checks:
            return self._judge_failed_checks()
        if stopped is None or (self.is_pending and found.version):
            return self._judge_finished()
        if self.is_pending:
            return Verdict("plain", f"In progress: {stopped.task_id} is pending", advice="This page refreshes itself.")
        if stopped.outcome == "skipped":
            headline = "Nothing to train on" if stopped.step == "train" else "Nothing to publish"
            return Verdict("plain", headline, stopped.message)
        fate = "stopped without a report" if stopped.outcome == "died" else "failed"
        return Verdict("bad", f"The task {stopped.task_id} {fate}", stopped.message, ADVICE[stopped.outcome])

    def _judge_failed_checks(self) -> Verdict:
        first, *others = self.findings.failed_checks
        also = f"These failed too: {'; '.join(map(str, others))}. " if others else ""
        cause = advise_on(first)
        if self.findings.version:
            return Verdict("bad", f"Failed check: {first}", also or None, "Do not train on this version.")
        advice = f"{cause} Once that is mended, clear the run or trigger a new one." if self.last_step else cause
        return Verdict("bad", f"Failed check: {first}", f"{also}Nothing was published.", advice)

    def _judge_finished(self) -> Verdict:
        found, trained = self.findings, self.training
        if trained:
            return Verdict(
                "warn" if trained.warnings else "good",
                f"Trained on version {trained.version} at user-level epsilon {trained.epsilon:.3g}",
                " ".join(trained.warnings),
            )
        if not found.checks:
            return Verdict(
                "warn" if found.warnings else "plain",
                "Bounded, and not checked here" if found.selection else "Extracted",
            )
        is_in_doubt = any(warning.startswith("User ids") for warning in found.warnings or ())
        nobody = "nobody but the exempt owners" if found.exempt_owners else "nobody"
        safe = "the checks passed, but some user ids are suspect" if is_in_doubt else f"{nobody} is over their capacity"
        headline = f"Version {found.version} is published, and {safe}" if found.version else safe.capitalize()
        if found.version == 1 and self.last_step == "publish":
            headline = f"This run started a new dataset. {headline}"
        return Verdict("warn" if found.warnings else "good", headline)


def group_into_sections(reports: Sequence[Report]) -> list[Section]:
    """Return one section for each chain of tasks, failures first.

    A task joins its task group, or else the task whose output it read.
    """
    chains: list[list[Report]] = []
    for report in sorted(reports, key=lambda item: (get_args(Step).index(item.step), item.task_id, item.map_index)):
        before = next((chain for chain in chains if _continues(chain[-1], report)), None)
        if before is None:
            chains.append(before := [])
        before.append(report)
    return sorted(map(_build_section, chains), key=lambda section: (section.verdict.tone != "bad", section.title))


def _build_section(reports: Sequence[Report]) -> Section:
    last = reports[-1]
    name = (last.chain or "").rpartition(".")[0] or last.task_id
    return Section(
        name if last.map_index < 0 else f"{name} [{last.map_index}]",
        Findings.of(*(report.result for report in reports)),
        next((report for report in reports if report.outcome != "done"), None),
        last.step,
        last.training,
    )


def _continues(earlier: Report, later: Report) -> bool:
    if earlier.chain or later.chain:
        return (earlier.chain, earlier.map_index) == (later.chain, later.map_index)
    return (
        earlier.step != later.step
        and later.source is not None
        and earlier.result is not None
        and earlier.result.uri == later.source
    )
