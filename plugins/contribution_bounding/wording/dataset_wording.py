"""A dataset's versions and rules, and the answers to requests about it, as lines for a terminal or a task log."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import groupby

from contribution_bounding.core.coverage import INCOMPLETE_OWNERS
from contribution_bounding.options.parsing import describe_age
from contribution_bounding.results.commands import (
    ListedVersion,
    Overview,
    Pruning,
    Receipt,
    Spending,
    TrainingRun,
    UserRecords,
    Withdrawal,
)
from contribution_bounding.wording.run_wording import count, table, warning_lines


def version_lines(rows: Sequence[ListedVersion]) -> list[str]:
    """Lay out a dataset's versions as a table with a row for each."""
    header = ["version", "mode", "data up to (UTC)", "records", "withdrawn", "max per user"]
    body = [
        [
            _label_version(row),
            row.mode,
            row.data_time[:19].replace("T", " "),
            *(f"{number:,}" for number in (row.records, row.records_withdrawn)),
            f"{row.max_contribution:,}"
            + (f" (now {row.true_max_contribution:,})" if row.true_max_contribution > row.max_contribution else ""),
        ]
        for row in rows
    ]
    places = ["files", *("-" if row.pruned else row.uri for row in rows)]
    lines = [f"{line}  {place}" for line, place in zip(table([header, *body]), places, strict=True)]
    overview = next(row.overview for row in rows if row.overview)
    return [*lines, "", *closed_lines(rows), *overview_lines(overview)]


def closed_lines(rows: Sequence[ListedVersion]) -> list[str]:
    """Say why versions are closed, on one line for all that share a reason."""
    versions_by_reason: dict[str, list[int]] = {}
    for row in rows:
        if row.closed_because:
            versions_by_reason.setdefault(row.closed_because, []).append(row.version)
    return [f"Closed: {name_versions(versions)}. {reason}" for reason, versions in versions_by_reason.items()]


def name_versions(numbers: Sequence[int]) -> str:
    """Name ascending versions, such as "version 2" or "versions 1-3, 7"."""
    return f"version{'' if len(numbers) == 1 else 's'} {_spans(tuple(numbers))}" if numbers else "no version"


def overview_lines(overview: Overview) -> list[str]:
    """Describe a dataset's rules, what is left to delete, and its budget."""
    lines, rules = [], overview.rules
    if rules is not None:
        lines.append(
            f"Rules in force: users opted out by their capacity {rules.users_opted_out:,}, users withdrawn "
            f"{rules.users_withdrawn:,}, records withdrawn {rules.records_withdrawn:,}, aliases {rules.aliases:,}, "
            f"personal limits {rules.limits:,}, exempt owners {overview.exempt_owners:,}."
        )
    if rules is not None and rules.retain_for:
        lines.append(f"Records are retained for: {describe_age(rules.retain_for)}.")
    if overview.left_to_delete:
        lines.append(f"Left to delete, with `prune --withdrawn`: {name_versions(overview.left_to_delete)}.")
    elif not overview.is_lagging:
        lines.append("Left to delete: nothing.")
    if overview.is_lagging:
        lines.append("What else is left to delete is unknown, until it has applied its registry's rules.")
    return lines + (spending_lines(overview.spending) if overview.spending else []) + warning_lines(overview.warnings)


def spending_lines(spending: Spending) -> list[str]:
    """Describe a budget, and how much of it is spent."""
    lines = [f"Each person has one budget for all members of {spending.registry}."] if spending.registry else []
    if spending.max_epsilon:
        lines.append(f"No trainer can pass max_epsilon: {spending.max_epsilon}.")
    if not spending.training_runs + spending.other_runs:
        return [*lines, "Budget spent: nothing."]
    at_least = "at least " if spending.runs_understated else ""
    of_total = "" if spending.total_epsilon is None else f" of {spending.total_epsilon:g}"
    lines.append(
        f"{'Most that one person has spent' if spending.registry else 'Budget spent'}: {at_least}epsilon "
        f"{spending.composed_epsilon:g}{of_total}, at delta {spending.delta:g}. "
        f"Training runs: {spending.training_runs:,}."
        + (f" Scores and other mechanisms: {spending.other_runs:,}." if spending.other_runs else "")
    )
    if spending.registry and spending.total_epsilon is not None and spending.composed_epsilon > spending.total_epsilon:
        lines.append(
            "A late alias or owner, a lower budget, or runs from before a dataset joined have put some people past the "
            "budget. `bounded-training spent` counts them."
        )
    lines += [f"Not covered: {sentence}" for sentence in spending.not_covered]
    if spending.runs_understated:
        lines.append(
            f"Aliases or late owners have since raised the b of these runs: {_spans(spending.runs_understated)}. "
            "`bounded-training spent` gives the true epsilon."
        )
    return lines


def _label_version(row: ListedVersion) -> str:
    label = f"{row.version} (latest)" if row.latest else str(row.version)
    if row.pruned:
        return f"{label} (pruned)"
    return label if row.opens else f"{label} (closed)"


