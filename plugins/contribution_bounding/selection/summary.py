"""What bounding kept and what it cost, as counts that name nobody."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from contribution_bounding.engine.hypergraph import Hypergraph
from contribution_bounding.engine.rounds import Rounds

# Counts up to 8 get a bucket each, larger ones share one per doubling: a summary's size stays fixed.
EXACT_UP_TO = 8
ROUNDS_LISTED = 100
Frequencies = Mapping[int, int]  # how often each value occurs


def summarise(
    graph: Hypergraph, room: np.ndarray, opted_out: np.ndarray, rounds: Rounds, upper_bound: int | None
) -> dict[str, Any]:
    kept = rounds.kept_in > 0
    contributions, sizes = graph.contributions(kept), graph.sizes
    return assemble(
        kept_per_round=rounds.kept_per_round(),
        hit_limit=rounds.hit_limit,
        deadlock_round=rounds.deadlock_round,
        upper_bound=upper_bound,
        owners_in=frequencies(sizes),
        owners_kept=frequencies(sizes[kept]),
        per_user_in=frequencies(graph.degrees),
        per_user_kept=frequencies(contributions),
        users_full=int((~opted_out & (contributions == room)).sum()),
        users_opted_out=int(opted_out.sum()),
    )


def assemble(
    *,
    kept_per_round: Sequence[int],
    hit_limit: bool,
    deadlock_round: int | None,
    upper_bound: int | None,
    owners_in: Frequencies,
    owners_kept: Frequencies,
    per_user_in: Frequencies,
    per_user_kept: Frequencies,
    users_full: int,
    users_opted_out: int,
) -> dict[str, Any]:
    records_in, records_kept = sum(owners_in.values()), sum(kept_per_round)
    by_owners = _buckets(records_in=owners_in, records_kept=owners_kept)
    return {
        "records_in": records_in,
        "records_kept": records_kept,
        "share_kept": _ratio(records_kept, records_in),
        "upper_bound": upper_bound,
        "proven_optimal": upper_bound == records_kept,
        "users": sum(per_user_in.values()),
        "max_contribution": max(per_user_kept, default=0),
        "max_contribution_before": max(per_user_in, default=0),
        "users_full": users_full,
        "users_with_nothing": per_user_kept.get(0, 0) - users_opted_out,
        "users_opted_out": users_opted_out,
        "rounds": len(kept_per_round),
        "kept_per_round": list(kept_per_round),
        "stop_reason": "max_rounds" if hit_limit else "no_eligible_records",
        "deadlock_round": deadlock_round,
        "mean_owners_in": _ratio(sum(size * count for size, count in owners_in.items()), records_in),
        "mean_owners_kept": _ratio(sum(size * count for size, count in owners_kept.items()), records_kept),
        "by_owner_count": [row | {"share_kept": _ratio(row["records_kept"], row["records_in"])} for row in by_owners],
        "records_per_user": _buckets(users_before=per_user_in, users_after=per_user_kept),
    }


def compact(summary: dict[str, Any]) -> dict[str, Any]:
    """For XCom and manifests. A chain can take a round for every record, so only the first are listed."""
    return summary | {"kept_per_round": summary["kept_per_round"][:ROUNDS_LISTED]}


def frequencies(values: np.ndarray) -> dict[int, int]:
    counts = np.bincount(values)
    return {int(value): int(counts[value]) for value in np.flatnonzero(counts)}


def _buckets(**columns: Frequencies) -> list[dict[str, Any]]:
    rows: dict[int, dict[str, Any]] = {}
    for name, column in columns.items():
        for value, count in column.items():
            high = value if value <= EXACT_UP_TO else 1 << (value - 1).bit_length()
            low = value if value <= EXACT_UP_TO else high // 2 + 1
            rows.setdefault(low, {"from": low, "to": high} | dict.fromkeys(columns, 0))[name] += count
    return [rows[low] for low in sorted(rows)]


def _ratio(part: int, whole: int) -> float | None:
    return round(part / whole, 6) if whole else None
