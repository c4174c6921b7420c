"""Delta and Iceberg tables, at one snapshot. Their folders also hold the files of deleted rows."""

from __future__ import annotations

import logging
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pyarrow as pa

from contribution_bounding.core.storage import Location
from contribution_bounding.errors import BoundingError, require_extra
from contribution_bounding.tables.formats.columnar import plain_batches
from contribution_bounding.tables.source import Source, Spool

log = logging.getLogger(__name__)

DELTA_LOG, ICEBERG_METADATA = "_delta_log", ".metadata.json"
BOOKKEEPING = re.compile(r"/_delta_log/|/\.hoodie/|/metadata/[^/]*\.metadata\.json$")


def is_table(place: Location) -> bool:
    """Tell whether this is the folder of a Delta or Iceberg table, or an Iceberg metadata file."""
    if place.fs.isfile(place.path):  # whoever may read one file on S3 need not have the right to look below it
        return place.name.endswith(ICEBERG_METADATA)
    return (place / DELTA_LOG).exists() or bool(_iceberg_files(place))


def open_table(place: Location) -> Source:
    """Read the current snapshot of a Delta or Iceberg table into a source."""
    name = str(place)
    open_snapshot = _open_delta if (place / DELTA_LOG).exists() else _open_iceberg
    with open_snapshot(place) as (snapshot, schema, batches):
        log.info("Reading %s at %s.", name, snapshot)
        return Source(name, Spool().add(name, plain_batches(schema, batches), names_are_safe=True), snapshot)


def refuse_part_of_table(source: Location, root: str, paths: list[str]) -> None:
    """Refuse a glob or a folder inside a table, or above one, since it would be read as plain files."""
    above = [source.at(root.rsplit("/", steps)[0]) for steps in range(min(root.count("/"), 4))]
    try:
        is_inside = any(is_table(folder) for folder in above if folder.path)
    except PermissionError:
        is_inside = False
    if is_inside or any(map(BOOKKEEPING.search, paths)):
        raise BoundingError(
            f"{source} has files of a Delta, Iceberg or Hudi table, which may hold deleted rows. "
            "Give the folder of one Delta or Iceberg table itself."
        )


@contextmanager
def _open_delta(place: Location) -> Iterator[tuple[str, pa.Schema, Iterator[pa.RecordBatch]]]:
    require_extra("deltalake", "delta", f"{place} is a Delta table")
    from deltalake import DeltaTable
    from deltalake.exceptions import DeltaError, DeltaProtocolError
    from pyarrow import fs

    with tempfile.TemporaryDirectory() as folder:
        if not place.is_local:  # deltalake cannot use the credentials that we reach the store with
            place.fs.get(f"{place.path}/{DELTA_LOG}", f"{folder}/{DELTA_LOG}", recursive=True)
        try:
            table = DeltaTable(place.path if place.is_local else folder)
        except (DeltaError, OSError):
            raise BoundingError(f"{place} is a Delta table whose log does not read. Check {DELTA_LOG}.") from None
        store = fs.LocalFileSystem() if place.is_local else fs.PyFileSystem(fs.FSSpecHandler(place.fs))
        try:
            files = table.to_pyarrow_dataset(filesystem=fs.SubTreeFileSystem(place.path, store))
            schema, batches = files.schema, _read_fragments(files)
        except DeltaProtocolError:
            batches = _read_with_delta_engine(table, place)
            schema = batches.schema  # type: ignore[attr-defined]
        yield f"Delta version {table.version()}", schema, batches


def _read_fragments(files: Any) -> Iterator[pa.RecordBatch]:
    for fragment in sorted(files.get_fragments(), key=lambda item: item.path):
        for group in fragment.split_by_row_group():
            yield from group.to_batches(schema=files.schema, use_threads=False)


def _read_with_delta_engine(table: Any, place: Location) -> Iterator[pa.RecordBatch]:
    """Read with deltalake's query engine, which knows deletion vectors and renamed columns from release 1.7 on."""
    import deltalake

    release = tuple(map(int, deltalake.__version__.split(".")[:2]))
    if not place.is_local or release < (1, 7):
        raise BoundingError(
            f"{place} uses deletion vectors or column mapping, which are read only from a disk, and "
            "with deltalake 1.7 or later. Otherwise read it with Spark, and pass on the DataFrame or an export."
        )
    reader: Iterator[pa.RecordBatch] = pa.RecordBatchReader.from_stream(
        deltalake.QueryBuilder().register("records", table).execute("SELECT * FROM records")
    )
    return reader


def _iceberg_files(place: Location) -> list[Location]:
    if place.name.endswith(ICEBERG_METADATA):
        return [place]
    return [file for file in (place / "metadata").children() if file.name.endswith(ICEBERG_METADATA)]


def _current_metadata(place: Location) -> Location:
    """Return the Iceberg metadata file that was given, or else the one that the version hint names, or the newest."""
    files, hint = _iceberg_files(place), place / "metadata" / "version-hint.text"
    if files == [place]:
        return place
    numbers = [int(found[1]) if (found := re.match(r"v?(\d+)", file.name)) else -1 for file in files]
    hinted = hint.fs.cat_file(hint.path).decode().strip() if hint.exists() else ""
    wanted = int(hinted) if hinted.isdigit() else max(numbers)
    if numbers.count(wanted) != 1:
        raise BoundingError(f"{place}: only its catalog knows the current snapshot. Give that metadata file.")
    if not hinted.isdigit():
        log.warning("%s is read at its newest metadata file. To be sure of it, give the catalog's.", str(place))
    return files[numbers.index(wanted)]


@contextmanager
def _open_iceberg(place: Location) -> Iterator[tuple[str, pa.Schema, Iterator[pa.RecordBatch]]]:
    require_extra("pyiceberg", "iceberg", f"{place} is an Iceberg table")
    from pyiceberg.catalog.noop import NoopCatalog
    from pyiceberg.io.fsspec import FsspecFileIO
    from pyiceberg.io.pyarrow import ArrowScan, PyArrowFileIO
    from pyiceberg.serializers import FromInputFile
    from pyiceberg.table import StaticTable

    class SameStore(FsspecFileIO):
        def get_fs(self, *_: Any, **__: Any) -> Any:
            return place.fs

    files = PyArrowFileIO() if place.is_local else SameStore({})
    current = _current_metadata(place).without_connection
    try:
        metadata = FromInputFile.table_metadata(files.new_input(current))
        scan = StaticTable(("source",), metadata, current, files, NoopCatalog("source")).scan()
        tasks = sorted(scan.plan_files(), key=lambda task: task.file.file_path)
    except (ValueError, NotImplementedError, FileNotFoundError):
        raise BoundingError(
            f"{place} is an Iceberg table that does not read: it is damaged, was moved, or has "
            "equality deletes, which need to be compacted first."
        ) from None
    reader = ArrowScan(metadata, files, scan.projection(), scan.row_filter)
    schema = scan.projection().as_arrow()
    batches = (batch.cast(schema) for task in tasks for batch in reader.to_record_batches([task]))
    yield f"Iceberg snapshot {metadata.current_snapshot_id}", schema, batches