def lookup_lines(answers: Sequence[UserRecords]) -> list[str]:
    """List the records of each user who was looked up, with the versions and training runs that hold them."""
    lines = []
    for answer in answers:
        opted_out = ", who has opted out" if answer.opted_out else ""
        lines.append(f"The user in row {answer.row}{opted_out}: {count(len(answer.records), 'record')} ever published.")
        lines += record_lines(answer)
    return lines


def record_lines(answer: UserRecords) -> Iterator[str]:
    """List one user's records in one dataset, as indented lines."""
    for held in answer.records:
        yield f"  {held.record_id!r}: versions {_spans(held.versions)}; training runs {_spans(held.training_runs)}"
    if answer.versions_unknown:
        yield f"  Their owners are not stored, so these versions may hold more: {_spans(answer.versions_unknown)}"
    if answer.versions_incomplete:
        yield f"  {_describe_incomplete(answer.versions_incomplete)}"
    if answer.versions_stored:
        yield f"  Still stored: {name_versions(answer.versions_stored)}."
    elif answer.records:
        yield "  All those versions are deleted, so no version holds these records now."


def _describe_incomplete(versions: Sequence[int]) -> str:
    return (
        f"Owners may be incomplete in {name_versions(versions)}, which may hold more of their records. "
        f"{INCOMPLETE_OWNERS} In append mode, one run that reads them all from the source settles this."
    )


@lru_cache  # a lookup may list 100,000s of records, most of them in the same versions
def _spans(numbers: tuple[int, ...]) -> str:
    """Format ascending numbers as ranges, such as "1-3, 7", or as "none"."""
    runs = ([number for _, number in run] for _, run in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0]))
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs) or "none"


def pruning_lines(pruning: Pruning) -> list[str]:
    """List what pruning deleted or would delete, and what it left alone."""
    verb = "Deleted" if pruning.deleted else "Would delete"
    lines = [f"{verb} the records of version {version}." for version in pruning.versions]
    lines += [f"{verb} the leftover {path}." for path in pruning.leftovers]
    recent = [f"Left alone, as a run may still be writing it: {path}." for path in pruning.maybe_in_progress]
    if not lines:
        return [*recent, "Nothing is to be deleted."]
    return lines + recent if pruning.deleted else [*lines, *recent, "Add --yes to do so."]


def readmission_lines(number: int, is_appended: bool) -> list[str]:
    """Say how many opt-outs were lifted, and what can and cannot return."""
    outlook = "Later snapshots can hold their records again."
    if is_appended:
        outlook = (
            "Later runs can take those of their records that were never published. A record that was withdrawn from a "
            "version does not return under its id, and still counts against its owners."
        )
    return [f"Opt-outs lifted: {number:,}. What was spent stays spent.", *([outlook] if number else [])]


def withdrawal_warnings(done: Withdrawal) -> tuple[str, ...]:
    """Return what is doubtful about a withdrawal."""
    warnings = []
    if done.unmatched:
        files = {"users": done.unmatched_user_rows, "records": done.unmatched_record_rows}
        places = [
            f"row{'s' if len(rows) > 1 else ''} {_spans(rows)} of the {name}" for name, rows in files.items() if rows
        ]
        more = ", and others" if done.unmatched > sum(map(len, files.values())) else ""
        warnings.append(
            f"{count(done.unmatched, 'id')} matched no published record: {' and '.join(places)}{more}, counted below "
            "the header. Check the spelling, and that this is the right dataset. Each is recorded as an opt-out all "
            "the same."
        )
    if done.not_in_registry:
        warnings.append(
            "The other members of the registry may still hold them. To take them out of all, withdraw them from "
            f"{done.not_in_registry}."
        )
    warnings += [f"A member is not finished, and may still hold them. {item}" for item in done.members_unfinished]
    if done.receipt and not done.registry:
        warnings += _warn_of_remains(done.receipt)
    for item in done.receipt.members if done.receipt else ():
        warnings += [f"{item.dataset}: {text}" for text in _warn_of_remains(item)]
    if done.receipt and not done.receipt.staging_found:
        warnings.append(
            "There is no staging folder here, so none was searched. If the runs keep theirs elsewhere, repeat the "
            "erasure with staging (--staging)."
        )
    return tuple(warnings)


def _warn_of_remains(receipt: Receipt) -> Iterator[str]:
    if receipt.versions_left:
        yield f"They may still be in {name_versions(receipt.versions_left)}. Repeat the erasure."
    if receipt.versions_incomplete:
        yield _describe_incomplete(receipt.versions_incomplete)
    if receipt.records_in_doubt or receipt.records_mentioning:
        yield (
            f"Records of other owners that remain, and name them: {receipt.records_in_doubt:,} in what may be an "
            f"owner's id, and {receipt.records_mentioning:,} within a text. They were found in "
            f"{name_versions(receipt.versions_with_hits)}. To take those out too, withdraw them by their record ids."
        )
    if receipt.folders_left:
        yield (
            f"Folders that a run may still be using, and that may hold them: {receipt.folders_left:,}. "
            "Repeat the erasure once no run is under way, or in a day."
        )


