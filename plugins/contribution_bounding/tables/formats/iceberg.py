"""Iceberg tables, at the snapshot that a metadata file names."""

from __future__ import annotations

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pyarrow as pa

from contribution_bounding.core.storage import Location
from contribution_bounding.errors import BoundingError, require_extra
from contribution_bounding.tables.formats.compression import open_unpacked

log = logging.getLogger(__name__)

METADATA = re.compile(r"\.metadata\.json(\.gz)?$")


def list_metadata(folder: Location) -> list[Location]:
    """Return the metadata files of the table in this folder, or none if it is no table."""
    return [file for file in (folder / "metadata").children() if METADATA.search(file.name)]


def _find_current_metadata(place: Location) -> Location:
    """Return the metadata file that was given, or else the newest.

    A version hint is written after its commit, so it may be behind. It only shows that the table has no catalog.
    """
    if METADATA.search(place.name):
        return place
    files = list_metadata(place)
    numbers = [int(found[1]) if (found := re.match(r"v?(\d+)", file.name)) else -1 for file in files]
    if numbers.count(max(numbers)) != 1:
        raise BoundingError(f"{place}: only its catalog knows the current snapshot. Give that metadata file.")
    if not (place / "metadata" / "version-hint.text").exists():
        log.warning("%s is read at its newest metadata file. To be sure of it, give the catalog's.", str(place))
    return files[numbers.index(max(numbers))]


@contextmanager
def open_snapshot(place: Location) -> Iterator[tuple[str, pa.Schema, Iterator[pa.RecordBatch]]]:
    """Yield the name of the table's current snapshot, its schema and its rows."""
    require_extra("pyiceberg", "iceberg", f"{place} is an Iceberg table")
    from pyiceberg.catalog.noop import NoopCatalog
    from pyiceberg.exceptions import ValidationError
    from pyiceberg.io.fsspec import FsspecFileIO
    from pyiceberg.io.pyarrow import ArrowScan, PyArrowFileIO
    from pyiceberg.table import StaticTable
    from pyiceberg.table.metadata import TableMetadataUtil

    class SameStore(FsspecFileIO):
        def get_fs(self, *_: Any, **__: Any) -> Any:
            return place.fs

    files, current = PyArrowFileIO() if place.is_local else SameStore({}), _find_current_metadata(place)
    with open_unpacked(current, str(current)) as stream:
        content = stream.read()
    try:
        metadata = TableMetadataUtil.parse_raw(content.decode())
        scan = StaticTable(("source",), metadata, current.without_connection, files, NoopCatalog("source")).scan()
        tasks = sorted(scan.plan_files(), key=lambda task: task.file.file_path)
    except FileNotFoundError:
        cause = "whose metadata names files that are not there. If it was moved, give its old place"
        raise BoundingError(f"{place} is an Iceberg table {cause}.") from None
    except (ValueError, NotImplementedError, ValidationError) as error:
        has_deletes = "equality" in str(error).lower()
        cause = "with equality deletes. Compact it first" if has_deletes else "whose metadata pyiceberg cannot read"
        raise BoundingError(f"{place} is an Iceberg table {cause}.") from None
    reader = ArrowScan(metadata, files, scan.projection(), scan.row_filter)
    schema = scan.projection().as_arrow()
    batches = (batch.cast(schema) for task in tasks for batch in reader.to_record_batches([task]))
    yield f"Iceberg snapshot {metadata.current_snapshot_id}", schema, batches
