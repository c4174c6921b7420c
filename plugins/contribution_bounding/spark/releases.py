"""What differs between releases of Spark."""

from __future__ import annotations

import inspect
import logging
from typing import Any

import pyarrow as pa
import pyspark
from pyspark.sql import Column
from pyspark.sql import functions as f
from pyspark.sql.pandas.types import to_arrow_schema
from pyspark.sql.types import StructType

IS_SPARK_3 = pyspark.__version__.startswith("3.")


def arrow_schema(schema: StructType) -> pa.Schema:
    """Convert a Spark schema to Arrow.

    Later releases of 4.x want a zone for timestamps, which earlier ones do not take.
    """
    zone: dict[str, Any] = {"timezone": "UTC"} if "timezone" in inspect.signature(to_arrow_schema).parameters else {}
    return to_arrow_schema(schema, **zone)


def to_arrow(frame: Any) -> pa.Table:
    """Collect a DataFrame on the driver as an Arrow table."""
    if not IS_SPARK_3:
        return frame.toArrow()
    if hasattr(type(frame), "_to_table"):  # over Spark Connect
        return frame._to_table()[0]
    batches = frame._collect_as_arrow()
    return pa.Table.from_batches(batches) if batches else arrow_schema(frame.schema).empty_table()


def try_cast(values: Column, kind: str) -> Column:
    """Cast values to the type `kind`, with null in place of each value that does not fit."""
    if not IS_SPARK_3:
        return values.try_cast(kind)
    # There a cast gives null where it fails, except that it cuts off a fraction.
    return f.when(values.rlike(r"^[+-]?\d+$"), values.cast(kind)) if kind == "bigint" else values.cast(kind)


def query_loggers() -> list[logging.Logger]:
    """Return the loggers through which Spark 4 prints failed queries. Spark 3 has none."""
    if IS_SPARK_3:
        return []
    from pyspark.logger import PySparkLogger

    return [PySparkLogger.getLogger(f"{kind}QueryContextLogger") for kind in ("DataFrame", "SQL")]
