"""Tables with a history: Delta, Iceberg and Hudi. Their folders also hold the files of deleted rows."""

from __future__ import annotations

import logging
import os
import re
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

from contribution_bounding.core.storage import Location
from contribution_bounding.errors import BoundingError
from contribution_bounding.tables.conversion import plain_batches
from contribution_bounding.tables.formats import delta, iceberg
from contribution_bounding.tables.formats.input_file import suffix_of
from contribution_bounding.tables.source import Source, Spool

log = logging.getLogger(__name__)

BOOKKEEPING = re.compile(rf"/{delta.LOG}/|/\.hoodie(/|_partition_metadata)|/metadata/[^/]*{iceberg.METADATA.pattern}")
HUDI_MARKS = (".hoodie", ".hoodie_partition_metadata")
NEVER_IN_A_TABLE = ("csv", "tsv", "txt", "json", "jsonl", "xlsx", "mbox", "eml")
LOOKS_AT_ONCE = 16  # on an object store each takes a request


def is_table(place: Location) -> bool:
    """Tell whether this is the folder of a Delta or Iceberg table, or an Iceberg metadata file."""
    if place.fs.isfile(place.path):  # whoever may read one file on S3 need not have the right to look below it
        return bool(iceberg.METADATA.search(place.name))
    return (place / delta.LOG).exists() or bool(iceberg.list_metadata(place))


def open_table(place: Location) -> Source:
    """Read the current snapshot of a Delta or Iceberg table into a source."""
    name = str(place)
    is_delta = not iceberg.METADATA.search(place.name) and (place / delta.LOG).exists()
    with (delta.open_snapshot if is_delta else iceberg.open_snapshot)(place) as (snapshot, schema, batches):
        log.info("Reading %s at %s.", name, snapshot)
        return Source(name, Spool().add(name, plain_batches(schema, batches), names_are_safe=True), snapshot)


def refuse_part_of_table(source: Location, paths: Sequence[str]) -> None:
    """Refuse files of which any lies in a table, however far below its folder, since they would be read as plain."""
    candidates = [path for path in paths if suffix_of(path.rpartition("/")[2]) not in NEVER_IN_A_TABLE]
    if source.is_local:  # a link may lead into a table
        parents = {path.rpartition("/")[0] for path in candidates}
        links = [path for path in candidates if os.path.islink(path)]  # noqa: PTH114
        candidates += [*map(os.path.realpath, links), *(os.path.realpath(folder) + "/" for folder in parents)]
    folders = set()
    for path in candidates:
        while (path := path.rpartition("/")[0]) and path not in folders:
            folders.add(path)
    with ThreadPoolExecutor(1 if source.is_local else LOOKS_AT_ONCE) as pool:
        if any(map(BOOKKEEPING.search, paths)) or any(pool.map(_is_folder_of_table, map(source.at, folders))):
            raise BoundingError(
                f"{source} has files of a Delta, Iceberg or Hudi table, which may hold deleted rows. "
                "Give the folder of one Delta or Iceberg table itself. Export a Hudi table first."
            )


def _is_folder_of_table(folder: Location) -> bool:
    try:
        return is_table(folder) or any((folder / mark).exists() for mark in HUDI_MARKS)
    except PermissionError:
        return False
