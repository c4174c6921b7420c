"""The time of each row, and what `Upkeep` makes of it, on Spark. A time is in microseconds, or null."""

from __future__ import annotations

from typing import Any

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as f
from pyspark.sql.types import StructType

from contribution_bounding.options import Options
from contribution_bounding.options.times import Window
from contribution_bounding.ownership.released import Upkeep
from contribution_bounding.spark.executors import map_batches
from contribution_bounding.spark.files import Table
from contribution_bounding.spark.reading import ID, with_ids
from contribution_bounding.spark.scratch import column
from contribution_bounding.tables.source import Fragment
from contribution_bounding.tables.time_column import NO_TIME, as_microseconds, read_times

VALUE, TIME = "__value", "__time"


def read_distinct_times(table: Table, time_column: str, *, allow_missing: bool = False) -> DataFrame:
    """Return each distinct `VALUE` of the column, with its `TIME` and its `count`.

    The local engine's rules read each one, so that no other column has to pass through Python.
    """
    name, where = table.header.require(time_column, "time_column names it."), table.name

    def read(batch: pa.RecordBatch) -> list[Any]:
        times = read_times(
            Fragment.from_table(where, pa.table({name: batch[VALUE]})), name, allow_missing=allow_missing
        )
        return [*batch.columns, pa.array(times, mask=times == NO_TIME)]

    values = table.only(name).frame.groupBy(column(name).alias(VALUE)).count()
    return map_batches(values, read, StructType([*values.schema.fields]).add(TIME, "long"))


def read_record_times(table: Table, options: Options, *, allow_missing: bool = False) -> DataFrame:
    """Return each record's `id`, as text, and its `time`."""
    times = read_distinct_times(table, str(options.time_column), allow_missing=allow_missing)
    name = table.header.require(str(options.time_column))
    rows = with_ids(table, options.id_column, [name]).select(ID, column(name).alias(VALUE))
    return rows.join(times, VALUE, "left").select(f.col(ID).cast("string").alias("id"), f.col(TIME).alias("time"))


def is_within(window: Window, time: Column) -> Column:
    """Return a condition that holds where a time lies in the window."""
    start, end = map(as_microseconds, window.parameters().values())
    return f.coalesce((time >= start) & (time < end), f.lit(False))


def is_expired(upkeep: Upkeep) -> Column:
    """Return a condition that holds where the column `time` is too old."""
    if upkeep.expired_before is None:
        return f.lit(False)
    return f.coalesce(f.col("time") < as_microseconds(upkeep.expired_before), f.lit(False))
