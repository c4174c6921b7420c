"""Run this package's own readers on the executors, so that both engines follow the very same rules."""

from __future__ import annotations

import logging
import pickle
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import pyarrow as pa
from pyspark import cloudpickle
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.types import StructType

from contribution_bounding.core.errors import TransientError, describe_safely
from contribution_bounding.errors import BoundingError
from contribution_bounding.spark.releases import arrow_schema, query_loggers

# Functions travel with their code, so executors need pyarrow, NumPy and fsspec, but not this package.
# No `msgspec.Struct` may be reachable from one: Spark 3.5 cannot rebuild such a class.
cloudpickle.register_pickle_by_value(sys.modules[__name__.partition(".")[0]])
REPORTED = re.compile(r"RuntimeError: <(refused|failed)>(.*)</\1>")
ADVICE_BY_SIGN = {
    "ModuleNotFoundError|ImportError": "The executors' Python lacks a package: it needs pyarrow, NumPy and fsspec.",
    "No space left on device": "A disk of the cluster, or that of the scratch folder, is full.",
    "OutOfMemoryError|UNABLE_TO_ACQUIRE_MEMORY": "Java ran out of memory: raise the executors' or the driver's.",
    "Python worker exited unexpectedly": "A Python worker died, perhaps for lack of memory: each needs about 1 GB.",
    "FetchFailed|ExecutorLostFailure": "Executors were lost, or could not reach each other.",
}


def map_partitions(
    frame: DataFrame, work: Callable[[Iterable[pa.RecordBatch]], Iterable[Sequence[Any]]], schema: StructType
) -> DataFrame:
    """Run `work` on the Arrow batches of each partition, on the executors. It must yield the columns of `schema`."""
    names, wanted = frame.columns, arrow_schema(schema)

    def run(batches: Any) -> Iterator[pa.RecordBatch]:
        failure = None
        try:
            for found in work(pa.RecordBatch.from_arrays(batch.columns, names) for batch in batches):
                columns = [pa.array(column).cast(field.type) for column, field in zip(found, wanted, strict=True)]
                yield pa.RecordBatch.from_arrays(columns, schema=wanted)
        except Exception as error:
            kind = "refused" if isinstance(error, BoundingError) else "failed"
            failure = RuntimeError(f"<{kind}>{describe_safely(error)}</{kind}>")
        if failure is not None:
            raise failure  # out here it has no cause, whose text could quote a value

    # PySpark takes a dot in a column's name for a path, so the columns travel by number.
    return frame.toDF(*map(str, range(len(names)))).mapInArrow(run, schema)


def map_batches(frame: DataFrame, work: Callable[[pa.RecordBatch], Sequence[Any]], schema: StructType) -> DataFrame:
    """Run `work` on each Arrow batch of a frame, on the executors. It must return the columns of `schema`."""
    return map_partitions(frame, partial(map, work), schema)


def map_items(spark: SparkSession, work: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """Run `work` in one task for each item, such as a file's name.

    Results must be small, and of plain or Arrow types.
    """

    def run(batch: pa.RecordBatch) -> list[Any]:
        return [[pickle.dumps(work(items[index])) for index in batch["id"].to_pylist()]]

    results = map_batches(number_items(spark, len(items)), run, StructType().add("result", "binary"))
    return [pickle.loads(row[0]) for row in results.collect()]


def number_items(spark: SparkSession, count: int, *, tasks: int | None = None, total_bytes: int = 0) -> DataFrame:
    """Return the numbers below `count` as the column `id`, by default with one task for each.

    Spark takes a table that Python reads for as small as the range that it starts from, and would broadcast it. So
    the range is as large as the `total_bytes` that will be read, and then thinned out.
    """
    step = max(1, total_bytes // (8 * max(count, 1)))
    numbers = spark.range(0, count * step, 1, max(1, tasks or count))
    return numbers if step == 1 else numbers.where(f"id % {step} = 0").selectExpr(f"id div {step} AS id")


def is_spark_error(error: Exception) -> bool:
    """Tell whether an error comes from PySpark or from its bridge to Java, Py4J."""
    return isinstance(error, PySparkException) or type(error).__module__.startswith("py4j")


@contextmanager
def safe_errors() -> Iterator[None]:
    """Bring back what an executor refused. Of Spark's own errors only the class is kept, as they quote values."""
    failure: Exception
    try:
        with _silence_query_logs():
            yield
        return
    except Exception as error:
        if not is_spark_error(error):
            raise
        text = str(error)
        if reported := REPORTED.search(text):
            failure = (BoundingError if reported[1] == "refused" else TransientError)(reported[2])
        else:
            condition = re.search(r"\[([A-Z]+(?:[_.][A-Z_]+)+)\]", text)
            name = f"{type(error).__name__}, {condition[1]}" if condition else type(error).__name__
            advice = next((f" {advice}" for sign, advice in ADVICE_BY_SIGN.items() if re.search(sign, text)), "")
            failure = TransientError(
                f"Spark failed ({name}). Its message is withheld because it may quote data.{advice}"
            )
    raise failure from None  # the `with` statement still holds Spark's error, which a traceback would show


@contextmanager
def _silence_query_logs() -> Iterator[None]:
    """Turn off the loggers that would print a failed query's message, which may quote data.

    PySpark prints that message as it builds the exception. So does Py4J, at the debug level.
    """
    loggers = [logging.getLogger(f"py4j.{module}") for module in ("clientserver", "java_gateway")]
    loggers += query_loggers()
    before = [logger.disabled for logger in loggers]
    for logger in loggers:
        logger.disabled = True
    try:
        yield
    finally:
        for logger, disabled in zip(loggers, before, strict=True):
            logger.disabled = disabled
