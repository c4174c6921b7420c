"""From what the tasks of a run reported to one section for each chain of tasks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

STEPS = ("extract", "bound", "check", "publish")
Report = dict[str, Any]  # task_id, map_index, step, chain, source, outcome, message, result

ADVICE = {
    "checks": "Look at the failed checks below. Mend the data or the options, then trigger a new run.",
    "refused": "Retrying will not help until the cause is mended. Then clear the task, or trigger a new run.",
    "failed": "This may pass, and the task's retries apply. Once they are used up, clear the task to try again.",
    "died": "It may have been killed or run out of memory. Read its log, then clear it: a run never publishes twice.",
}


@dataclass
class Section:
    reports: list[Report] = field(default_factory=list)

    @property
    def title(self) -> str:
        last = self.reports[-1]
        name = (last["chain"].rpartition(".")[0] if last["chain"] else "") or last["task_id"]
        return str(name) if last["map_index"] < 0 else f"{name} [{last['map_index']}]"

    @property
    def result(self) -> dict[str, Any]:
        """What is known, with later steps overriding earlier ones."""
        return {key: value for report in self.reports for key, value in (report["result"] or {}).items()}

    @property
    def failed_checks(self) -> list[dict[str, Any]]:
        return [check for check in self.result.get("checks", []) if not check["passed"]]

    @property
    def verdict(self) -> dict[str, Any]:
        """`tone` (good, bad or plain), `headline`, and perhaps `message` and `advice`."""
        result = self.result
        stopped = next((report for report in self.reports if report["outcome"] != "done"), None)
        if self.failed_checks:
            headline = "A check failed" + ("" if "version" in result else ", so nothing was published")
            return {"tone": "bad", "headline": headline, "advice": ADVICE["checks"]}
        if stopped is None or (stopped["outcome"] == "pending" and "version" in result):
            if "published_at" in result:
                return {
                    "tone": "good",
                    "headline": f"Version {result['version']} is published, and nobody is over their capacity",
                }
            if "checks" in result:
                return {"tone": "good", "headline": "Nobody is over their capacity"}
            bounded = "records_kept" in result.get("summary", {})
            return {"tone": "plain", "headline": "Bounded, and not checked here" if bounded else "Extracted"}
        if stopped["outcome"] == "pending":
            return {"tone": "plain", "headline": f"Waiting for {stopped['task_id']}", "advice": "Reload to see more."}
        if stopped["outcome"] == "skipped":
            return {"tone": "plain", "headline": "Nothing to publish", "message": stopped["message"]}
        headline = (
            f"The task {stopped['task_id']} {'stopped without a report' if stopped['outcome'] == 'died' else 'failed'}"
        )
        return {
            "tone": "bad",
            "headline": headline,
            "message": stopped["message"],
            "advice": ADVICE[stopped["outcome"]],
        }


def group_into_sections(reports: Sequence[Report]) -> list[Section]:
    """A task joins its task group, or else the task whose output it read."""
    sections: list[Section] = []
    for report in sorted(reports, key=lambda item: (STEPS.index(item["step"]), item["task_id"], item["map_index"])):
        before = next((section for section in sections if _continues(section.reports[-1], report)), None)
        if before is None:
            sections.append(before := Section())
        before.reports.append(report)
    return sorted(sections, key=lambda section: (section.verdict["tone"] != "bad", section.title))


def _continues(earlier: Report, later: Report) -> bool:
    if earlier["chain"] or later["chain"]:
        return (earlier["chain"], earlier["map_index"]) == (later["chain"], later["map_index"])
    output = (earlier["result"] or {}).get("uri")
    return earlier["step"] != later["step"] and output is not None and output == later["source"]
