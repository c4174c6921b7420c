"""The one sentence that opens a report, and what to do next."""

from __future__ import annotations

from dataclasses import dataclass

from contribution_bounding.report.findings import Findings
from contribution_bounding.results.advice import advise_on
from contribution_bounding.results.commands import Withdrawal
from contribution_bounding.results.reports import Report, Training
from contribution_bounding.wording import dataset_wording, run_wording

ADVICE = {
    "refused": "This is not retried. Do what the message says. If you mend the data or the DAG, clear the run. If you "
    "change a value of the trigger form, trigger a new run.",
    "failed": "This may pass, and the task's retries apply. Once they are used up, clear the task to try again.",
    "died": "It may have been killed or run out of memory. Read its log, then clear it: a run never publishes twice.",
}


@dataclass(frozen=True)
class Verdict:
    """The outcome at the head of a section, with what to do about it."""

    tone: str  # good, warn, bad or plain
    headline: str
    message: str | None = None
    advice: str | None = None


def judge_failed_checks(found: Findings, stopped: Report | None) -> Verdict:
    """Name the first check that failed. `stopped` is the checking task, in Airflow."""
    first, *others = found.failed_checks
    also = f"These failed too: {'; '.join(map(str, others))}. " if others else ""
    if found.version:
        return Verdict("bad", f"Failed check: {first}", also or None, "Do not train on this version.")
    # A warning on how the owners were read explains more than the check's own advice.
    advice = [] if found.misreadings else [advise_on(first)]
    if stopped:
        advice += run_wording.advise_on_form(stopped.form_fields) or [
            "Once that is mended, clear the run or trigger a new one."
        ]
    return Verdict("bad", f"Failed check: {first}", f"{also}Nothing was published.", " ".join(advice) or None)


def judge_stopped_by_hand() -> Verdict:
    """Describe a chain whose running task was failed and whose later ones were skipped, as marking a run does."""
    return Verdict(
        "bad",
        "This run was stopped, and nothing was published",
        "Somebody marked it as failed, or it timed out. Airflow may show it as a success all the same.",
        "Clear the run, or trigger a new one.",
    )


def judge_unfinished(stopped: Report, found: Findings) -> Verdict:
    """Describe the first task of a chain that is not done."""
    if stopped.outcome == "pending":
        is_checked = stopped.step == "publish" and found.checks
        state = (
            f"The checks passed, and {stopped.task_id} is pending"
            if is_checked
            else f"In progress: {stopped.task_id} is pending"
        )
        return Verdict("plain", state, advice="This page refreshes itself.")
    if stopped.outcome == "bypassed":
        return Verdict(
            "warn",
            f"Not published: Airflow did not run {stopped.task_id}",
            "An approval was rejected, another task skipped or failed before it, or the run was stopped.",
            "This attempt has added no version. To publish after all, trigger a new run.",
        )
    if stopped.outcome == "skipped" and stopped.step == "train":
        return Verdict("plain", "Nothing was trained, and nothing was spent", stopped.message)
    if stopped.outcome == "skipped":
        return Verdict(
            "plain",
            "Nothing to publish",
            stopped.message,
            "If you expected new records, look at the run's window and the capacities.",
        )
    fate = "stopped without a report" if stopped.outcome == "died" else "failed"
    advice = None if stopped.form_fields else ADVICE[stopped.outcome]  # the message has advice on the form
    return Verdict("bad", f"The task {stopped.task_id} {fate}", stopped.message, advice)


def judge_training(trained: Training) -> Verdict:
    """Describe a finished training run."""
    return Verdict(
        "warn" if trained.warnings else "good",
        f"Trained on version {trained.version} at user-level epsilon {trained.epsilon:.3g}",
        " ".join(trained.warnings),
        "Read the privacy statement before you release the model, and keep the two together.",
    )


def judge_withdrawal(done: Withdrawal, found: Findings) -> Verdict:
    """Describe what a withdrawal has taken out, closed and left to delete."""
    if done.registry and done.matched:
        records = run_wording.count(done.records_withdrawn, "record")
        headline = f"Withdrawn from every member of the registry: {records} taken out"
    elif done.version is not None:
        records = run_wording.count(done.records_withdrawn, "record")
        headline = f"Withdrawn: version {done.version} is published, without {records}"
    elif done.unmatched and not done.matched:
        headline = "Nothing matched, so nothing was withdrawn"
    else:
        headline = f"The opt-out is recorded, and version {found.version} holds none of those records"
    advice = None
    if any(set(item.left_to_delete) & set(item.versions_holding) for item in (done, *done.members)):
        advice = (
            "To delete those, withdraw again with Delete on, or run `contribution-bounding prune --withdrawn --yes`."
        )
    elif not found.warnings:
        advice = "No stored version holds them. Models that were trained on earlier versions remain."
    effects = dataset_wording.effect_lines(done) if done.registry else [dataset_wording.describe_closed(done)]
    message = " ".join([dataset_wording.describe_opt_outs(done), *effects])
    return Verdict("warn" if found.warnings else "good", headline, message, advice)


def judge_bounding(found: Findings, has_published: bool) -> Verdict:
    """Describe records that were extracted, bounded, checked or published, as far as the chain goes."""
    warnings = found.warnings or ()
    tone = "warn" if warnings else "good" if found.checks else "plain"
    if "bad_separator" in found.warning_kinds:
        state = "the owner separator looks wrong"
    elif not found.checks:
        return Verdict(tone, "Bounded, and not checked here" if found.selection else "Extracted")
    elif "suspect_ids" in found.warning_kinds:
        state = "the checks passed, but some user ids are suspect"
    else:
        state = f"{'nobody but the exempt owners' if found.exempt_owners else 'nobody'} is over their capacity"
    if not found.version:
        return Verdict(tone, state.capitalize())
    start = "This run started a new dataset. " if found.version == 1 and has_published else ""
    headline = f"{start}Version {found.version} is published, and {state}"
    if found.version in (found.closed_versions or ()):
        return Verdict(
            "warn",
            f"Version {found.version} was published, but is closed for training",
            advice="Train on the latest version.",
        )
    return Verdict(
        tone,
        headline,
        advice="Settle the warnings before you train on it." if warnings else "It is ready for training.",
    )
