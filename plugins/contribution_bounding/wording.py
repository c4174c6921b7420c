"""Results as lines for a terminal or a task log."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import groupby

from contribution_bounding.core.documents import Check
from contribution_bounding.options.parsing import describe_age
from contribution_bounding.results.commands import (
    Inspection,
    ListedVersion,
    Overview,
    Pruning,
    Receipt,
    Sweep,
    UserRecords,
    Withdrawal,
)
from contribution_bounding.results.steps import Checked, Figures
from contribution_bounding.results.summary import TOPS, Bucket, BusiestOwners, Summary

STARTS_DATASET = "This run starts a new dataset, with no earlier opt-out and a fresh privacy budget."
CHOICE_IS_FREE = "This reads only who owns which record, which the guarantee treats as public. So it spends no budget."
UPKEEP_NOTES = {
    "records_updated": "Earlier records that took their contents from this extract: {:,}.",
    "records_gaining_owners": "Earlier records that gained an owner: {:,}.",
    "records_removed": "Earlier records that the source no longer has, and that were removed: {:,}.",
    "records_expired": "Earlier records that expired: {:,}.",
}


def percent(share: float | None) -> str:
    """Format a share as a percentage, rounded down so that 100% means all. None becomes a dash."""
    return "-" if share is None else f"{math.floor(share * 1000 + 1e-9) / 10:.1f}%"


def count(number: int, noun: str) -> str:
    """Put a number before its noun, such as "1 record" or "1,200 records"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def amount(weight: float) -> str:
    """Format a weight with thousands separators, and a float to nine significant digits."""
    return f"{weight:,}" if isinstance(weight, int) else f"{weight:,.9g}"


def bucket(row: Bucket) -> str:
    """Label a histogram's bucket with its range, such as "5-8", or with its only value."""
    return f"{row.low:,}" if row.low == row.high else f"{row.low:,}-{row.high:,}"


def describe_optimality(summary: Summary) -> str | None:
    """Say how the selection compares with the best possible one, or return None where that is not known."""
    if not summary.records_in:
        return None
    if summary.weight_kept is not None and summary.weight_bound is not None:
        weight = f"of total weight {amount(summary.weight_kept)}"
        if summary.proven_optimal:
            return f"{weight}, proven the heaviest"
        share = percent(summary.weight_kept / summary.weight_bound)
        return f"{weight}, at least {share} of the heaviest possible (upper bound {amount(summary.weight_bound)})"
    if summary.upper_bound is None:
        return None
    if summary.proven_optimal:
        return "proven optimal"
    share = percent(summary.records_kept / summary.upper_bound)
    return f"at least {share} of the best possible (upper bound {summary.upper_bound:,})"


def summary_lines(summary: Summary) -> list[str]:
    """Describe a bounding run: what it kept, and how that affected the users."""
    verb = "Added" if summary.records_carried_over is not None else "Kept"
    kept = f"{verb} {summary.records_kept:,} of {summary.records_in:,} records ({percent(summary.share_kept)})"
    shares = ", ".join(f"{bucket(row)}: {percent(row.share_kept)}" for row in summary.by_owner_count)
    return [
        ", ".join(filter(None, [kept, describe_optimality(summary)])) + ".",
        f"Most records of one user: {summary.max_contribution:,}, from {summary.max_contribution_before:,}."
        if summary.records_carried_over is None
        else f"Most records of one user: {summary.max_contribution:,} in the version, and "
        f"{summary.max_contribution_before:,} in this run's extract.",
        *([f"Share kept by number of owners: {shares}."] if shares else []),
        *user_lines(summary),
    ]


