"""A file, a folder or a glob as one source."""

from __future__ import annotations

import logging
import re
from collections.abc import Iterable, Iterator, Sequence
from urllib.parse import unquote

from contribution_bounding.core.columns import fold
from contribution_bounding.core.errors import hide_addresses
from contribution_bounding.core.storage import Location
from contribution_bounding.errors import BoundingError
from contribution_bounding.runtime.progress import progress
from contribution_bounding.tables.formats import lakehouse
from contribution_bounding.tables.formats.detection import find_format, holds_mail
from contribution_bounding.tables.formats.input_file import InputFile, suffix_of
from contribution_bounding.tables.formats.mail.records import ONLY_FILE, open_mail
from contribution_bounding.tables.formats.text import JSON_SUFFIXES
from contribution_bounding.tables.listing import NAMED_AS_MAIL, list_files
from contribution_bounding.tables.reading import Reading
from contribution_bounding.tables.record_forms import complete_parts, unify_record_forms
from contribution_bounding.tables.source import Source, Spool, header_forms

log = logging.getLogger(__name__)

TIME_PARTITION = re.compile(r"(year|month|day|hour)=\d{1,4}|[^=]+=\d{4}-\d\d(-\d\d)?")
PARTITION = re.compile(r"([^/=]+)=([^/]*)(?=/)")


def open_files(location: Location, reading: Reading) -> Source:
    """Open a file, a folder, a glob, or a Delta or Iceberg table as one source."""
    if lakehouse.is_table(location):
        return lakehouse.open_table(location)
    return open_some_files(location, list_files(location, is_lookup_table=reading.is_lookup_table), reading)


def open_some_files(location: Location, files: Sequence[Location], reading: Reading) -> Source:
    """Open the given files of `location` as one source, with columns from their `column=value` folders."""
    if holds_mail(files):
        return open_mail(str(location), files, reading)
    spool, parts = Spool(), []
    columns: list[set[str]] = [set() for _ in files]
    with progress("Opening files") as advance:
        for file, found in zip(_describe_files(location, files, reading, spool), columns, strict=True):
            for part in complete_parts(find_format(file).read(file), file):
                parts.append(part)
                found.update(part.schema.names)
                advance(part.row_count)
    require_in_every_file(location, files, columns, reading.expected)
    return Source(str(location), list(unify_record_forms(parts, reading, spool)))


def _describe_files(source: Location, files: Sequence[Location], reading: Reading, spool: Spool) -> Iterator[InputFile]:
    for number, file in enumerate(files):
        yield InputFile(file, name_in_messages(source, files, number), reading, partitions_of(file, source), spool)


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
        if fixed := [number for number in lacking if suffix_of(files[number].name) not in JSON_SUFFIXES]:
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


def name_in_messages(source: Location, files: Sequence[Location], number: int) -> str:
    """Return a file's name for messages, with addresses and partition values other than times hidden.

    Folders and files are often named after a user. A file whose name had to be hidden is told by its number.
    """
    if files[number].alias or suffix_of(files[number].name) in NAMED_AS_MAIL:
        return files[number].alias or ONLY_FILE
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
