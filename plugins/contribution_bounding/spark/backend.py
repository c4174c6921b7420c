"""The ways into Spark: the pipeline's backend, and `bound()` for a DataFrame."""

from __future__ import annotations

import atexit
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql.functions import lit

from contribution_bounding.core.storage import Fingerprint, Location, locate
from contribution_bounding.errors import BoundingError
from contribution_bounding.options import Options
from contribution_bounding.pipeline.backend import Copied, Origin, Recounted, Selected, Workspace
from contribution_bounding.progress import progress
from contribution_bounding.publishing.ledger import AppendHistory
from contribution_bounding.results.summary import Summary
from contribution_bounding.spark import appending, selection
from contribution_bounding.spark.executors import map_batches, safe_errors
from contribution_bounding.spark.files import Table, column, fingerprints, open_table, require_writable, write_table
from contribution_bounding.spark.history import open_version, read_ledger
from contribution_bounding.spark.kept import typed, without_empty_columns
from contribution_bounding.spark.opening import SparkInputs
from contribution_bounding.spark.reading import union
from contribution_bounding.spark.recount import recount
from contribution_bounding.spark.releases import to_arrow
from contribution_bounding.spark.scratch import Scratch, scratch_in
from contribution_bounding.spark.session import Cluster
from contribution_bounding.tables import originals
from contribution_bounding.tables.reading import Reading
from contribution_bounding.tables.source import Fragment
from contribution_bounding.tables.time_column import rows_within
from contribution_bounding.times import Window


@dataclass(frozen=True)
class SparkBackend:
    cluster: Cluster

    def require_writable(self, destination: Location) -> None:
        require_writable(destination)

    @contextmanager
    def working(self, activity: str, beside: Location) -> Iterator[Workspace[SparkInputs]]:
        with (
            safe_errors(),
            self.cluster.session() as spark,
            scratch_in(spark, beside.parent) as scratch,
            progress(f"{activity} on Spark"),
        ):
            yield SparkWorkspace(scratch)

    def copy_while_hashing(self, sources: Sequence[Location], targets: Sequence[Location]) -> list[Fingerprint]:
        with safe_errors(), self.cluster.session() as spark:
            return fingerprints(spark, sources, targets)

    def cancel(self) -> None:
        self.cluster.cancel()


@dataclass(frozen=True)
class SparkWorkspace:
    scratch: Scratch

    def copy_records(
        self, source: Location, destination: Location, options: Options, time_column: str | None, window: Window
    ) -> Copied:
        table = open_table(self.scratch, source, Reading.of_records(options, time_column))
        write_table(table.frame if time_column is None else _within(table, time_column, window), destination)
        return Copied(self.scratch.read(destination).count(), _origin(table))

    def write_typed(self, copied: Location, destination: Location, options: Options) -> None:
        write_table(typed(self.scratch, self.scratch.read(copied), str(destination), (), options.columns), destination)

    def origin(self, inputs: SparkInputs) -> Origin:
        return _origin(inputs.records)

    def open(self, records: Location, ownership: Location | None, capacities: Any, options: Options) -> SparkInputs:
        return SparkInputs.open(self.scratch, records, ownership, capacities, options)

    def capacities_digest(self, inputs: SparkInputs) -> str | None:
        return inputs.capacities_digest()

    def users_with_capacity_0(self, inputs: SparkInputs) -> set[str] | None:
        own = inputs.capacities
        return None if own is None else set(to_arrow(own.where("capacity = 0").select("user"))["user"].to_pylist())

    def has_own_limits(self, inputs: SparkInputs) -> bool:
        return inputs.capacities is not None and not inputs.capacities.where("capacity > 0").isEmpty()

    def exclude(self, inputs: SparkInputs, users: pa.Array, records: pa.Array) -> SparkInputs:
        def frame(name: str, ids: pa.Array) -> DataFrame:
            return self.scratch.from_arrow(pa.table({name: ids.cast(pa.string())}))

        if len(users):
            zeros = frame("user", users).withColumn("capacity", lit(0).cast("long"))
            others = [] if inputs.capacities is None else [inputs.capacities.join(zeros, "user", "anti")]
            inputs = replace(inputs, capacities=self.scratch.store(union([zeros, *others])))
        return replace(inputs, withdrawn_ids=frame("id", records)) if len(records) else inputs

    def select(
        self, inputs: SparkInputs, options: Options, ids_needed_for: str | None, add_positions: bool
    ) -> Selected:
        """Spark knows no positions, so it always needs ids."""
        problem = selection.SparkProblem.read(self.scratch, inputs, options)
        kept, summary = selection.select(
            self.scratch, problem, options, inputs.capacities, left_out=inputs.withdrawn_ids
        )
        return Selected(
            summary, lambda place: write_table(selection.kept_rows(self.scratch, inputs, options, kept), place)
        )

    def select_addition(self, inputs: SparkInputs, options: Options, history: AppendHistory) -> Selected:
        scratch = self.scratch
        added, staying, summary = appending.select_addition(
            scratch, inputs, options, read_ledger(scratch, history, options)
        )

        def write(destination: Location) -> None:
            frames = []
            if history.head is not None:
                before = replace(inputs, records=open_version(scratch, history.dataset, history.head))
                earlier = selection.kept_rows(scratch, before, replace(options, schema=()), staying)
                if history.head.types_inferred and summary.records_withdrawn:
                    earlier = without_empty_columns(earlier, (*options.columns, *dict(options.schema)))
                frames.append(earlier)
            if summary.records_kept:
                frames.append(selection.kept_rows(scratch, inputs, options, added))
            write_table(reduce(appending.stack, frames), destination)

        return Selected(summary, write)

    def recount(
        self,
        inputs: SparkInputs,
        options: Options,
        extract: Location | None,
        history: AppendHistory | None,
        lists_rows: bool,
    ) -> Recounted:
        extracted = open_table(self.scratch, extract, Reading.of_records(options)) if extract else None
        return recount(self.scratch, inputs, options, extracted, history, lists_rows)

    def contents(self, inputs: SparkInputs, columns: Sequence[str] | None, with_rows: bool) -> DataFrame:
        return typed(self.scratch, inputs.records.frame, inputs.records.name, (), ())

    def fingerprints(self, files: Sequence[Location]) -> list[Fingerprint]:
        return fingerprints(self.scratch.spark, files)


def _origin(table: Table) -> Origin:
    return Origin(table.snapshot, originals.column_in(table.frame.columns) is not None)


def _within(table: Table, time_column: str, window: Window) -> DataFrame:
    """The local engine's rules decide on each distinct time, so that contents need not pass through Python."""
    name, where = table.header.require(time_column), table.name

    def covered(batch: pa.RecordBatch) -> list[Any]:
        inside = rows_within(window, Fragment.from_table(where, pa.table(batch)), name)
        return [batch.column(0).filter(pa.array(inside))]

    times = table.frame.select(column(name)).distinct()
    inside = map_batches(times, covered, times.schema).toDF("__time")
    return table.frame.join(inside, column(name) == column("__time"), "semi")


def bound_frame(
    records: DataFrame, ownership: Any, capacities: Any, options: Options, scratch_folder: Any
) -> tuple[DataFrame, Summary]:
    """Do the work of `bound()` for a Spark DataFrame."""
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
