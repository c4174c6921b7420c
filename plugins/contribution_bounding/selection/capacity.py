"""Which capacity suits an epsilon. docs/guides/choosing.md derives the rule. No stated epsilon rests on it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from statistics import NormalDist

from contribution_bounding.results.commands import Recommendation
from contribution_bounding.results.summary import Summary

DELTA = 1e-6
# How many directions of the noise harm a model. From 350 to 670, it picks the best capacities for the task `label`
# on `acl-anthology`. This is the middle of that range.
HARMFUL_DIRECTIONS = 500
MOST_CAPACITY = 1024  # that the trainer can account for


def shift_allowed(epsilon: float) -> float:
    """Return how many standard deviations of Gaussian noise one user may move a whole run by, at this epsilon."""
    normal, low, high = NormalDist(), 0.0, 100.0
    for _ in range(60):
        shift = (low + high) / 2
        # The exact delta of the Gaussian mechanism (Balle and Wang, 2018). `erfc` keeps its digits far in the tail.
        tail = math.erfc((epsilon / shift + shift / 2) / math.sqrt(2)) / 2
        is_too_far = normal.cdf(shift / 2 - epsilon / shift) - math.exp(epsilon) * tail > DELTA
        low, high = (low, shift) if is_too_far else (shift, high)
    return low


def estimate_errors(summary: Summary, epsilon: float) -> tuple[float, float]:
    """Return the squared error of the mean clipped gradient from having few records, and from the noise."""
    if not summary.records_kept:
        return math.inf, 0.0
    noise_per_record = max(1, summary.max_contribution) / shift_allowed(epsilon) / summary.records_kept
    return 1 / summary.records_kept, HARMFUL_DIRECTIONS * noise_per_record**2


def next_capacity(tried: Mapping[int, Summary], epsilon: float) -> int | None:
    """Return the next power of two to try, or None once no higher capacity can be better."""
    if not tried:
        return 1
    last, least_error = max(tried), min(sum(estimate_errors(summary, epsilon)) for summary in tried.values())
    # The records kept grow no faster than the capacity, so the noise for each can only rise from here.
    is_past_best = estimate_errors(tried[last], epsilon)[1] >= least_error
    caps_nobody = last >= tried[last].max_contribution_before
    return None if is_past_best or caps_nobody or last >= MOST_CAPACITY else 2 * last


def recommend(tried: Mapping[int, Summary], epsilon: float) -> Recommendation:
    """Choose the capacity with the least error, and say why in a sentence."""
    if not (usable := [capacity for capacity in sorted(tried) if tried[capacity].max_contribution <= MOST_CAPACITY]):
        return Recommendation(epsilon, None, f"The trainer takes at most {MOST_CAPACITY:,} records of one user.")
    best = min(usable, key=lambda capacity: sum(estimate_errors(tried[capacity], epsilon)))
    chosen = tried[best]
    if not chosen.records_kept:
        return Recommendation(epsilon, None, "No capacity keeps a record, so none is recommended.")
    reasons = [f"it keeps {chosen.records_kept:,} records"]
    if lower := [capacity for capacity in tried if capacity < best]:
        reasons.append(f"{max(lower)} would keep only {tried[max(lower)].records_kept:,}")
    elif best > 1:
        reasons.append("no lower capacity was tried")
    if higher := [capacity for capacity in tried if capacity > best]:
        other = tried[min(higher)]
        more_noise = math.sqrt(estimate_errors(other, epsilon)[1] / estimate_errors(chosen, epsilon)[1]) - 1
        more_records = other.records_kept / chosen.records_kept - 1
        cost = f"at {more_noise:.0%} more noise for each" if more_noise >= 0.05 else "and would do about as well"
        reasons.append(f"{min(higher)} would keep {more_records:.0%} more, {cost}")
    elif best < chosen.max_contribution_before:
        reasons.append("no higher capacity was tried")
    return Recommendation(epsilon, best, f"At epsilon {epsilon:g}, take the capacity {best}: {'; '.join(reasons)}.")
