"""From a recount to a list of passed and failed checks."""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np
import pyarrow as pa

from contribution_bounding.checks.recount import Recount
from contribution_bounding.data.source import Source


def judge_recount(counts: Recount, fewest: dict[str, tuple[str, int]]) -> list[dict[str, Any]]:
    import pandas

    from contribution_bounding.checks.suite import judge  # takes seconds to import

    records = {
        name: column.view(np.int8) if column.dtype == bool else column for name, column in counts.records.items()
    }
    users_frame, records_frame = (pandas.DataFrame(columns, copy=False) for columns in (counts.users, records))
    return judge(users_frame, records_frame, counts.figures["users"], fewest)


def judge_own(expectations: Any, bounded: Source) -> list[dict[str, Any]]:
    from contribution_bounding.checks.suite import judge_contents

    def load(names: Sequence[str] | None) -> Any:
        # A column that is absent is left to the expectation, which then fails.
        present = [name for name in names or () if name in bounded.schema.names]
        columns = bounded.schema.names if names is None else present or bounded.schema.names[:1]
        return pa.table({name: bounded.column(name) for name in columns}).to_pandas()

    return judge_contents(expectations, load)


def lower_limits(
    figures: dict[str, Any], min_share_kept: float | None, candidates: int | None
) -> dict[str, tuple[str, int]]:
    """How many records a version needs. One that withdraws records may be as small as it must."""
    if figures["records_withdrawn"]:
        return {}
    fewest = {"not_empty": ("The result is not empty", 1)}
    if min_share_kept is not None and candidates is not None:
        carried_over = figures["records"] - figures["records_added"]
        needed = carried_over + math.ceil(Fraction(str(min_share_kept)) * candidates)
        fewest["min_share_kept"] = (
            f"At least {min_share_kept * 100:g}% of the new records were kept",
            needed,
        )
    return fewest


def describe_failures(checks: Sequence[dict[str, Any]]) -> str:
    failed = [
        check["description"] + (f" (violations: {check['violations']:,})" if check["violations"] else "")
        for check in checks
        if not check["passed"]
    ]
    return f"{len(failed)} of {len(checks)} checks failed, so nothing is published. Not true: {'; '.join(failed)}."
