"""Bounding in memory."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from contribution_bounding.errors import BoundingError
from contribution_bounding.options import Options
from contribution_bounding.ownership.opening import Inputs, with_aliases
from contribution_bounding.results.encoding import to_json
from contribution_bounding.selection.problem import Problem
from contribution_bounding.selection.solve import select
from contribution_bounding.tables.frames import is_frame, is_polars_frame, is_spark_frame, rows_of_frame
from contribution_bounding.tables.kept import kept_rows
from contribution_bounding.tables.row_groups import with_own_dictionaries
from contribution_bounding.tables.source import Source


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
    owner_separator: str | Sequence[str] | None = None,
    owner_pattern: str | None = None,
    aliases: Mapping[Any, Any] | str | os.PathLike[str] | Any = None,
    on_suspect_ids: str = "warn",
    exact_ids: bool = False,
    on_missing_owner: str = "drop",
    missing_values: str | Sequence[str] = (),
    encoding: str | None = None,
    records_path: str | None = None,
    schema: Mapping[str, Any] | str | Any = None,
    weight_by: str | None = None,
    group_column: str | None = None,
    group_capacity: int | None = None,
    scratch: str | os.PathLike[str] | None = None,
) -> BoundResult:
    """Keep as many records as the order allows while no user owns more than their capacity.

    - No user owns more kept records than their capacity.
    - Without `max_rounds`, every record left out has an owner who is full (in all or in its group), or a missing one.
    - The same ids, owners, capacities and seed keep the same records, whatever the row order or contents.

    A weight, group, rank or record id that is computed from contents voids the privacy guarantee.

    :param records: a pandas, Polars or Spark DataFrame, which gives one back; or a path or any Arrow table or stream
    :param capacity: the most records that one user may own
    :param owner_columns: one column or several, each holding an id, a list or separated text
    :param id_column: unique record ids; if the default is absent, row positions serve, with a warning
    :param capacities: overrides per user, 0 to opt out: a mapping, or a table or file of user_id, capacity
    :param order: random, weight, preference, fewest_owners, least_contested or optimal
    :param max_rounds: stop after this many rounds
    :param seed: fixes the random order, which also breaks ties in the others
    :param weight_column: order optimal then keeps the heaviest selection, and order weight the highest first
    :param weight_by: in its place, `owners` weighs a record by its number of owners
    :param group_column: with `group_capacity`, the most records of one user that share a value in this column
    :param ownership: in place of owner columns, a table or file of record id, owner and optional rank
    :param owner_separator: what parts the owners in a text cell: one text or several
    :param owner_pattern: in its place, a regular expression (RE2) of which each match in a cell is an owner
    :param aliases: other ids of the same user: a mapping, or a table or file of alias, user_id
    :param on_suspect_ids: warn or error, where an id may not be one person
    :param exact_ids: do not trim, normalise or fold the case of user ids
    :param on_missing_owner: drop, error or keep
    :param missing_values: placeholders that stand for an unknown owner
    :param encoding: of text files that are not Unicode
    :param records_path: where the records lie in a JSON document, such as value
    :param schema: declared types of a text source, by column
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
        weight_by=weight_by,
        group_column=group_column,
        group_capacity=group_capacity,
        owner_separator=owner_separator,
        owner_pattern=owner_pattern,
        aliases=aliases,
        on_suspect_ids=on_suspect_ids,
        exact_ids=exact_ids,
        on_missing_owner=on_missing_owner,
        missing_values=missing_values,
        encoding=encoding,
        records_path=records_path,
        schema=schema,
    )
    options = with_aliases(options)
    if is_spark_frame(records):
        from contribution_bounding.spark.api import bound_frame

        frame, summary = bound_frame(records, ownership, capacities, options, scratch)
        return BoundResult(frame, to_json(summary))
    inputs = Inputs.open(records, ownership, capacities, options)
    selection = select(Problem.read(inputs, options), options, inputs.capacities)
    return BoundResult(_like(records, inputs.records, selection.kept, options), to_json(selection.summary))


def _like(given: Any, source: Source, chosen: np.ndarray, options: Options) -> Any:
    """The kept rows, as the kind of table that was given."""
    if options.schema and (is_frame(given) or is_polars_frame(given)):
        raise BoundingError("schema is for files. A DataFrame has its types already.")
    if is_frame(given):
        return rows_of_frame(given, chosen)
    if is_polars_frame(given):
        return given.filter(chosen)
    kept = kept_rows(source, chosen, options.schema, options.columns)
    table = with_own_dictionaries(pa.Table.from_batches(kept.batches(), kept.schema))
    if isinstance(given, pa.Table | pa.RecordBatch) and table.schema.types == given.schema.types:
        table = pa.Table.from_arrays(table.columns, schema=given.schema)
    if isinstance(given, pa.RecordBatch):
        return pa.RecordBatch.from_arrays([column.combine_chunks() for column in table.columns], schema=table.schema)
    return table
