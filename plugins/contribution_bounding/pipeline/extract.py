"""Copy the records of a run into one Parquet file, which the later steps can all rely on."""

from __future__ import annotations

import hashlib
import logging
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime, time
from pathlib import Path

from contribution_bounding.core.storage import Location
from contribution_bounding.options import TABLE_NAMES, Options
from contribution_bounding.options.times import Window, span_of
from contribution_bounding.pipeline.backend import Backend, Copied, Origin
from contribution_bounding.pipeline.local import LocalBackend, copy_window
from contribution_bounding.results.steps import Extracted, RecordCount
from contribution_bounding.tables.listing import list_files
from contribution_bounding.tables.reading import Reading
from contribution_bounding.tables.sql.query import Query
from contribution_bounding.tables.writing import refuse_overwriting, writer_for

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ExtractRequest:
    """What to extract, and where to."""

    source: Location | Query
    destination: Location
    options: Options  # only those that name columns and the encoding are used
    window: Window
    time_column: str | None = None
    ownership: Query | None = None
    is_staged: bool = False  # only the next step reads it


def extract(request: ExtractRequest, backend: Backend) -> Extracted:
    """Copy the records of a window, and their link table if it is a query's."""
    source, records, window = request.source, request.destination, request.window
    refuse_overwriting(records, source)
    writer_for(records)
    copy = records if request.is_staged else originals_of(records)
    read_at = datetime.now(UTC).isoformat()
    if isinstance(source, Query):
        copied, backend = _copy_result(source, copy, request), LocalBackend()
    else:
        with backend.working("Extracting", records) as work:
            copied = work.copy_records(source, copy, request.options, request.time_column, window)
    has_originals = copy != records and copied.origin.is_untyped
    if copy != records:
        _deliver(copy, records, request.options, backend, is_untyped=has_originals)
    links = records.parent / f"{records.name}.ownership.parquet"
    if request.ownership is not None:
        request.ownership.export(links, _window_parameters(window, request.ownership))
    log.info("Extracted %s records to %s", f"{copied.records:,}", records)
    return Extracted(
        uri=records.uri,
        summary=RecordCount(copied.records, copied.rows_before_window, copied.rows_after_window),
        time_column=request.time_column,
        read_at=read_at,
        columns_of_some_files=copied.columns_of_some_files,
        snapshot=copied.origin.snapshot,
        originals_uri=copy.uri if has_originals else None,
        stamp=stamp_of(records) if has_originals else None,
        ownership_uri=None if request.ownership is None else links.uri,
        window=span_of(window),
        origin="the query" if isinstance(source, Query) else str(source),
        from_sql=isinstance(source, Query),
        options=request.options.record(only=TABLE_NAMES),
    )


def _copy_result(query: Query, copy: Location, request: ExtractRequest) -> Copied:
    parameters, origin = _window_parameters(request.window, query), Origin(None, query.is_untyped)
    if request.time_column is None:
        return Copied(query.export(copy, parameters, Reading(request.options.columns)), origin)
    result = query.source(parameters, Reading((*request.options.columns, request.time_column)))
    return replace(copy_window(result, copy, request.time_column, request.window), origin=origin)


def _window_parameters(window: Window, query: Query) -> dict[str, object]:
    """Return both ends of the window. SQLite compares them as text, where a day sorts before its own midnight."""
    is_sqlite = query.database.dialect == "sqlite"
    ends = window.parameters().items()
    return {name: end.date().isoformat() if is_sqlite and end.time() == time() else end for name, end in ends}


def _deliver(copy: Location, records: Location, options: Options, backend: Backend, *, is_untyped: bool) -> None:
    """Write the extract with ordinary columns, since anybody may read it."""
    if not is_untyped and copy.is_local and records.name.lower().endswith(".parquet") and copy.fs.isfile(copy.path):
        Path(copy.path).replace(records.path)
    else:
        with backend.working("Extracting", records) as work:
            work.write_typed(copy, records, options)
    if not is_untyped:
        copy.remove()
        if copy.is_local:
            with suppress(OSError):  # it may hold another task's
                Path(copy.parent.path).rmdir()


def originals_of(records: Location) -> Location:
    """Return where the records of an untyped source are kept as they were, beside their extract."""
    return records.parent / "_originals" / f"{records.name}.parquet"


def stamp_of(records: Location) -> str:
    """Return a value that changes whenever the extract does."""
    return hashlib.sha256(repr([file.stamp() for file in list_files(records)]).encode()).hexdigest()