def receipt_lines(receipt: Receipt) -> list[str]:
    """Say what an erasure has removed, and what remains."""
    is_of_registry = receipt.is_of_registry
    lines = [
        f"Receipt of erasure, {receipt.erased_at[:19].replace('T', ' ')} UTC. Records: {receipt.records:,}.",
        *([f"{'Registry' if is_of_registry else 'Dataset'}: {receipt.dataset}"] if receipt.dataset else []),
        *([f"Reference: {receipt.reference}"] if receipt.reference else []),
        *([] if is_of_registry else _deletion_lines(receipt)),
    ]
    for member in receipt.members:
        lines += [f"Member {member.dataset}. Records: {member.records:,}.", *indent(_deletion_lines(member))]
    listed = {run.run for member in receipt.members for run in member.training_runs}
    if is_of_registry and (others := tuple(run.run for run in receipt.training_runs if run.run not in listed)):
        lines.append(f"Runs on them in members that are gone or unfinished, whose models may remain: {_spans(others)}.")
    return [
        *lines,
        *(f"NOT ERASED from {problem}" for problem in receipt.members_unfinished),
        "This covers the owners that the dataset has recorded, and not one whom only your source names since. The "
        "ledger keeps the ids, but no contents, so that the opt-out holds."
        + (" The registry keeps what each person has spent, under a pseudonym." if is_of_registry else ""),
    ]


def indent(lines: Iterable[str]) -> list[str]:
    """Set lines below a heading."""
    return [f"  {line}" for line in lines]


def _deletion_lines(receipt: Receipt) -> list[str]:
    before = receipt.versions_deleted_before
    deleted_now = [version for version in receipt.versions_deleted if version not in before]
    return [
        f"Deleted, for having held them: {name_versions(deleted_now)}.",
        *([f"Held them too, and had been deleted before: {name_versions(before)}."] if before else []),
        f"Leftovers and stale staging folders that were deleted: {receipt.folders_deleted:,}.",
        f"Runs on versions that held them: {len(receipt.training_runs) or 'none'}.",
        *indent(map(_describe_run, receipt.training_runs)),
        *(f"Not covered by those epsilons: {sentence}" for sentence in receipt.not_covered),
    ]


def _describe_run(run: TrainingRun) -> str:
    name = "" if run.name is None else f' "{run.name}"'
    kind = "training" if run.kind == "training" else f"a {run.kind}"
    epsilon = f"epsilon {'more than ' if run.is_understated else ''}{run.epsilon:.3g}"
    sentences = [f"Run {run.run}{name}: {kind} on version {run.version}, {epsilon}."]
    if run.people_exempt:
        sentences.append(f"People of this request who were exempt, and had no guarantee: {run.people_exempt:,}.")
    if run.kind != "training":
        sentences.append("Its result remains.")
    elif run.has_model is None:
        sentences.append("Its trainer kept no record of models, so one may remain.")
    elif run.has_model:
        sentences.append(f"Its model remains, at {run.model or 'the place that its caller chose'}.")
    else:
        sentences.append("It has recorded no model: it has failed, was stopped, or is still going.")
    if run.checkpoint:
        sentences.append(f"Its checkpoint holds weights, and may remain at {run.checkpoint}.")
    return " ".join(sentences)


def describe_opt_outs(done: Withdrawal) -> str:
    """Say how many people and record ids a withdrawal has newly opted out."""
    named = [count(number, noun) for number, noun in ((done.users, "user"), (done.records, "record id")) if number]
    return f"Newly opted out: {' and '.join(named)}." if named else "All of these had been opted out before."


def describe_closed(done: Withdrawal) -> str:
    """Say which versions a withdrawal has closed and which of them are still stored, apart from all others."""
    own = done.versions_holding
    stored = [version for version in done.left_to_delete if version in own]
    text = f"Closed for training, as they held them: {name_versions(own)}. Left to delete: {name_versions(stored)}."
    text = text if own else "No version held them."
    if others := [version for version in done.left_to_delete if version not in own]:
        text += f" Closed for other reasons, and still stored: {name_versions(others)}."
    return text


def withdrawal_lines(done: Withdrawal) -> list[str]:
    """Say what a withdrawal has recorded, published and closed."""
    reference = [f"Reference: {done.reference}"] if done.reference and not done.receipt else []
    lines = [*reference, describe_opt_outs(done), *warning_lines(withdrawal_warnings(done))]
    lines += effect_lines(done)
    return lines + receipt_lines(done.receipt) if done.receipt else lines


def effect_lines(done: Withdrawal) -> list[str]:
    """Say which versions a withdrawal has published and closed: in its dataset, or in each member of its registry."""
    if done.registry:
        return [f"{member.dataset}: {' '.join(effect_lines(member))}" for member in done.members]
    taken_out = count(done.records_withdrawn, "record")
    published = [] if done.version is None else [f"Published version {done.version}, with {taken_out} taken out."]
    return [*published, describe_closed(done)]
