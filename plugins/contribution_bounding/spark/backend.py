"""The ways into Spark: the pipeline's backend, and `bound()` for a DataFrame."""

from __future__ import annotations

import atexit
import re
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as f

from contribution_bounding.core.storage import Fingerprint, Location, locate
from contribution_bounding.errors import BoundingError
from contribution_bounding.options import Options
from contribution_bounding.options.times import BEGINNING, Window
from contribution_bounding.ownership.capacities import CapacityTable, LowerRoom
from contribution_bounding.ownership.id_sets import IdSet
from contribution_bounding.pipeline.backend import Compared, Copied, Origin, Recounted, Selected, Workspace
from contribution_bounding.publishing.ledger import AppendHistory
from contribution_bounding.results.summary import Summary
from contribution_bounding.runtime.progress import progress
from contribution_bounding.spark import appending, selection
from contribution_bounding.spark.executors import safe_errors
from contribution_bounding.spark.files import Table, fingerprints, open_table, require_writable, write_table
from contribution_bounding.spark.history import find_unlisted_owners, open_version, read_ledger
from contribution_bounding.spark.kept import apply_types, stack_rows, without_empty_columns
from contribution_bounding.spark.object_stores import FILE
from contribution_bounding.spark.opening import SparkInputs
from contribution_bounding.spark.reading import ID, open_owned, read_owned, union, with_ids
from contribution_bounding.spark.recount import recount
from contribution_bounding.spark.rule_tables import SparkRuleTables
from contribution_bounding.spark.scratch import Scratch, column, remove_stale_scratch, scratch_in
from contribution_bounding.spark.session import Cluster
from contribution_bounding.spark.times import TIME, VALUE, is_within, read_distinct_times
from contribution_bounding.tables import originals
from contribution_bounding.tables.column_types import ColumnChanges
from contribution_bounding.tables.files import find_columns_of_some_files
from contribution_bounding.tables.reading import Reading
from contribution_bounding.tables.time_column import as_microseconds


@dataclass(frozen=True)
class SparkBackend:
    """The pipeline's backend that runs each step on a Spark cluster."""

    cluster: Cluster
    _scratches: list[Scratch] = field(default_factory=list)

    def require_writable(self, destination: Location) -> None:
        """Refuse a destination that is not named `.parquet`, or is a local folder that Spark did not write."""
        require_writable(destination)

    @contextmanager
    def working(self, activity: str, beside: Location) -> Iterator[Workspace[SparkInputs]]:
        """Yield a workspace with a Spark session, and a scratch folder next to `beside` that is removed afterwards."""
        remove_stale_scratch(beside.parent)
        with (
            safe_errors(),
            self.cluster.session() as spark,
            scratch_in(spark, beside.parent) as scratch,
            self.cluster.stopping_when_interrupted(),
            progress(f"{activity} on Spark"),
        ):
            self._scratches[:] = [scratch]
            yield SparkWorkspace(scratch)

    def copy_while_hashing(self, sources: Sequence[Location], targets: Sequence[Location]) -> list[Fingerprint]:
        """Copy files on the executors, and return the size and checksum of each."""
        with safe_errors(), self.cluster.session() as spark, self.cluster.stopping_when_interrupted():
            return fingerprints(spark, sources, targets)

    def cancel(self) -> None:
        """Cancel the Spark jobs of this backend, and remove its scratch, so that no later job succeeds."""
        self.cluster.cancel()
        for scratch in self._scratches:
            scratch.remove()


