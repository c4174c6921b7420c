"""What is asked of a version as a whole."""

from __future__ import annotations

import math
from fractions import Fraction

from contribution_bounding.results.checks import Check, Figures


def lower_limits(figures: Figures, min_share_kept: float | None, candidates: int | None) -> dict[str, tuple[str, int]]:
    """Each check's description and count, by name. A version that withdraws records may be as small as it must."""
    if figures.records_withdrawn:
        return {}
    fewest = {"not_empty": ("The result is not empty", 1)}
    if min_share_kept is not None and candidates is not None:
        carried_over = figures.records - figures.records_added
        needed = carried_over + math.ceil(Fraction(str(min_share_kept)) * candidates)
        fewest["min_share_kept"] = (f"At least {min_share_kept * 100:g}% of the new records were kept", needed)
    return fewest


def on_suspects(figures: Figures, policy: str) -> list[Check]:
    count = figures.suspect_ids
    check = Check(name="no_suspect_ids", description="No user id is suspect", passed=not count, violations=count)
    return [check] if policy == "error" else []
