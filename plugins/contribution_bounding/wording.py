"""Results as lines for a terminal or a task log."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any


def percent(share: float | None) -> str:
    """Rounded down, so that 100% means all."""
    return "-" if share is None else f"{math.floor(share * 1000 + 1e-9) / 10:.1f}%"


def bucket(row: dict[str, Any]) -> str:
    return f"{row['from']:,}" if row["from"] == row["to"] else f"{row['from']:,}-{row['to']:,}"


def nearness(summary: dict[str, Any]) -> str | None:
    """How the selection compares with the largest possible one, where that is known."""
    if summary["upper_bound"] is None:
        return None
    if summary["proven_optimal"]:
        return "proven optimal"
    share = percent(summary["records_kept"] / summary["upper_bound"])
    return f"at least {share} of the best possible (upper bound {summary['upper_bound']:,})"


def summary_lines(summary: dict[str, Any]) -> list[str]:
    verb = "Added" if "records_carried_over" in summary else "Kept"
    kept = f"{verb} {summary['records_kept']:,} of {summary['records_in']:,} records ({percent(summary['share_kept'])})"
    shares = ", ".join(f"{bucket(row)}: {percent(row['share_kept'])}" for row in summary["by_owner_count"])
    return [
        ", ".join(filter(None, [kept, nearness(summary)])) + ".",
        f"Most records of one user: {summary['max_contribution']:,}, from {summary['max_contribution_before']:,}.",
        *([f"Share kept by number of owners: {shares}."] if shares else []),
        *user_lines(summary),
    ]


def user_lines(summary: dict[str, Any]) -> list[str]:
    limited = summary["stop_reason"] == "max_rounds"
    lines = [
        f"Users: {summary['users']:,}, of whom {summary['users_full']:,} full, "
        f"{summary['users_with_nothing']:,} left with nothing and {summary['users_opted_out']:,} opted out.",
        f"Rounds: {summary['rounds']:,}; then {'the limit was reached' if limited else 'no record was left eligible'}.",
    ]
    notes = {
        "deadlock_round": "Preferences blocked each other, so round {:,} and later used the random order.",
        "records_missing_owner": "Records with a missing owner: {:,}.",
        "merged_spellings": "Spellings merged into another user id: {:,}.",
        "unmatched_capacities": "Capacities that match no user, perhaps an opt-out that missed: {:,}.",
    }
    lines += [text.format(summary[key]) for key, text in notes.items() if summary[key]]
    if "records_carried_over" in summary:
        lines.append(
            f"Earlier records: {summary['records_carried_over']:,} carried over, "
            f"{summary['records_withdrawn']:,} withdrawn, {summary['records_seen_before']:,} extracted again."
        )
        lines.append(f"Records in the version: {summary['records_carried_over'] + summary['records_kept']:,}.")
    return lines


def check_lines(result: dict[str, Any]) -> list[str]:
    lines = [f"Version {result['version']}: {result['uri']}"] if "version" in result else []
    for check in result["checks"]:
        violations = f" (violations: {check['violations']:,})" if check["violations"] else ""
        lines.append(f"{'passed' if check['passed'] else 'FAILED'}  {check['description']}{violations}")
    if "max_contribution" in result:
        lines.append(f"Records: {result['records']:,}. Most records of one user: {result['max_contribution']:,}.")
    return lines


def sweep_lines(result: dict[str, Any]) -> list[str]:
    rows = result["capacities"]
    header = ["", *(f"b = {row['capacity']}" for row in rows)]
    counts = {
        "records kept": "records_kept",
        "upper bound": "upper_bound",
        "most of one user": "max_contribution",
        "users full": "users_full",
        "users with nothing": "users_with_nothing",
    }
    body = [[label, *(f"{row[key]:,}" for row in rows)] for label, key in counts.items() if rows[0][key] is not None]
    body.insert(1, ["share kept", *(percent(row["share_kept"]) for row in rows)])
    body.append(
        [
            f"mean owners (from {rows[0]['mean_owners_in'] or 0:.2f})",
            *(f"{row['mean_owners_kept'] or 0:.2f}" for row in rows),
        ]
    )
    for buckets in zip(*(row["by_owner_count"] for row in rows), strict=True):
        body.append([f"share kept, owners: {bucket(buckets[0])}", *(percent(item["share_kept"]) for item in buckets)])
    lines = [f"{rows[0]['records_in']:,} records, {rows[0]['users']:,} users, order {result['order']}", ""]
    lines += table([header, *body])
    if breakdown := result.get("not_private"):
        shares: dict[str, list[str]] = {}
        for group in breakdown["groups"]:
            shares.setdefault(f"share kept, {breakdown['column']} = {group['value']!r}", []).append(
                percent(group["share_kept"])
            )
        lines += [
            "",
            f"NOT PRIVATE. {breakdown['warning']}",
            *table([header, *([name, *row] for name, row in shares.items())]),
        ]
    return lines


def version_lines(rows: Sequence[dict[str, Any]]) -> list[str]:
    header = ["version", "mode", "data up to (UTC)", "records", "withdrawn", "max per user"]
    body = [
        [
            f"{row['version']}{' (latest)' if row['latest'] else ''}",
            row["mode"],
            row["data_time"][:19].replace("T", " "),
            *(f"{row[key]:,}" for key in ("records", "records_withdrawn", "max_contribution")),
        ]
        for row in rows
    ]
    places = ["files", *(row["uri"] for row in rows)]
    return [f"{line}  {place}" for line, place in zip(table([header, *body]), places, strict=True)]


def table(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            [
                row[0].ljust(widths[0]),
                *(cell.rjust(width) for cell, width in zip(row[1:], widths[1:], strict=True)),
            ]
        )
        for row in rows
    ]