@dataclass(frozen=True)
class SparkWorkspace:
    """The operations that one pipeline step can ask of Spark, with a scratch folder for intermediate tables."""

    scratch: Scratch

    @property
    def tables(self) -> SparkRuleTables:
        """Its way to read, plan and write capacities."""
        return SparkRuleTables(self.scratch)

    def copy_records(
        self, source: Location, destination: Location, options: Options, time_column: str | None, window: Window
    ) -> Copied:
        """Copy the records to Parquet. With a `time_column`, copy only those within `window`."""
        table = open_table(self.scratch, source, Reading.of_records(options, time_column))
        if time_column is None:
            write_table(self.scratch, table.frame, destination)
            return Copied(self._count_rows(destination), _origin(table))
        times = self.scratch.store(read_distinct_times(table, time_column))
        inside = times.where(is_within(window, f.col(TIME))).select(VALUE)
        name = table.header.require(time_column)
        in_window = column(name) == column(VALUE)
        gone, partial = _find_lacking_columns(table, table.only(FILE, name).frame.join(inside, in_window, "semi"))
        write_table(self.scratch, table.frame.join(inside, in_window, "semi").drop(*gone), destination)
        sides = (f.col(TIME) < as_microseconds(window.start or BEGINNING), f.col(TIME) >= as_microseconds(window.end))
        before, after = times.agg(*(f.sum(f.when(side, f.col("count"))) for side in sides)).collect()[0]
        return Copied(self._count_rows(destination), _origin(table), before or 0, after or 0, partial)

    def write_typed(self, copied: Location, destination: Location, options: Options) -> None:
        """Write copied records to `destination`, inferring column types if their source had none."""
        rows = apply_types(self.scratch, self.scratch.read(copied), str(destination), (), options.columns)
        write_table(self.scratch, rows, destination)

    def origin(self, inputs: SparkInputs) -> Origin:
        """Return the snapshot that the records were read from, if any, and whether their types have to be inferred."""
        return _origin(inputs.records)

    def open(
        self, records: Location, ownership: Any, capacities: CapacityTable | None, withdrawn: IdSet, options: Options
    ) -> SparkInputs:
        """Open the records, the link table, the capacities and the withdrawn ids as DataFrames."""
        inputs = SparkInputs.open(self.scratch, records, ownership, capacities, options)
        return replace(inputs, withdrawn_ids=self.scratch.from_texts("id", withdrawn.array)) if withdrawn else inputs

    def confine(
        self, inputs: SparkInputs, options: Options, approved: Location, history: AppendHistory | None
    ) -> SparkInputs:
        """Add to the withdrawn ids those of the extract and the ledger that are not approved."""

        def read_ids(records: Table) -> DataFrame:
            return with_ids(records, options.id_column, ()).select(f.col(ID).cast("string").alias("id"))

        published = [read_ledger(self.scratch, history, options).select("id")] if history else []
        others = union([read_ids(inputs.records), *published])
        others = others.join(read_ids(open_table(self.scratch, approved, Reading())), "id", "anti")
        withdrawn = [] if inputs.withdrawn_ids is None else [inputs.withdrawn_ids]
        return replace(inputs, withdrawn_ids=self.scratch.store(union([others, *withdrawn]).distinct()))

    def count_owned(self, inputs: SparkInputs, options: Options, users: pa.Array) -> int:
        """Count the records that any of these users owns."""
        owned = read_owned(inputs.records, inputs.ownership, options, as_text=True)
        entries = owned.select("id", f.explode("owners").alias("user"))
        return entries.join(self.scratch.from_texts("user", users), "user", "semi").select("id").distinct().count()

    def compare_owners(self, inputs: SparkInputs | None, options: Options, history: AppendHistory) -> Compared:
        """Compare on the executors. Only the owners whom the ledger lacks reach the driver."""
        return Compared(*find_unlisted_owners(self.scratch, inputs, options, history))

    def select(
        self,
        inputs: SparkInputs,
        options: Options,
        ids_needed_for: str | None,
        add_positions: bool,
        lower: LowerRoom | None = None,
    ) -> Selected:
        """Select records, and return the summary with a function that writes them.

        Spark knows no row positions, so it always needs ids, and ignores `ids_needed_for` and `add_positions`.
        """
        owned = open_owned(inputs.records, inputs.ownership, options)
        kept, summary = selection.select(
            self.scratch, owned, inputs, options, left_out=inputs.withdrawn_ids, lower=lower
        )
        return Selected(
            summary,
            lambda place: write_table(self.scratch, selection.kept_rows(self.scratch, inputs, options, kept), place),
        )

    def select_addition(
        self, inputs: SparkInputs, options: Options, history: AppendHistory, as_folder: bool
    ) -> Selected:
        """Select in append mode, and return the summary with a function that writes the whole next version anew."""
        scratch = self.scratch
        taken, unchanged, summary = appending.select_addition(scratch, inputs, options, history)

        def write(destination: Location) -> ColumnChanges | None:
            has_new = summary.records_kept or summary.records_updated
            new = selection.kept_rows(scratch, inputs, options, taken) if has_new else None
            if history.head is None:
                assert new is not None
                write_table(scratch, new, destination)
                return None
            before = replace(inputs, records=open_version(scratch, history.dataset, history.head))
            published = selection.kept_rows(scratch, before, replace(options, schema=()), unchanged)
            loses_rows = (summary.records_carried_over or 0) < history.head.records or summary.records_updated
            if history.head.types_inferred and loses_rows:
                published = without_empty_columns(published, (*options.columns, *dict(options.schema)))
            rows, changes = stack_rows(published, new, history.declarations(options, inputs.records.frame.columns))
            write_table(self.scratch, rows, destination)
            return changes

        return Selected(summary, write)

    def recount(
        self,
        inputs: SparkInputs,
        options: Options,
        extract: Location | None,
        history: AppendHistory | None,
        lists_rows: bool,
    ) -> Recounted:
        """Count each user's records again, and compare the records with the extract and the history, if given."""
        extracted = open_table(self.scratch, extract, Reading.of_records(options)) if extract else None
        return recount(self.scratch, inputs, options, extracted, history, lists_rows)

    def contents(self, inputs: SparkInputs, columns: Sequence[str] | None, with_rows: bool) -> DataFrame:
        """Return the typed records for a user's own expectations, always with all their columns and rows."""
        return apply_types(self.scratch, inputs.records.frame, inputs.records.name, (), ())

    def fingerprints(self, files: Sequence[Location]) -> list[Fingerprint]:
        """Return the size and checksum of each file, computed on the executors."""
        return fingerprints(self.scratch.spark, files)

    def _count_rows(self, written: Location) -> int:
        return Table.of_files(str(written), self.scratch.open([written])).count_rows()


