"""`bound()` for a Spark DataFrame."""

from __future__ import annotations

import atexit
import tempfile
from typing import Any

from pyspark.sql import DataFrame

from contribution_bounding.errors import BoundingError
from contribution_bounding.options import Options
from contribution_bounding.results.summary import Summary
from contribution_bounding.spark import selection
from contribution_bounding.spark.executors import safe_errors
from contribution_bounding.spark.opening import SparkInputs
from contribution_bounding.spark.scratch import Scratch, scratch_in
from contribution_bounding.tables.storage import Location, locate


def bound_frame(
    records: DataFrame, ownership: Any, capacities: Any, options: Options, scratch_folder: Any
) -> tuple[DataFrame, Summary]:
    spark = records.sparkSession
    parent = _scratch_parent(spark, scratch_folder)
    with safe_errors(), scratch_in(spark, parent) as scratch:
        inputs = SparkInputs.open(scratch, records, ownership, capacities, options)
        problem = selection.SparkProblem.read(scratch, inputs, options)
        kept, summary = selection.select(scratch, problem, options, inputs.capacities)
        # The result is lazy, like any DataFrame, so the kept ids have to stay for as long as the program does.
        lasting = Scratch(spark, parent)
        atexit.register(lasting.root.remove)
        return selection.kept_rows(lasting, inputs, options, kept), summary


def _scratch_parent(spark: Any, given: Any) -> Location:
    folder = given or spark.conf.get("spark.checkpoint.dir", None)
    if folder is None and not spark.conf.get("spark.master", "").startswith("local"):
        raise BoundingError("On a cluster, give scratch: a folder or URI that the driver and all executors reach.")
    return locate(folder or tempfile.gettempdir())
