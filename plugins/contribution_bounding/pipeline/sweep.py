"""What several capacities would keep, from one reading of the input."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.core.columns import fold
from contribution_bounding.errors import BoundingError
from contribution_bounding.options import Options
from contribution_bounding.ownership.opening import Inputs
from contribution_bounding.results.commands import Breakdown, LabelShare, Sweep
from contribution_bounding.results.summary import Summary
from contribution_bounding.selection.capacity import next_capacity, recommend
from contribution_bounding.selection.problem import Problem
from contribution_bounding.selection.solve import select
from contribution_bounding.tables.conversion import as_text, without_dictionary
from contribution_bounding.tables.source import Source

MOST_GROUPS = 50
NOT_PRIVATE = "Computed from contents, so it is not private. A capacity chosen by it depends on contents too."


def sweep(
    inputs: Inputs, options: Options, capacities: Sequence[int], by: str | None = None, epsilon: float | None = None
) -> Sweep:
    """Select at each capacity, or with none given at those that `epsilon` calls for.

    With `by`, also give the share kept for each label of that column. The recommendation never sees those.
    """
    problem = Problem.read(inputs, options)
    groups, values = _groups(inputs.records, by, options) if by else (None, [])
    summaries: dict[int, Summary] = {}
    busiest, shares = {}, []
    for capacity in capacities or iter(lambda: next_capacity(summaries, epsilon or 0), None):
        selection = select(problem, replace(options, capacity=capacity, weighs_busiest=True), inputs.capacities)
        summaries[capacity], busiest[capacity] = selection.summary.compact(), selection.busiest_owners
        if groups is not None:
            before, after = (np.bincount(some, minlength=len(values)) for some in (groups, groups[selection.kept]))
            for value, total, kept in zip(values, before.tolist(), after.tolist(), strict=True):
                shares.append(LabelShare(capacity, value, total, kept, kept / total))
    breakdown = Breakdown(NOT_PRIVATE, by, tuple(shares)) if by else None
    return Sweep(options.order, summaries, breakdown, busiest, recommend(summaries, epsilon) if epsilon else None)


def _groups(records: Source, name: str, options: Options) -> tuple[np.ndarray, list[str | None]]:
    column = records.require(name)
    kind = without_dictionary(records.schema.field(column).type)
    if fold(column) in map(fold, options.columns) or pa.types.is_nested(kind):
        raise BoundingError("--by needs a plain column of labels, not ids, owners or lists.")
    cells = records.column(column).cast(kind)
    values = cells.unique()
    if len(values) > MOST_GROUPS:
        raise BoundingError(f"{records.name}, column '{column}': more than {MOST_GROUPS} values. --by is for labels.")
    if any("@" in (as_text(value) or "") for value in values.to_pylist()):
        raise BoundingError(f"{records.name}, column '{column}': these look like addresses. --by is for labels.")
    values = values.sort()
    return pc.index_in(cells, values).to_numpy(), [as_text(value) for value in values.to_pylist()]