def user_lines(summary: Summary) -> list[str]:
    """Describe a run's users and rounds, any counts that call for attention, and the records of earlier versions."""
    limited = summary.stop_reason == "max_rounds"
    is_appended = summary.records_carried_over is not None
    users, nothing = (
        ("Users in this run's extract", "with no new record") if is_appended else ("Users", "left with nothing")
    )
    lines = [
        f"{users}: {summary.users:,}, of whom {summary.users_full:,} full, "
        f"{summary.users_with_nothing:,} {nothing} and {summary.users_opted_out:,} opted out.",
        f"Rounds: {summary.rounds:,}; then {'the limit was reached' if limited else 'no record was left eligible'}.",
    ]
    notes = {
        "deadlock_round": "Preferences blocked each other, so round {:,} and later used the random order.",
        "records_missing_owner": "Records with a missing owner: {:,}.",
        "merged_spellings": "Spellings merged into another user id: {:,}.",
        "opt_outs_lifted": "Opt-outs that these capacities lift: {:,}.",
        "suspect_ids": "Suspect user ids, which may not be one person each: {:,}.",
        "unmatched_capacities": "Capacities that match no user, perhaps an opt-out that missed: {:,}.",
    }
    lines += [text.format(getattr(summary, key)) for key, text in notes.items() if getattr(summary, key)]
    if summary.exempt_owners is not None:
        lines.append(describe_exemptions(summary.exempt_owners, summary.records_without_protected_owner or 0))
    if summary.records_carried_over is not None:
        lines.append(
            f"Earlier records: {summary.records_carried_over:,} carried over, "
            f"{summary.records_withdrawn:,} withdrawn, {summary.records_seen_before:,} extracted again."
        )
        lines += [text.format(getattr(summary, key)) for key, text in UPKEEP_NOTES.items() if getattr(summary, key)]
        lines.append(f"Records in the version: {summary.records_carried_over + summary.records_kept:,}.")
    return lines + delivery_lines(summary)


def busiest_lines(summary: Summary, busiest: Sequence[BusiestOwners]) -> list[str]:
    """Say how much the busiest owners hold back, without naming them."""
    dropped = summary.records_in - summary.records_kept - (summary.records_seen_before or 0)
    return [
        f"The {'busiest owner is' if top.owners == 1 else f'{top.owners} busiest owners are'} on "
        f"{top.records_dropped:,} of the {dropped:,} dropped records. If they were exempt, "
        + (
            f"about {top.kept_if_exempt:,} would be kept, in place of {summary.records_kept:,}."
            if top.kept_if_exempt > summary.records_kept
            else "hardly any more would be kept."
        )
        for top in busiest
        if top.records_dropped
    ]


def delivery_lines(summary: Summary) -> list[str]:
    """Count the rows of the source that were never candidates, and say how to load those that can be."""
    lines = (
        [f"Rows that repeat an earlier one, and were left out: {summary.duplicate_rows:,}."]
        if summary.duplicate_rows
        else []
    )
    if summary.records_too_old:
        lines.append(f"Extracted records that are older than retain_for: {summary.records_too_old:,}.")
    if summary.rows_before_window or summary.rows_after_window:
        lines.append(
            f"Rows outside the window: {summary.rows_before_window:,} before it and {summary.rows_after_window:,} "
            "after it. To load any that came late, trigger a run whose window_start and window_end cover them."
        )
    return lines


def describe_exemptions(owners: int, records: int) -> str:
    """Say how many owners are exempt, and how many records that leaves without anybody who is protected."""
    return f"Exempt owners, who have no cap and no guarantee: {owners:,}. Records with no protected owner: {records:,}."


def check_lines(checks: Sequence[Check], counted: Figures | Checked | None = None) -> list[str]:
    """List each check as passed or failed, followed by the figures that were counted, if any."""
    lines = [f"{'passed' if check.passed else 'FAILED'}  {check}" for check in checks]
    if counted is not None:
        lines.append(f"Records: {counted.records:,}. Most records of one user: {counted.max_contribution:,}.")
        if counted.exempt_owners:
            lines.append(describe_exemptions(counted.exempt_owners, counted.records_without_protected_owner))
    return lines


def advise_on_form(fields: Sequence[str]) -> list[str]:
    """Name the fields of the trigger form that an error is about, if there are any, and say how to go on."""
    names = " and ".join(f'"{title}"' for title in fields)
    return (
        [f"Correct {names} in the trigger form of a new run: a run that is cleared keeps its values."] if fields else []
    )


def warning_lines(warnings: Sequence[str]) -> list[str]:
    """Mark each warning as one, on a line of its own."""
    return [f"warning: {warning}" for warning in warnings]


