"""Copy the records of a run into one Parquet file, which the later steps can all rely on."""

from __future__ import annotations

import hashlib
import logging
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from contribution_bounding.core.storage import Location
from contribution_bounding.options import TABLE_NAMES, Options
from contribution_bounding.pipeline.backend import Backend, Copied, Origin
from contribution_bounding.pipeline.local import LocalBackend
from contribution_bounding.results.steps import Extracted, RecordCount
from contribution_bounding.tables.files import list_files
from contribution_bounding.tables.reading import Reading
from contribution_bounding.tables.sql.query import Query
from contribution_bounding.tables.writing import refuse_overwriting, writer_for
from contribution_bounding.times import Window, span_of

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
    if isinstance(source, Query):
        count = source.export(copy, window.parameters(), Reading(request.options.columns))
        copied = Copied(count, Origin(None, source.is_untyped))
        backend = LocalBackend()
    else:
        with backend.working("Extracting", records) as work:
            copied = work.copy_records(source, copy, request.options, request.time_column, window)
    has_originals = copy != records and copied.origin.is_untyped
    if copy != records:
        _deliver(copy, records, request.options, backend, is_untyped=has_originals)
    links = records.parent / f"{records.name}.ownership.parquet"
    if request.ownership is not None:
        request.ownership.export(links, window.parameters())
    log.info("Extracted %s records to %s", f"{copied.records:,}", records)
    return Extracted(
        uri=records.uri,
        summary=RecordCount(copied.records),
        snapshot=copied.origin.snapshot,
        originals_uri=copy.uri if has_originals else None,
        stamp=stamp_of(records) if has_originals else None,
        ownership_uri=None if request.ownership is None else links.uri,
        window=span_of(window),
        origin="the query" if isinstance(source, Query) else str(source),
        from_sql=isinstance(source, Query),
        options=request.options.record(only=TABLE_NAMES),
    )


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
