"""From what the tasks of a run reported to one section for each chain of tasks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import get_args

from msgspec.structs import replace

from contribution_bounding.report import verdicts
from contribution_bounding.report.findings import Findings
from contribution_bounding.results.reports import Report, Step, Training


@dataclass(frozen=True)
class Section:
    """The part of the page about one chain of tasks."""

    title: str
    findings: Findings
    stopped: Report | None = None  # the first task that is not done
    last_step: str | None = None
    training: Training | None = None
    was_stopped_by_hand: bool = False

    @property
    def is_pending(self) -> bool:
        """Whether the first task that is not done has yet to finish."""
        return self.stopped is not None and self.stopped.outcome == "pending"

    @property
    def verdict(self) -> verdicts.Verdict:
        """The outcome to show for this chain. A failed check comes before any other."""
        found, stopped = self.findings, self.stopped
        if found.failed_checks:
            return verdicts.judge_failed_checks(found, stopped)
        if self.was_stopped_by_hand:
            return verdicts.judge_stopped_by_hand()
        if stopped is not None and not (found.version and stopped.outcome in ("pending", "bypassed")):
            return verdicts.judge_unfinished(stopped, found)
        if self.training:
            return verdicts.judge_training(self.training)
        if found.withdrawal:
            return verdicts.judge_withdrawal(found.withdrawal, found)
        return verdicts.judge_bounding(found, has_published=self.last_step == "publish")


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
    findings = Findings.of(*(report.result for report in reports))
    if of_tasks := [warning for report in reports for warning in report.warnings]:
        findings = replace(findings, warnings=(*of_tasks, *(findings.warnings or ())))
    stopped = next((report for report in reports if report.outcome != "done"), None)
    # After a task that fails by itself, Airflow marks the later ones as upstream_failed, and not as skipped.
    has_failed = any(report.state == "failed" for report in reports)
    title = name if last.map_index < 0 else f"{name} [{last.map_index}]"
    return Section(title, findings, stopped, last.step, last.training, has_failed and last.state == "skipped")


def _continues(earlier: Report, later: Report) -> bool:
    if earlier.chain or later.chain:
        return (earlier.chain, earlier.map_index) == (later.chain, later.map_index)
    if later.outcome in ("pending", "bypassed"):  # it has not said what it reads
        is_next = earlier.step in ("extract", "bound", "check") and later.step in ("bound", "check", "publish")
        return is_next and earlier.step != later.step and earlier.map_index == later.map_index
    return (
        earlier.step != later.step
        and later.source is not None
        and earlier.result is not None
        and earlier.result.uri == later.source
    )
