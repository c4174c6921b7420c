"""Results of bounding and checking, as lines for a terminal or a task log."""

from __future__ import annotations

import math
from collections.abc import Sequence

from contribution_bounding.core.documents import Check
from contribution_bounding.results.commands import (
    Inspection,
    Sweep,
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
    lines += unknown_owner_lines(summary)
    if summary.users_out_of_budget is not None:
        lines.append(
            f"To stay within their budget: {count(summary.users_lowered_for_budget or 0, 'user')} lowered, and "
            f"{summary.users_out_of_budget:,} left out."
        )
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


def unknown_owner_lines(counted: Summary | Inspection) -> list[str]:
    """Count the owners who are not in `known_users` and the records that they cost, if there is such a list."""
    if counted.unknown_owners is None:
        return []
    records = count(counted.records_with_unknown_owner or 0, "record")
    return [f"Owners who are not in known_users: {counted.unknown_owners:,}. They cost {records}."]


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
    lines += unknown_owner_lines(found)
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


def table(rows: Sequence[Sequence[str]]) -> list[str]:
    """Align rows of cells in columns: the first to the left, and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for first, *others in rows:
        aligned = (cell.rjust(width) for cell, width in zip(others, widths[1:], strict=True))
        lines.append("  ".join([first.ljust(widths[0]), *aligned]))
    return lines
