"""Bounding in memory."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa

from contribution_bounding.data.inputs import Inputs, is_frame, is_spark_frame
from contribution_bounding.options import Options
from contribution_bounding.selection.problem import Problem
from contribution_bounding.selection.solve import select


@dataclass(frozen=True, eq=False)
class BoundResult:
    """The kept rows, with all columns and (except on Spark) in input order, and counts that describe the selection."""

    records: Any = field(repr=False)
    summary: dict[str, Any]


def bound(
    records: Any,
    capacity: int,
    *,
    owner_columns: str | Sequence[str] = "owners",
    id_column: str = "record_id",
    capacities: Mapping[Any, int] | str | os.PathLike[str] | Any = None,
    order: str = "random",
    max_rounds: int | None = None,
    seed: int = 0,
    weight_column: str | None = None,
    ownership: Any = None,
    owner_separator: str | None = None,
    exact_ids: bool = False,
    on_missing_owner: str = "drop",
    missing_values: str | Sequence[str] = (),
    encoding: str | None = None,
    scratch: str | os.PathLike[str] | None = None,
) -> BoundResult:
    """Keep as many records as the order allows while no user owns more than their capacity.

    - No user owns more kept records than their capacity.
    - Without `max_rounds`, every record left out has an owner who is full, or a missing one.
    - The same ids, owners, capacities and seed keep the same records, whatever the row order or contents.

    A weight, rank or record id that is computed from contents voids the privacy guarantee.

    :param records: a pandas or Spark DataFrame, which gives one back; or an Arrow table or a path, which give Arrow
    :param capacity: the most records that one user may own
    :param owner_columns: one column or several, each holding an id, a list or separated text
    :param id_column: unique record ids; if the default is absent, row positions serve, with a warning
    :param capacities: overrides per user, 0 to opt out: a mapping, or a table or file of user_id, capacity
    :param order: random, weight, preference, fewest_owners, least_contested or optimal
    :param max_rounds: stop after this many rounds
    :param seed: fixes the random order, which also breaks ties in the others
    :param weight_column: for order weight, highest first
    :param ownership: in place of owner columns, a table or file of record id, owner and optional rank
    :param owner_separator: what parts the owners in a text cell
    :param exact_ids: do not trim, normalise or fold the case of user ids
    :param on_missing_owner: drop, error or keep
    :param missing_values: placeholders that stand for an unknown owner
    :param encoding: of text files that are not Unicode
    :param scratch: on Spark, a folder or URI for temporary tables, which all executors reach
    :raises BoundingError: for bad input, naming the place and never the value
    """
    options = Options.parse(
        capacity=capacity,
        owner_columns=owner_columns,
        id_column=id_column,
        order=order,
        max_rounds=max_rounds,
        seed=seed,
        weight_column=weight_column,
        owner_separator=owner_separator,
        exact_ids=exact_ids,
        on_missing_owner=on_missing_owner,
        missing_values=missing_values,
        encoding=encoding,
    )
    if is_spark_frame(records):
        from contribution_bounding.spark.api import bound_frame

        return BoundResult(*bound_frame(records, ownership, capacities, options, scratch))
    inputs = Inputs.open(records, ownership, capacities, options)
    selection = select(Problem.read(inputs, options), options, inputs.capacities)
    if is_frame(records):
        kept = records[selection.kept]
    elif isinstance(records, pa.Table | pa.RecordBatch):
        kept = records.filter(pa.array(selection.kept))
    else:
        kept = pa.Table.from_batches(inputs.records.where(selection.kept), inputs.records.schema)
    return BoundResult(kept, selection.summary)
