"""The backend of one machine. Some imports wait, so that extracting and publishing do not load the compiler."""

from __future__ import annotations

import json
import shutil
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from contribution_bounding.core.storage import BLOCK_BYTES, Fingerprint, Location, copy_while_hashing
from contribution_bounding.errors import BoundingError
from contribution_bounding.options import Options
from contribution_bounding.options.times import BEGINNING, Window
from contribution_bounding.ownership.capacities import CapacityTable, LowerRoom
from contribution_bounding.ownership.id_sets import IdSet
from contribution_bounding.ownership.opening import Inputs, open_records
from contribution_bounding.ownership.record_columns import find_id_column, find_id_path, read_record_ids
from contribution_bounding.pipeline.backend import Compared, Copied, Frame, Origin, Recounted, Selected, Workspace
from contribution_bounding.pipeline.next_version import NextVersion
from contribution_bounding.publishing.ledger import AppendHistory
from contribution_bounding.publishing.private_files import with_salt
from contribution_bounding.publishing.rule_tables import LocalRuleTables
from contribution_bounding.runtime.progress import progress
from contribution_bounding.runtime.threads import import_in_background
from contribution_bounding.tables import originals
from contribution_bounding.tables.column_types import ColumnChanges
from contribution_bounding.tables.files import find_columns_of_some_files, open_files
from contribution_bounding.tables.formats.parquet import NAMES_FROM_TEXT, ORIGINS, parquet_part
from contribution_bounding.tables.kept import kept_rows, without_unused_parts, write_kept
from contribution_bounding.tables.reading import Reading
from contribution_bounding.tables.source import Source
from contribution_bounding.tables.time_column import as_microseconds, flag_within, read_times
from contribution_bounding.tables.writing import encode_in_background, write_file, writer_for

LONG_RECOUNT = 500_000  # records


class LocalBackend:
    """The `Backend` that works in this process."""

    def require_writable(self, destination: Location) -> None:
        """Refuse a file name whose format cannot be written."""
        writer_for(destination)

    def working(self, activity: str, beside: Location) -> AbstractContextManager[Workspace[Inputs]]:
        """Return the workspace, which needs no start."""
        return nullcontext(LocalWorkspace())

    def copy_while_hashing(self, sources: Sequence[Location], targets: Sequence[Location]) -> list[Fingerprint]:
        """Copy the files one after another."""
        return copy_while_hashing(sources, targets)

    def cancel(self) -> None:
        """Do nothing, since all work ends with the process."""