def _origin(table: Table) -> Origin:
    return Origin(table.snapshot, originals.find_record_column(table.frame.columns) is not None)


def _find_lacking_columns(table: Table, rows: DataFrame) -> tuple[list[str], tuple[str, ...]]:
    """Return the columns that none of the files of these rows has, and those that only some of them have."""
    names, by_file = table.frame.columns, table.columns_by_file
    if _origin(table).is_untyped or not find_columns_of_some_files(names, by_file.values()):
        return [], ()
    paths = (re.sub(r"^\w+://", "", unquote(row[0])) for row in rows.select(FILE).distinct().collect())
    used = [by_file.get(path, names) for path in paths]
    gone = list(find_columns_of_some_files(names, [[name for own in used for name in own]])) if used else []
    return gone, tuple(name for name in find_columns_of_some_files(names, used) if name not in gone)


def bound_frame(
    records: DataFrame, ownership: Any, capacities: Any, options: Options, scratch_folder: Any
) -> tuple[DataFrame, Summary]:
    """Do the work of `bound()` for a Spark DataFrame."""
    spark = records.sparkSession
    parent = _scratch_parent(spark, scratch_folder)
    cluster = Cluster()
    with (
        safe_errors(),
        cluster.session(spark),
        scratch_in(spark, parent) as scratch,
        cluster.stopping_when_interrupted(),
    ):
        inputs = SparkInputs.open(scratch, records, ownership, capacities, options)
        owned = open_owned(inputs.records, inputs.ownership, options)
        kept, summary = selection.select(scratch, owned, inputs, options)
        # The result is lazy, like any DataFrame, so the kept ids have to stay for as long as the program does.
        lasting = Scratch(spark, parent, "kept")
        atexit.register(lasting.root.remove)
        return selection.kept_rows(lasting, inputs, options, kept), summary


def _scratch_parent(spark: Any, given: Any) -> Location:
    """Return where scratch files go: the given folder, Spark's checkpoint folder, or locally a temporary one."""
    folder = given or spark.conf.get("spark.checkpoint.dir", None)
    if folder is None and not spark.conf.get("spark.master", "").startswith("local"):
        raise BoundingError("On a cluster, give scratch: a folder or URI that the driver and all executors reach.")
    return locate(folder or tempfile.gettempdir())
