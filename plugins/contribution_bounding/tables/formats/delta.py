"""Delta tables, at their newest version."""

from __future__ import annotations

import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pyarrow as pa

from contribution_bounding.core.storage import Location
from contribution_bounding.errors import BoundingError, require_extra

LOG = "_delta_log"
# We judge a table's protocol ourselves, since some releases of deltalake read renamed columns as nulls, in silence.
PLAIN_FEATURES = {"timestampNtz", "vacuumProtocolCheck", "v2Checkpoint"}
FIRST_RELEASE_WITH_ENGINE = (1, 7)
USE_SPARK = "read it with Spark, and pass on the DataFrame or an export."


@contextmanager
def open_snapshot(place: Location) -> Iterator[tuple[str, pa.Schema, Iterator[pa.RecordBatch]]]:
    """Yield the name of the table's version, its schema and its rows."""
    require_extra("deltalake", "delta", f"{place} is a Delta table")
    from deltalake import DeltaTable
    from deltalake.exceptions import DeltaError

    with tempfile.TemporaryDirectory() as folder:
        if not place.is_local:  # deltalake cannot use the credentials that we reach the store with
            place.fs.get(f"{place.path}/{LOG}", f"{folder}/{LOG}", recursive=True)
        try:
            table = DeltaTable(place.path if place.is_local else folder)
        except (DeltaError, OSError):
            raise BoundingError(f"{place} is a Delta table whose log does not read. Check {LOG}.") from None
        features = _find_features(table)
        try:
            _refuse_shallow_clone(table, place)
            opened = None if features else _read_files(table, place)
            schema, batches = opened or _read_with_engine(table, place, features or table.protocol().reader_features)
            yield f"Delta version {table.version()}", schema, batches
        except DeltaError:
            listed = features or table.protocol().reader_features
            if not listed:
                raise
            raise BoundingError(
                f"{place} uses a table feature that this release of deltalake does not read: {_name(listed)}. "
                f"Upgrade deltalake, or {USE_SPARK}"
            ) from None


def _find_features(table: Any) -> set[str]:
    """Return the table's features under which its files do not mean what they say as plain Parquet."""
    features = set(table.protocol().reader_features or ()) - PLAIN_FEATURES
    is_mapped = table.metadata().configuration.get("delta.columnMapping.mode", "none").lower() != "none"
    return features | {"columnMapping"} if is_mapped else features


def _name(features: Any) -> str:
    return ", ".join(sorted(re.sub(r"(?<=[a-z])(?=[A-Z])|\W", " ", feature).lower() for feature in features or ()))


def _refuse_shallow_clone(table: Any, place: Location) -> None:
    paths = pa.table(table.get_add_actions())["path"].to_pylist() if table.file_uris() else ()
    if any(re.match(r"/|[a-z][a-z0-9]*:/", path) for path in paths):
        raise BoundingError(f"{place} is a shallow clone, whose files lie in another table. Give that, or {USE_SPARK}")


def _read_files(table: Any, place: Location) -> tuple[pa.Schema, Iterator[pa.RecordBatch]] | None:
    """Read the table's files with Arrow, or return None if deltalake will not list them for that."""
    from deltalake.exceptions import DeltaProtocolError
    from pyarrow import dataset, fs

    store = fs.LocalFileSystem() if place.is_local else fs.PyFileSystem(fs.FSSpecHandler(place.fs))
    reading = dataset.ParquetReadOptions(coerce_int96_timestamp_unit="us")  # see `parquet.py`
    try:
        files = table.to_pyarrow_dataset(
            filesystem=fs.SubTreeFileSystem(place.path, store), parquet_read_options=reading
        )
    except DeltaProtocolError:
        return None
    fragments = sorted(files.get_fragments(), key=lambda item: item.path)
    groups = (group for fragment in fragments for group in fragment.split_by_row_group())
    return files.schema, (
        batch for group in groups for batch in group.to_batches(schema=files.schema, use_threads=False)
    )


def _read_with_engine(table: Any, place: Location, features: Any) -> tuple[pa.Schema, Iterator[pa.RecordBatch]]:
    """Read with deltalake's query engine, which knows deletion vectors and renamed columns."""
    import deltalake

    if not place.is_local or tuple(map(int, deltalake.__version__.split(".")[:2])) < FIRST_RELEASE_WITH_ENGINE:
        raise BoundingError(
            f"{place} uses a table feature that is read only from a disk, and with deltalake 1.7 or later: "
            f"{_name(features)}. Otherwise {USE_SPARK}"
        )
    query = deltalake.QueryBuilder().register("records", table).execute("SELECT * FROM records")
    batches = pa.RecordBatchReader.from_stream(query)
    return batches.schema, batches