class LocalWorkspace:
    """The `Workspace` that works in this process. It holds ids and owners in memory, and streams contents."""

    tables = LocalRuleTables()

    def copy_records(
        self, source: Location, destination: Location, options: Options, time_column: str | None, window: Window
    ) -> Copied:
        """Copy the records of the window. A plain Parquet file without a window is copied byte for byte."""
        records = open_files(source, Reading.of_records(options, time_column))
        if time_column is None and _is_plain_parquet(source, records) and destination.name.endswith(".parquet"):
            _copy(source, destination)
            return Copied(parquet_part(destination, records.name).row_count, _origin(records))
        return copy_window(records, destination, time_column, window)

    def write_typed(self, copied: Location, destination: Location, options: Options) -> None:
        """Write copied records again, with the types that their values have."""
        records = open_files(copied, Reading())
        if records.row_count:
            write_kept(destination, records, np.ones(records.row_count, np.bool_), (), options.columns)
        else:
            write_file(destination, records.schema, [])

    def origin(self, inputs: Inputs) -> Origin:
        """Say where the records came from."""
        return _origin(inputs.records)

    def open(
        self, records: Location, ownership: Any, capacities: CapacityTable | None, withdrawn: IdSet, options: Options
    ) -> Inputs:
        """Open the inputs as sources that can be read several times."""
        return replace(Inputs.open(records, ownership, capacities, options), withdrawn_ids=withdrawn.array)

    def confine(self, inputs: Inputs, options: Options, approved: Location, history: AppendHistory | None) -> Inputs:
        """Add to the withdrawn ids those of the extract and the ledger that are not approved."""

        def read_ids(records: Source) -> pa.ChunkedArray:
            return read_record_ids(records, find_id_column(records, options.id_column))

        published = history.read_ledger(options).ids if history else ()
        others = IdSet.of(read_ids(inputs.records), published) - IdSet.of(read_ids(open_files(approved, Reading())))
        return replace(inputs, withdrawn_ids=IdSet.of(others.array, inputs.withdrawn_ids or ()).array)

    def count_owned(self, inputs: Inputs, options: Options, users: pa.Array) -> int:
        """Count the records that any of these users owns."""
        from contribution_bounding.ownership.links import read_links

        ids = read_record_ids(inputs.records, find_id_column(inputs.records, options.id_column))
        links = read_links(inputs.records, inputs.ownership, ids, options)
        return int((links.without(users).counts < links.counts).sum())

    def compare_owners(self, inputs: Inputs | None, options: Options, history: AppendHistory) -> Compared:
        """Compare with the whole ledger in memory."""
        from contribution_bounding.ownership.corrections import find_unlisted_owners

        return Compared(*find_unlisted_owners(inputs, history.read_ledger(options), options))

    def select(
        self,
        inputs: Inputs,
        options: Options,
        ids_needed_for: str | None,
        add_positions: bool,
        lower: LowerRoom | None = None,
    ) -> Selected:
        """Run the rounds. With `add_positions`, records without ids get their row position as one."""
        from contribution_bounding.selection.problem import Problem
        from contribution_bounding.selection.solve import select

        selection = select(
            Problem.read(inputs, options, ids_needed_for=ids_needed_for), options, inputs.capacities, lower=lower
        )
        has_ids = find_id_path(inputs.records, options.id_column) is not None

        def write(destination: Location) -> None:
            if has_ids or not add_positions:
                write_kept(destination, inputs.records, selection.kept, options.schema, options.columns)
                return
            kept = kept_rows(inputs.records, selection.kept, options.schema, options.columns)
            batches = _with_positions(kept.batches(), np.flatnonzero(selection.kept), options.id_column)
            write_file(destination, kept.schema.append(pa.field(options.id_column, pa.int64())), batches)

        return Selected(selection.summary, write, not has_ids, selection.busiest_owners)

    def select_addition(self, inputs: Inputs, options: Options, history: AppendHistory, as_folder: bool) -> Selected:
        """Run the rounds on the new records, with the whole ledger in memory."""
        from contribution_bounding.selection.appending import select_addition

        ledger = history.read_ledger(options)
        addition = select_addition(inputs, options, ledger, history.upkeep, may_have_fewer=history.may_have_lost_owners)

        def write(destination: Location) -> ColumnChanges | None:
            taken = None  # an extract that gives no record must not change the columns either
            if addition.taken.any():
                taken = kept_rows(inputs.records, addition.taken, options.schema, options.columns)
            if history.head is None:
                assert taken is not None
                write_file(destination, taken.schema, taken.batches(), taken.row_count)
                return None
            declarations = history.declarations(options, inputs.records.schema.names)
            version = NextVersion(history.dataset, history.head, addition.dropped_ids, options, taken, declarations)
            (version.write_folder if as_folder else version.write_file)(destination)
            return version.column_changes

        return Selected(addition.summary, write, busiest_owners=addition.busiest_owners)

    def recount(
        self,
        inputs: Inputs,
        options: Options,
        extract: Location | None,
        history: AppendHistory | None,
        lists_rows: bool,
    ) -> Recounted:
        """Count again with NumPy, and encode the ledger rows on another core."""
        from contribution_bounding.checks.recount import recount

        extracted = None if extract is None else open_records(extract, options)
        with _suite_loading() if inputs.records.row_count > LONG_RECOUNT else nullcontext():
            counts = recount(inputs, options, extracted, history, lists_rows=lists_rows)
        write_ledger = None
        if counts.ledger_rows is not None:
            write_ledger = encode_in_background(with_salt(counts.ledger_schema), counts.ledger_rows)
        return Recounted(*counts.frames(), counts.figures, extracted.row_count if extracted else None, write_ledger)

    def contents(self, inputs: Inputs, columns: Sequence[str] | None, with_rows: bool) -> Frame:
        """Load these columns, or all, into a pandas DataFrame."""
        import pandas as pd

        records = inputs.records
        if originals.find_record_column(records.schema.names):
            records = kept_rows(records, np.ones(records.row_count, np.bool_))
        if not with_rows:
            return pd.DataFrame(columns=records.schema.names)
        # A column that is absent is left to the expectation, which then fails.
        wanted = [name for name in records.schema.names if columns is None or name in columns]
        if not wanted:
            return pd.DataFrame(index=pd.RangeIndex(records.row_count))
        table = pa.table({name: records.column(name) for name in wanted})
        frame = table.to_pandas()
        for name, values in zip(wanted, table.columns, strict=True):
            if pa.types.is_integer(values.type) and values.null_count:  # which pandas would turn into floats
                frame[name] = pd.arrays.IntegerArray(np.array(values.fill_null(0)), np.array(values.is_null()))
        return frame

    def fingerprints(self, files: Sequence[Location]) -> list[Fingerprint]:
        """Hash the files one after another."""
        return [file.fingerprint() for file in files]