def inspection_lines(found: Inspection) -> list[str]:
    """Describe an inspected input: its counts, its suspect ids, and the ids themselves if they were asked for."""
    lines = [
        f"Records: {found.records:,}, of which {found.records_missing_owner:,} have a missing owner.",
        f"Users: {found.users:,}, after {found.merged_spellings:,} spellings were merged.",
        f"Most records of one user: {found.max_contribution:,}.",
        "Owners per record: " + ", ".join(f"{bucket(row)}: {row.records:,}" for row in found.owners_per_record) + ".",
        *(f"Empty cells in '{name}': {number:,}." for name, number in found.empty_cells.items()),
    ]
    if found.unmatched_capacities:
        lines.append(f"Capacities that match no user: {found.unmatched_capacities:,}.")
    lines += [f"Suspect user ids: {found.suspect_ids:,}.", *(f"- {item}" for item in found.suspects)]
    for title, counts in (found.ids or {}).items():
        lines += ["", f"{title} (records, id):", *(f"{number:>9,}  {user!r}" for user, number in counts.items())]
    return lines


def sweep_lines(sweep: Sweep) -> list[str]:
    """Lay out a sweep as a table with a column for each capacity, followed by any breakdown by group."""
    rows = list(sweep.capacities.values())
    header = ["", *(f"b = {capacity}" for capacity in sweep.capacities)]
    counts = {
        "records kept": [row.records_kept for row in rows],
        "upper bound": [row.upper_bound for row in rows if row.upper_bound is not None],
        "most of one user": [row.max_contribution for row in rows],
        "users full": [row.users_full for row in rows],
        "users with nothing": [row.users_with_nothing for row in rows],
    }
    body = [[label, *(f"{value:,}" for value in values)] for label, values in counts.items() if values]
    body.insert(1, ["share kept", *(percent(row.share_kept) for row in rows)])
    for label, weights in {
        "weight kept": [row.weight_kept for row in rows],
        "weight bound": [row.weight_bound for row in rows],
    }.items():
        if weights[0] is not None:
            body.append([label, *(amount(weight or 0) for weight in weights)])
    means = (f"{row.mean_owners_kept or 0:.2f}" for row in rows)
    body.append([f"mean owners (from {rows[0].mean_owners_in or 0:.2f})", *means])
    for buckets in zip(*(row.by_owner_count for row in rows), strict=True):
        body.append([f"share kept, owners: {bucket(buckets[0])}", *(percent(item.share_kept) for item in buckets)])
    lines = [f"{rows[0].records_in:,} records, {rows[0].users:,} users, order {sweep.order}", ""]
    for top in TOPS:
        found = [
            next((row for row in reversed(own) if row.owners <= top), None) for own in sweep.busiest_owners.values()
        ]
        if top == TOPS[0] or any(row and row.owners > TOPS[0] for row in found):
            body.append(
                [f"dropped, of the {top} busiest", *(f"{row.records_dropped:,}" if row else "0" for row in found)]
            )
            body.append(
                [f"kept if those {top} were exempt", *(f"{row.kept_if_exempt:,}" if row else "-" for row in found)]
            )
    lines += table([header, *body])
    if sweep.recommendation:
        lines += ["", sweep.recommendation.reason, CHOICE_IS_FREE]
    if breakdown := sweep.not_private:
        shares: dict[str, list[str]] = {}
        for group in breakdown.groups:
            shares.setdefault(f"share kept, {breakdown.column} = {group.value!r}", []).append(percent(group.share_kept))
        lines += ["", f"NOT PRIVATE. {breakdown.warning}"]
        lines += table([header, *([name, *row] for name, row in shares.items())])
    return lines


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
    return f"version{'' if len(numbers) == 1 else 's'} {_spans(numbers)}" if numbers else "no version"


