"""JSON and delimited text: through Arrow's parsers if they take the file, and otherwise by the careful readers."""

from __future__ import annotations

import codecs
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import IO

import pyarrow as pa

from contribution_bounding.errors import BoundingError
from contribution_bounding.tables.formats import native
from contribution_bounding.tables.formats.decoding import NEVER_UTF_8, detect_encoding, open_text
from contribution_bounding.tables.formats.delimited import read_delimited
from contribution_bounding.tables.formats.input_file import Format, InputFile
from contribution_bounding.tables.formats.json_records import read_json
from contribution_bounding.tables.formats.quoting import QuotingError
from contribution_bounding.tables.source import Part

STARTS_AS_JSON = re.compile(r'[\s\ufeff]*(\{\s*["}]|\[\s*[{\]])')
JSON_SUFFIXES = ("json", "jsonl", "ndjson", "ndjsonl")


def _read_json(file: InputFile) -> list[Part]:
    reading = file.reading
    if not (file.constants or reading.records_path or reading.is_lookup_table):
        with suppress(*native.HAND_OVER_ERRORS):
            if _read_start_for_arrow(file).startswith("{"):
                with file.open() as stream:
                    return file.store(native.read_json_lines(stream, file.name, reading), names_are_safe=False)
    parse = partial(read_json, name=file.name, reading=reading, constants=file.constants)
    return _read_carefully(file, detect_encoding(file.location, file.name, reading.encoding), parse)


def _read_delimited(file: InputFile) -> list[Part]:
    with suppress(*native.HAND_OVER_ERRORS):
        start = _read_start_for_arrow(file)
        with file.open() as stream:
            return file.store(native.read_delimited(stream, start, file), names_are_safe=False)
    encoding = detect_encoding(file.location, file.name, file.reading.encoding)
    try:
        return _read_carefully(file, encoding, partial(read_delimited, file=file, quoted=True))
    except QuotingError as error:
        if error.delimiter not in "\t\x01":
            raise BoundingError(str(error)) from None
    return _read_carefully(file, encoding, partial(read_delimited, file=file, quoted=False))


def _read_start_for_arrow(file: InputFile) -> str:
    """Return the start of a large file, or raise `HandOver`. Arrow takes the file for UTF-8, and verifies that."""
    with file.open() as stream:
        head = stream.read(native.HEAD_BYTES)
    if len(head) < native.HEAD_BYTES or b"\0" in head or (file.reading.encoding or "").startswith(NEVER_UTF_8):
        raise native.HandOver
    return codecs.getincrementaldecoder("utf-8-sig")().decode(head)


def _read_carefully(file: InputFile, encoding: str, parse: Callable[[IO[str]], Iterator[pa.RecordBatch]]) -> list[Part]:
    if file.reading.is_lookup_table and not file.head_as_text.lstrip("\ufeff").strip():
        raise BoundingError(f"{file.name} is empty: it has no header row. Add one that names the columns.")
    with open_text(file.location, file.name, encoding) as text:
        return file.store(parse(text), names_are_safe=False)


JSON = Format(
    JSON_SUFFIXES, lambda file: file.suffix in JSON_SUFFIXES or STARTS_AS_JSON.match(file.head_as_text), _read_json
)
DELIMITED = Format(("csv", "tsv", "tab", "txt", ""), lambda file: True, _read_delimited)