def copy_window(records: Source, destination: Location, time_column: str | None, window: Window) -> Copied:
    """Write the records of the window, or all without a `time_column`, and note the files that they are from."""
    origin, rows = _origin(records), records.row_count
    is_within, before = np.ones(rows, np.bool_), 0
    partial: tuple[str, ...] = ()
    if time_column is not None:
        times = read_times(records, time_column)
        is_within, before = flag_within(window, times), int((times < as_microseconds(window.start or BEGINNING)).sum())
        if not origin.is_untyped:  # a file of another window must not hide that a column has gone, nor change its type
            records, is_within = without_unused_parts(records, is_within)
            partial = find_columns_of_some_files(records.schema.names, (part.schema.names for part in records.parts))
    rows_by_file, start = Counter[str](), 0
    for part in records.parts:
        rows_by_file[part.name] += int(is_within[start : start + part.row_count].sum())
        start += part.row_count
    marks = {} if records.names_are_safe else {NAMES_FROM_TEXT: b""}
    if len(rows_by_file) > 1:
        marks[ORIGINS] = json.dumps(list((+rows_by_file).items())).encode()
    batches = records.batches() if time_column is None else records.where(is_within)
    count = write_file(destination, records.schema.with_metadata(marks), batches)
    return Copied(count, origin, before, rows - count - before, partial if count else ())


def _is_plain_parquet(source: Location, records: Source) -> bool:
    """Tell whether this is one file with ordinary columns, which need not be decoded to be copied."""
    if not source.fs.isfile(source.path) or _origin(records).is_untyped:
        return False
    with source.open() as stream:
        return stream.read(4) == b"PAR1" and bool(records.schema.equals(records.parts[0].schema))


def _copy(source: Location, destination: Location) -> None:
    stamp = source.stamp()
    with progress("Copying records"), source.open() as stream, destination.create() as copy:
        shutil.copyfileobj(stream, copy, BLOCK_BYTES)
        if source.stamp() != stamp:
            raise BoundingError(f"{source} changed while it was being read.")


def _suite_loading() -> AbstractContextManager[None]:
    """Import Great Expectations on the other core, since that takes about as long as a long recount."""
    from contribution_bounding.ownership.numbering import Numbering

    Numbering().add(pa.array([0]))  # Arrow loads pandas on first use, and numba SciPy: the suite needs both too
    return import_in_background("contribution_bounding.checks.suite")


def _origin(records: Source) -> Origin:
    return Origin(records.snapshot, originals.find_record_column(records.schema.names) is not None)


def _with_positions(batches: Iterator[pa.RecordBatch], positions: np.ndarray, name: str) -> Iterator[pa.RecordBatch]:
    start = 0
    for batch in batches:
        yield batch.append_column(name, pa.array(positions[start : start + len(batch)]))
        start += len(batch)