def overview_lines(overview: Overview) -> list[str]:
    """Describe a dataset's rules, what is left to delete, and its budget."""
    lines, rules, spending = [], overview.rules, overview.spending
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
    else:
        lines.append("Left to delete: nothing.")
    if spending is not None and spending.max_epsilon:
        lines.append(f"No trainer can pass max_epsilon: {spending.max_epsilon}.")
    if spending is not None and not spending.training_runs + spending.other_runs:
        lines.append("Budget spent: nothing.")
    elif spending is not None:
        at_least = "at least " if spending.runs_understated else ""
        of_total = "" if spending.total_epsilon is None else f" of {spending.total_epsilon:g}"
        lines.append(
            f"Budget spent: {at_least}epsilon {spending.composed_epsilon:g}{of_total}, at delta {spending.delta:g}. "
            f"Training runs: {spending.training_runs:,}."
            + (f" Scores and other mechanisms: {spending.other_runs:,}." if spending.other_runs else "")
        )
        if spending.runs_understated:
            lines.append(
                f"Aliases have since raised the b of these runs: {_spans(spending.runs_understated)}. "
                "`bounded-training spent` gives the true epsilon."
            )
    return lines + warning_lines(overview.warnings)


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
        lines += [
            f"  {held.record_id!r}: versions {_spans(held.versions)}; training runs {_spans(held.training_runs)}"
            for held in answer.records
        ]
        if answer.versions_unknown:
            lines.append(
                f"  Their owners are not stored, so these versions may hold more: {_spans(answer.versions_unknown)}"
            )
        if answer.versions_stored:
            lines.append(f"  Still stored: {name_versions(answer.versions_stored)}.")
        elif answer.records:
            lines.append("  All those versions are deleted, so no version holds these records now.")
    return lines


def _spans(numbers: Sequence[int]) -> str:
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
    if done.receipt and done.receipt.versions_left:
        warnings.append(f"They may still be in {name_versions(done.receipt.versions_left)}. Repeat the erasure.")
    if done.receipt and done.receipt.folders_left:
        warnings.append(
            f"Folders that a run may still be using, and that may hold them: {done.receipt.folders_left:,}. "
            "Repeat the erasure once no run is under way, or in a day."
        )
    if done.receipt and not done.receipt.staging_found:
        warnings.append(
            "There is no staging folder here, so none was searched. If the runs keep theirs elsewhere, repeat the "
            "erasure with staging (--staging)."
        )
    return tuple(warnings)


def receipt_lines(receipt: Receipt) -> list[str]:
    """Say what an erasure has removed, and what remains."""
    runs = [
        f"run {run.run} ({'' if run.kind == 'training' else f'a {run.kind} on '}version {run.version}, "
        f"epsilon {'more than ' if run.is_understated else ''}{run.epsilon:.3g})"
        for run in receipt.training_runs
    ]
    return [
        f"Receipt of erasure, {receipt.erased_at[:19].replace('T', ' ')} UTC. Records: {receipt.records:,}.",
        f"Deleted, for having held them: {name_versions(receipt.versions_deleted)}.",
        f"Leftovers and stale staging folders that were deleted: {receipt.folders_deleted:,}.",
        f"Training runs on versions that held them, whose models remain: {', '.join(runs) or 'none'}.",
        "The ledger keeps the ids, but no contents, so that the opt-out holds.",
    ]


def describe_opt_outs(done: Withdrawal) -> str:
    """Say how many people and record ids a withdrawal has newly opted out."""
    named = [count(number, noun) for number, noun in ((done.users, "user"), (done.records, "record id")) if number]
    return f"Newly opted out: {' and '.join(named)}." if named else "All of these had been opted out before."


def describe_closed(done: Withdrawal) -> str:
    """Say which versions are closed after a withdrawal, and which of them are still stored."""
    if not done.versions_closed:
        return "No version is closed."
    closed, stored = name_versions(done.versions_closed), name_versions(done.left_to_delete)
    return f"Closed for training: {closed}. Left to delete: {stored}."


def withdrawal_lines(done: Withdrawal) -> list[str]:
    """Say what a withdrawal has recorded, published and closed."""
    lines = [describe_opt_outs(done), *warning_lines(withdrawal_warnings(done))]
    if done.version is not None:
        lines.append(f"Published version {done.version}, with {count(done.records_withdrawn, 'record')} taken out.")
    lines.append(describe_closed(done))
    return lines + receipt_lines(done.receipt) if done.receipt else lines


def table(rows: Sequence[Sequence[str]]) -> list[str]:
    """Align rows of cells in columns: the first to the left, and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for first, *others in rows:
        aligned = (cell.rjust(width) for cell, width in zip(others, widths[1:], strict=True))
        lines.append("  ".join([first.ljust(widths[0]), *aligned]))
    return lines
