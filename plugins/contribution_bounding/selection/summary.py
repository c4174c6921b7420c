"""Count what a selection kept, in the same way for both engines."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from contribution_bounding.engine.hypergraph import Hypergraph, count_values
from contribution_bounding.engine.optimal.weights import Weighed
from contribution_bounding.engine.rounds import Rounds
from contribution_bounding.ownership.known_users import UnknownOwners
from contribution_bounding.results.summary import RecordsBucket, Summary, Suspects, UsersBucket

# Counts up to 8 get a bucket each, larger ones share one per doubling: a summary's size stays fixed.
EXACT_UP_TO = 8
Frequencies = Mapping[int, int]  # how often each value occurs


@dataclass(frozen=True)
class Matching:
    """Figures on how the ids of owners and capacities were matched to users."""

    records_missing_owner: int
    unmatched_capacities: int
    merged_spellings: int
    suspects: tuple[Suspects, ...]
    exempt_owners: int | None
    duplicate_rows: int = 0
    unknown: UnknownOwners | None = None


def summarise(
    graph: Hypergraph,
    room: np.ndarray,
    opted_out: np.ndarray,
    rounds: Rounds,
    upper_bound: int | None,
    matching: Matching,
) -> Summary:
    """Count what the local engine's rounds kept, by record and by user, and return the summary."""
    kept = rounds.kept_in > 0
    contributions, sizes = graph.contributions(kept), graph.sizes
    return build_summary(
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
        matching=matching,
    )


def build_summary(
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
    matching: Matching,
) -> Summary:
    """Build the summary from the counts that either engine has made."""
    records_in, records_kept = sum(owners_in.values()), sum(kept_per_round)
    return Summary(
        records_in=records_in,
        records_kept=records_kept,
        share_kept=_ratio(records_kept, records_in),
        upper_bound=upper_bound,
        proven_optimal=upper_bound == records_kept,
        users=sum(per_user_in.values()),
        max_contribution=max(per_user_kept, default=0),
        max_contribution_before=max(per_user_in, default=0),
        users_full=users_full,
        users_with_nothing=per_user_kept.get(0, 0) - users_opted_out,
        users_opted_out=users_opted_out,
        rounds=len(kept_per_round),
        kept_per_round=tuple(kept_per_round),
        stop_reason="max_rounds" if hit_limit else "no_eligible_records",
        deadlock_round=deadlock_round,
        mean_owners_in=_ratio(sum(size * count for size, count in owners_in.items()), records_in),
        mean_owners_kept=_ratio(sum(size * count for size, count in owners_kept.items()), records_kept),
        by_owner_count=tuple(
            RecordsBucket(low, high, before, after, _ratio(after, before))
            for low, high, before, after in buckets(owners_in, owners_kept)
        ),
        records_per_user=tuple(UsersBucket(*row) for row in buckets(per_user_in, per_user_kept)),
        records_missing_owner=matching.records_missing_owner,
        unmatched_capacities=matching.unmatched_capacities,
        merged_spellings=matching.merged_spellings,
        suspect_ids=sum(item.count for item in matching.suspects),
        suspects=matching.suspects,
        duplicate_rows=matching.duplicate_rows,
        unknown_owners=matching.unknown and matching.unknown.owners,
        records_with_unknown_owner=matching.unknown and matching.unknown.records,
        exempt_owners=matching.exempt_owners,
        records_without_protected_owner=None if matching.exempt_owners is None else owners_kept.get(0, 0),
    )


def with_weights(summary: Summary, weighed: Weighed) -> Summary:
    """Return the summary with the kept weight, its upper bound, and whether the selection is proven heaviest."""
    return replace(summary, weight_kept=weighed.kept, weight_bound=weighed.bound, proven_optimal=weighed.is_proven)


def frequencies(values: np.ndarray) -> dict[int, int]:
    """Count how often each of these non-negative integers occurs."""
    counts = count_values(values, int(values.max(initial=0)) + 1)
    return {int(value): int(counts[value]) for value in np.flatnonzero(counts)}


def buckets(before: Frequencies, after: Frequencies) -> list[tuple[int, int, int, int]]:
    """Group two histograms into shared buckets. Return each bucket's lowest and highest value, and both its counts."""
    rows: dict[tuple[int, int], list[int]] = {}
    for side, column in enumerate((before, after)):
        for value, count in column.items():
            high = value if value <= EXACT_UP_TO else 1 << (value - 1).bit_length()
            low = value if value <= EXACT_UP_TO else high // 2 + 1
            rows.setdefault((low, high), [0, 0])[side] += count
    return [(low, high, counts[0], counts[1]) for (low, high), counts in sorted(rows.items())]


def _ratio(part: int, whole: int) -> float | None:
    return round(part / whole, 6) if whole else None
