"""The rules of `tables/kept.py`, on the executors."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import pyarrow as pa
from pyspark import cloudpickle
from pyspark.sql import DataFrame
from pyspark.sql.pandas.types import from_arrow_schema
from pyspark.sql.types import StructType

from contribution_bounding.core.columns import fold
from contribution_bounding.spark.column_types import schema_for_spark
from contribution_bounding.spark.executors import map_batches
from contribution_bounding.spark.releases import arrow_schema
from contribution_bounding.spark.scratch import Scratch
from contribution_bounding.tables import kept, originals
from contribution_bounding.tables.column_types import ColumnChanges, Declarations, plan_next_columns
from contribution_bounding.tables.declared import Declared
from contribution_bounding.tables.shapes import Shape
from contribution_bounding.tables.source import header_forms


def apply_types(scratch: Scratch, rows: DataFrame, name: str, declared: Declared, needed: Sequence[str]) -> DataFrame:
    """Give the rows their final column types: the `declared` ones, and inferred ones if their source had no types."""
    column = originals.find_record_column(rows.columns)
    if column is None and not declared:
        return rows
    if column is None:
        return _convert_rows(rows, kept.plan_from_table(arrow_schema(rows.schema), declared, name))
    needed = [path for path in needed if header_forms(path) & set(map(fold, rows.columns))]
    rows = scratch.store(rows.select(column))
    shapes = _collect_from_batches(rows, lambda batch: kept.add_to_shape(Shape(), batch, name))
    shape = reduce(Shape.merge, shapes, Shape())
    return _convert_rows(rows, kept.plan_from_records(shape, declared, needed, name))


def without_empty_columns(rows: DataFrame, needed: Sequence[str]) -> DataFrame:
    """Drop the columns and nested fields in which no row has a value, except for the `needed` columns."""
    used = set().union(*_collect_from_batches(rows, kept.used_paths))
    return _convert_rows(rows, kept.plan_from_used_paths(arrow_schema(rows.schema), used, needed))


def stack_rows(
    published: DataFrame, new: DataFrame | None, declarations: Declarations
) -> tuple[DataFrame, ColumnChanges]:
    """Return the rows of both frames in the columns of the next version, by the rules in `tables/column_types.py`."""
    columns = plan_next_columns(
        arrow_schema(published.schema),
        None if new is None else arrow_schema(new.schema),
        declarations,
        lambda work: [] if new is None else _collect_from_batches(new, work),
    )

    def converted(rows: DataFrame, plan: kept.OutputPlan) -> DataFrame:
        found = arrow_schema(rows.schema)
        is_same = (found.names, list(map(str, found.types))) == (plan.schema.names, list(map(str, plan.schema.types)))
        return rows if is_same else _convert_rows(rows, plan)

    rows = converted(published, columns.of_published)
    return rows if new is None else rows.union(converted(new, columns.of_new)), columns.changes


def _collect_from_batches(rows: DataFrame, work: Callable[[pa.RecordBatch], Any]) -> list[Any]:
    """Run `work` on each batch on the executors, and bring its results to the driver."""
    found = map_batches(rows, lambda batch: [[cloudpickle.dumps(work(batch))]], StructType().add("found", "binary"))
    return [pickle.loads(row[0]) for row in found.collect()]


def _convert_rows(rows: DataFrame, plan: kept.OutputPlan) -> DataFrame:
    schema = from_arrow_schema(schema_for_spark(plan.schema), prefer_timestamp_ntz=True)
    return map_batches(rows, lambda batch: plan.convert(batch).columns, schema)
