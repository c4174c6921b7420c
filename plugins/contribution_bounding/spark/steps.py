"""The work of each task on Spark, with the requests and results of the local steps."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame

from contribution_bounding.checks.verdict import lower_limits
from contribution_bounding.data.files import list_files
from contribution_bounding.data.source import Fragment
from contribution_bounding.data.storage import Location
from contribution_bounding.data.window import Window
from contribution_bounding.data.writing import refuse_overwriting
from contribution_bounding.errors import BoundingError
from contribution_bounding.progress import progress
from contribution_bounding.publishing.ledger import require_same_matching
from contribution_bounding.publishing.publish import combined_digest
from contribution_bounding.spark import appending, history, selection
from contribution_bounding.spark.executors import map_batches, safe_errors
from contribution_bounding.spark.files import Table, column, fingerprints, open_table, require_writable, write_table
from contribution_bounding.spark.inputs import SparkInputs
from contribution_bounding.spark.recount import recount
from contribution_bounding.spark.scratch import Scratch, pattern_for, scratch_in
from contribution_bounding.spark.session import Cluster
from contribution_bounding.steps.bound import BoundRequest, describe_bounded, require_change
from contribution_bounding.steps.check import CheckRequest
from contribution_bounding.steps.extract import ExtractRequest


class SparkSteps:
    """Temporary tables go beside each step's output, which the executors must reach anyway."""

    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster

    @contextmanager
    def _working(self, activity: str, beside: Location) -> Iterator[Scratch]:
        with (
            safe_errors(),
            self._cluster.session() as spark,
            scratch_in(spark, beside.parent) as scratch,
            progress(activity),
        ):
            yield scratch

    def extract_files(self, request: ExtractRequest) -> int:
        destination, time_column = request.destination, request.time_column
        refuse_overwriting(destination, request.source)
        with self._working("Extracting on Spark", destination) as scratch:
            table = open_table(scratch, request.source, request.expected, request.encoding)
            write_table(
                table.frame if time_column is None else _within(table, time_column, request.window), destination
            )
            return scratch.spark.read.parquet(pattern_for(destination)).count()

    def bound_records(self, request: BoundRequest) -> dict[str, Any]:
        options, base = request.options, None
        options.require_spark_order()
        refuse_overwriting(request.destination, request.records, request.ownership, request.capacities)
        require_writable(request.destination)
        with self._working("Bounding on Spark", request.destination) as scratch:
            inputs = SparkInputs.open(scratch, request.records, request.ownership, request.capacities, options)
            if request.dataset is None:
                problem = selection.SparkProblem.read(scratch, inputs, options)
                kept, summary = selection.select(scratch, problem, options, inputs.capacities)
                rows = selection.kept_rows(scratch, inputs, options, kept)
            else:
                rows, summary, base = _next_version(scratch, inputs, request)
            write_table(rows, request.destination)
            return describe_bounded(request, summary, base, inputs.capacities_digest())

    def check_bounded(self, request: CheckRequest) -> dict[str, Any]:
        from contribution_bounding.checks.suite import judge, judge_contents

        options = replace(request.options, order="random", weight_column=None)
        with self._working("Checking on Spark", request.bounded) as scratch:

            def digest_of(place: Location) -> str:
                return combined_digest(fingerprints(scratch.spark, list_files(place)))

            digest, ledger = digest_of(request.bounded), None
            inputs = SparkInputs.open(scratch, request.bounded, request.ownership, request.capacities, options)
            if request.dataset is not None:
                ledger = history.SparkLedger.read(scratch, request.dataset)
                request.require_head(ledger.head)
            extract = (
                open_table(scratch, request.extract, options.columns, options.encoding) if request.extract else None
            )
            counts = recount(scratch, inputs, options, extract, ledger)
            candidates = extract.frame.count() - request.seen_before if extract else None
            fewest = lower_limits(counts.figures, request.min_share_kept, candidates)
            checks = judge(counts.users, counts.records, counts.figures["users"], fewest)
            if request.expectations:
                checks += judge_contents(request.expectations, lambda columns: inputs.records.frame)
            if digest_of(request.bounded) != digest:
                raise BoundingError(f"{request.bounded} changed while it was being checked.")

            result = counts.figures | {"checks": checks, "sha256": digest, "ledger_uri": None, "ledger_sha256": None}
            if counts.ledger_rows is not None:
                write_table(counts.ledger_rows, request.ledger_rows)
                result |= {"ledger_uri": str(request.ledger_rows), "ledger_sha256": digest_of(request.ledger_rows)}
            return result | {"capacities_sha256": inputs.capacities_digest()}

    def copy_while_hashing(self, sources: Sequence[Location], targets: Sequence[Location]) -> list[dict[str, Any]]:
        with safe_errors(), self._cluster.session() as spark:
            return fingerprints(spark, sources, targets)


def _next_version(
    scratch: Scratch, inputs: SparkInputs, request: BoundRequest
) -> tuple[DataFrame, dict[str, Any], str | None]:
    assert request.dataset is not None
    options, ledger = request.options, history.SparkLedger.read(scratch, request.dataset)
    require_same_matching(ledger.head, options, inputs.ownership is not None, request.dataset.root)
    added, staying, summary = appending.select_addition(scratch, inputs, options, ledger)
    require_change(summary)
    rows = selection.kept_rows(scratch, inputs, options, added)
    if ledger.head is None:
        return rows, summary, None
    before = replace(inputs, records=history.open_version(scratch, request.dataset, ledger.head))
    earlier = selection.kept_rows(scratch, before, options, staying)
    return appending.stack(earlier, rows) if summary["records_kept"] else earlier, summary, ledger.head["path"]


def _within(table: Table, time_column: str, window: Window) -> DataFrame:
    """The local engine's rules decide on each distinct time, so that contents need not pass through Python."""
    name, where = table.header.require(time_column), table.name

    def covered(batch: pa.RecordBatch) -> list[Any]:
        return [batch.column(0).filter(window.covers(Fragment.from_table(where, pa.table(batch)), name))]

    times = table.frame.select(column(name)).distinct()
    inside = map_batches(times, covered, times.schema).toDF("__time")
    return table.frame.join(inside, column(name) == column("__time"), "semi")
