"""A file, a folder or a glob as one source."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from urllib.parse import unquote

import pyarrow as pa

from contribution_bounding.data.delimited import QuotingError, read_delimited
from contribution_bounding.data.json_records import read_json
from contribution_bounding.data.parquet import parquet_part, read_packed_parquet
from contribution_bounding.data.source import Part, Source, Spool, fold, header_forms
from contribution_bounding.data.storage import Location
from contribution_bounding.data.text import detect_encoding, open_text, open_unpacked
from contribution_bounding.errors import BoundingError
from contribution_bounding.progress import progress

DATA_NAME = re.compile(
    r"(\.(parquet|parq|pq|csv|tsv|tab|txt|json|jsonl|ndjson)|^[^.]*)(\.(gz|bz2|xz|zst|zip))?$", re.IGNORECASE
)
STARTS_AS_JSON = re.compile(r'[\s\ufeff]*(\{\s*["}]|\[\s*[{\]])')
PARTITION = re.compile(r"([^/=]+)=([^/]*)(?=/)")


def open_files(location: Location, expected: Sequence[str] = (), encoding: str | None = None) -> Source:
    """`expected` names columns by which a text file's header row is recognised."""
    return open_some_files(location, list_files(location), expected, encoding)


def open_some_files(
    location: Location, files: Sequence[Location], expected: Sequence[str], encoding: str | None
) -> Source:
    spool, parts = Spool(), []
    columns: list[set[str]] = [set() for _ in files]
    with progress("Opening files") as advance:
        for file, found in zip(files, columns, strict=True):
            name = _without_ids(str(file), expected)
            for part in _read_file(file, name, expected, encoding, spool):
                parts.append(_with_partitions(part, partitions_of(file, location)))
                found.update(parts[-1].schema.names)
                advance(part.row_count)
    require_in_every_file(files, columns, expected)
    return Source(str(location), parts)


def require_in_every_file(files: Sequence[Location], columns: Sequence[Iterable[str]], expected: Sequence[str]) -> None:
    """If one export says `from` where the others say `sender`, its senders would silently have no cap."""
    present = [set(map(fold, names)) for names in columns]
    for name in expected:
        forms = header_forms(name)
        lacking = [file for file, names in zip(files, present, strict=True) if names and not names & forms]
        if lacking and any(names & forms for names in present):
            raise BoundingError(
                f"{_without_ids(str(lacking[0]), expected)} has no column '{name}', unlike other files."
            )


def list_files(location: Location) -> list[Location]:
    if location.exists() and location.fs.isfile(location.path):
        return [location]
    if location.exists():
        root, paths = location.path, location.fs.find(location.path)
    elif wildcard := re.search(r"[*?\[]", location.path):
        root = location.path[: wildcard.start()].rpartition("/")[0]
        paths = [path for match in location.fs.glob(location.path) for path in location.fs.find(match)]
    else:
        raise BoundingError(f"{location} does not exist.")
    # As in Spark and Arrow, names that start with a dot or an underscore are bookkeeping.
    visible = {path for path in paths if not re.search(r"/[._]|/$", path[len(root) :])}
    files = [location.at(path) for path in sorted(visible)]
    if not files:
        raise BoundingError(f"{location} holds or matches no file.")
    for file in files:
        if not DATA_NAME.search(file.name):
            raise BoundingError(
                f"{location} also holds {file.name}, which is not named as data. Use a glob such as *.parquet."
            )
    return files


def _read_file(file: Location, name: str, expected: Sequence[str], encoding: str | None, spool: Spool) -> list[Part]:
    with file.open() as stream:
        magic = stream.read(4)
    if magic == b"PAR1" or (not magic and file.name.endswith(".parquet")):
        return [parquet_part(file, name)]
    with open_unpacked(file, name) as stream:
        if stream.read(4) == b"PAR1":
            return spool.add(name, read_packed_parquet(stream, name), names_are_safe=True)

    encoding = detect_encoding(file, name, encoding)
    with open_text(file, name, encoding) as text:
        start = text.read(2**16)
    is_json = STARTS_AS_JSON.match(start) or re.search(r"\.(nd)?jsonl?(\.\w+)?$", file.name, re.IGNORECASE)

    def parse(*, quoted: bool) -> list[Part]:
        with open_text(file, name, encoding) as text:
            batches = read_json(text, name) if is_json else read_delimited(text, name, expected, quoted=quoted)
            return spool.add(name, batches, names_are_safe=False)

    try:
        return parse(quoted=True)
    except QuotingError as error:
        if error.delimiter != "\t":
            raise BoundingError(str(error)) from None
    return parse(quoted=False)


def _without_ids(name: str, id_columns: Sequence[str]) -> str:
    """Data partitioned by owner has user ids in its folder names."""
    hidden = set(map(fold, id_columns))
    return PARTITION.sub(lambda match: f"{match[1]}=*" if fold(match[1]) in hidden else match[0], name)


def partitions_of(file: Location, source: Location) -> dict[str, str | None]:
    """Folders named `column=value`, as Spark and Hive write them, stand for text columns."""
    return {
        column: None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
        for column, value in PARTITION.findall(file.path.removeprefix(source.path))
    }


def _with_partitions(part: Part, partitions: dict[str, str | None]) -> Part:
    constants = {column: value for column, value in partitions.items() if column not in part.schema.names}
    if not constants:
        return part

    def read(columns: list[str]) -> Iterator[pa.RecordBatch]:
        stored = [column for column in columns if column not in constants]
        for batch in part.read(stored or part.schema.names[:1]):
            for column, value in constants.items():
                batch = batch.append_column(column, pa.repeat(pa.scalar(value, pa.string()), len(batch)))
            yield batch

    schema = pa.schema([*part.schema, *(pa.field(column, pa.string()) for column in constants)])
    return replace(part, schema=schema, read=read)
