"""A file, a folder or a glob as one source."""

from __future__ import annotations

import logging
import re
from collections.abc import Iterable, Sequence
from urllib.parse import unquote

from contribution_bounding.core.columns import fold
from contribution_bounding.core.errors import hide_addresses
from contribution_bounding.core.storage import Location
from contribution_bounding.errors import BoundingError
from contribution_bounding.progress import progress
from contribution_bounding.tables.formats import lakehouse
from contribution_bounding.tables.formats.detection import JSON_NAME, read_file, unify_record_forms
from contribution_bounding.tables.reading import Reading
from contribution_bounding.tables.source import Source, Spool, header_forms

log = logging.getLogger(__name__)

DATA_NAME = re.compile(
    r"(\.(parquet|parq|pq|csv|tsv|tab|txt|json|jsonl|ndjson|arrows?|feather|ipc|orc|xlsx|xlsm)|^[^.]*)(\.(gz|bz2|xz|zst|zip))?$",
    re.IGNORECASE,
)
TIME_PARTITION = re.compile(r"(year|month|day|hour)=\d{1,4}|[^=]+=\d{4}-\d\d(-\d\d)?")
PARTITION = re.compile(r"([^/=]+)=([^/]*)(?=/)")


def open_files(location: Location, reading: Reading) -> Source:
    """Open a file, a folder, a glob, or a Delta or Iceberg table as one source."""
    if lakehouse.is_table(location):
        return lakehouse.open_table(location)
    return open_some_files(location, list_files(location), reading)


def open_some_files(location: Location, files: Sequence[Location], reading: Reading) -> Source:
    """Open the given files of `location` as one source, with columns from their `column=value` folders."""
    spool, parts = Spool(), []
    columns: list[set[str]] = [set() for _ in files]
    with progress("Opening files") as advance:
        for number, (file, found) in enumerate(zip(files, columns, strict=True)):
            name, partitions = name_in_messages(location, files, number), partitions_of(file, location)
            for part in read_file(file, name, reading, partitions, spool):
                parts.append(part)
                found.update(part.schema.names)
                advance(part.row_count)
    require_in_every_file(location, files, columns, reading.expected)
    return Source(str(location), list(unify_record_forms(parts, reading, spool)))


def require_in_every_file(
    source: Location, files: Sequence[Location], columns: Sequence[Iterable[str]], expected: Sequence[str]
) -> None:
    """Refuse an expected column that some files have and others lack. For JSON files, only warn.

    If one export says `from` where the others say `sender`, its senders would silently have no cap.
    """
    present = [set(map(fold, names)) for names in columns]
    for name in expected:
        forms = header_forms(name)
        if not any(names & forms for names in present):
            continue
        lacking = [number for number, names in enumerate(present) if names and not names & forms]
        # JSON has no header: a key that none of a file's records has is null in each.
        if fixed := [number for number in lacking if not JSON_NAME.search(files[number].name)]:
            raise BoundingError(
                f"{name_in_messages(source, files, fixed[0])} has no column '{name}', unlike other files. "
                "Give the column the same name in every file."
            )
        if lacking:
            first = name_in_messages(source, files, lacking[0])
            log.warning("Files in which no record has '%s': %d. The first is %s.", name, len(lacking), first)


def find_columns_of_some_files(names: Sequence[str], by_file: Iterable[Iterable[str]]) -> tuple[str, ...]:
    """Return those of the columns that some of the files lack."""
    present = [set(map(fold, columns)) for columns in by_file]
    return tuple(name for name in names if not all(fold(name) in columns for columns in present))


def list_files(location: Location) -> list[Location]:
    """Return the data files of a file, a folder or a glob, sorted by path and without bookkeeping files."""
    if location.exists() and location.fs.isfile(location.path):
        return [location]
    if location.exists():
        root, paths = location.path, location.fs.find(location.path)
    elif wildcard := re.search(r"[*?\[]", location.path):
        root = location.path[: wildcard.start()].rpartition("/")[0]
        paths = [path for match in location.fs.glob(location.path) for path in location.fs.find(match)]
    else:
        raise BoundingError(f"{location} does not exist. Check the path.")
    lakehouse.refuse_part_of_table(location, root, paths)
    # As in Spark and Arrow, names that start with a dot or an underscore (in Excel, ~$) are bookkeeping.
    visible = {path for path in paths if not re.search(r"/[._]|/~\$|/$", path[len(root) :])}
    files = [location.at(path) for path in sorted(visible)]
    if not files:
        raise BoundingError(f"{location} holds or matches no file. Check the path: names like .x and _x are skipped.")
    for file in files:
        if not DATA_NAME.search(file.name):
            raise BoundingError(
                f"{location} also holds {hide_addresses(file.name)}, which is not named as data. "
                "Use a glob such as *.parquet."
            )
    return files


def name_in_messages(source: Location, files: Sequence[Location], number: int) -> str:
    """Return a file's name for messages, with addresses and partition values other than times hidden.

    Folders and files are often named after a user. A file whose name had to be hidden is told by its number.
    """
    path = files[number].path
    hidden = PARTITION.sub(lambda match: match[0] if TIME_PARTITION.fullmatch(match[0]) else f"{match[1]}=*", path)
    hidden = hide_addresses(hidden)
    name = source.alias + hidden.removeprefix(source.path) if source.alias else source.prefix + hidden
    return name if hidden == path or len(files) == 1 else f"{name} (file {number + 1} of {len(files)}, by name)"


def partitions_of(file: Location, source: Location) -> dict[str, str | None]:
    """Return the text columns that a file's `column=value` folders stand for, as Spark and Hive write them."""
    return {
        column: None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
        for column, value in PARTITION.findall(file.path.removeprefix(source.path))
    }
