"""Bounding in memory."""

import os
from dataclasses import dataclass, field
from typing import Annotated, Any, Never, Unpack

import numpy as np
import pyarrow as pa

from contribution_bounding.connect.backends import bound_spark_frame
from contribution_bounding.core.documents import to_json
from contribution_bounding.errors import BoundingError
from contribution_bounding.options import GroupCapOptions, Options, OrderOptions, OwnerOptions, TableOptions
from contribution_bounding.options.declaring import Option, declared_in, refuse_unknown_names, takes_options
from contribution_bounding.ownership.duplicates import FirstRows
from contribution_bounding.ownership.opening import Inputs, load_id_tables
from contribution_bounding.selection.problem import Problem
from contribution_bounding.selection.solve import select
from contribution_bounding.tables.frames import is_pandas_frame, is_polars_frame, is_spark_frame, rows_of_frame
from contribution_bounding.tables.kept import kept_rows
from contribution_bounding.tables.row_groups import with_own_dictionaries
from contribution_bounding.tables.source import Source


@dataclass(frozen=True, eq=False)
class BoundResult:
    """The kept rows, with all columns and (except on Spark) in input order, and counts that describe the selection."""

    records: Any = field(repr=False)
    summary: dict[str, Any]


class BoundOptions(OrderOptions[Never], OwnerOptions[Never], GroupCapOptions[Never], TableOptions[Never], total=False):
    """The keyword arguments of `bound`."""

    scratch: Annotated[
        str | os.PathLike[str] | None,
        Option("on Spark, a folder or URI for temporary tables, which all executors reach"),
    ]


BOUND_OPTIONS = declared_in(BoundOptions)


@takes_options(BOUND_OPTIONS)
def bound(records: Any, capacity: int, **keywords: Unpack[BoundOptions]) -> BoundResult:
    """Keep as many records as the order allows while no user owns more than their capacity.

    - No user owns more kept records than their capacity.
    - Without `max_rounds`, every record left out has an owner who is full (in all or in its group), or a missing one.
    - The same ids, owners, capacities and seed keep the same records, whatever the row order or contents.

    A weight, group, rank or record id that is computed from contents voids the privacy guarantee. `capacities` and
    `aliases` may each be a mapping, a table or a file, `exempt` and `known_users` a list, a table or a file, and
    `ownership` a table or a file.

    :raises BoundingError: for bad input, naming the place and never the value
    :param records: a pandas, Polars or Spark DataFrame, which gives one back; or a path or any Arrow table or stream
    :param capacity: the most records that one user may own
    """
    refuse_unknown_names("bound()", keywords, BOUND_OPTIONS)
    given = dict(keywords)
    ownership, capacities, scratch = (given.pop(name, None) for name in ("ownership", "capacities", "scratch"))
    options = load_id_tables(Options.parse(capacity=capacity, **given))
    if is_spark_frame(records):
        frame, summary = bound_spark_frame(records, ownership, capacities, options, scratch)
        return BoundResult(frame, to_json(summary))
    inputs = Inputs.open(records, ownership, capacities, options)
    selection = select(Problem.read(inputs, options), options, inputs.capacities)
    return BoundResult(_kept_rows_like(records, inputs.records, selection.kept, options), to_json(selection.summary))


def _kept_rows_like(given: Any, source: Source, chosen: np.ndarray, options: Options) -> Any:
    """Return the kept rows as the kind of table that was given."""
    if options.schema and (is_pandas_frame(given) or is_polars_frame(given)):
        raise BoundingError("schema is for files. A DataFrame has its types already.")
    if isinstance(source, FirstRows) and (is_pandas_frame(given) or is_polars_frame(given)):
        chosen = source.is_first & np.append(False, chosen)[source.is_first.cumsum()]
    if is_pandas_frame(given):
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
