"""CSV and JSON Lines through Arrow's parsers, several blocks at a time.

Arrow alone would let a stray quote swallow rows, or pass over a key that holds owners. So a block goes to it only
if it matches a grammar in which Arrow and the careful readers agree. Anything else is handed over to those, which
also word every error.
"""

from __future__ import annotations

import codecs
import csv
import io
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from contribution_bounding.errors import BoundingError
from contribution_bounding.runtime.threads import in_order
from contribution_bounding.tables import json_text, originals
from contribution_bounding.tables.conversion import common_type
from contribution_bounding.tables.formats import delimited
from contribution_bounding.tables.formats.input_file import InputFile
from contribution_bounding.tables.formats.json_records import read_json
from contribution_bounding.tables.reading import Reading

HEAD_BYTES = 2**20  # a smaller file is not worth it
BLOCK_BYTES, FIRST_JSON_BYTES, MOST_BLOCKS_IN_A_ROW = 8 * 2**20, 2**18, 3
MOST_KEYS = 200
LOOKED_UP_TYPES = (pa.null(), pa.int64(), pa.string())


class HandOver(Exception):
    """The careful reader must read this file from its start."""


def read_delimited(stream: IO[bytes], start: str, file: InputFile) -> Iterator[pa.RecordBatch]:
    """Yield batches of a CSV or TSV file, or raise `HandOver`. `start` is the beginning of the same text, decoded."""
    head = list(itertools.islice(io.StringIO(start, newline=""), delimited.HEADER_SEARCH_LINES + 1))
    header, given = delimited.find_header(head[:-1], file), list(file.reading.column_names)
    title_line = b"\n" if given else stream.readline(BLOCK_BYTES).removeprefix(codecs.BOM_UTF8)
    mark = header.delimiter
    # The careful reader looks further into a tab-separated cell of several lines, and into a dump's escapes.
    # After a NUL, some releases of Arrow miss a quote or a line's end (apache/arrow#50481).
    inner = r'[^"\x00\x1a\n]' if mark == "\t" else r'[^"\x00\x1a]'
    cell = rf'(?:(?:"{inner}*")+|[^"{mark}\r\n\x00\x1a]*)'
    grammar = rf"\A(?:{cell}(?:[{mark}]{cell})*\r?\n)*\z"
    # With fewer lines than it would search, the careful reader could find another header.
    if len(head) <= delimited.HEADER_SEARCH_LINES or header.line or header.spaced or not _matches(title_line, grammar):
        raise HandOver
    titles = given or next(csv.reader([title_line.decode()], delimiter=mark, strict=True))
    names = delimited.column_names(titles)

    def parse(block: bytes) -> pa.RecordBatch:
        has_escapes = mark == "\t" and (b"\\N" in block or b"\\\\" in block)
        if has_escapes or block.startswith(codecs.BOM_UTF8) or not _matches(block, grammar):
            raise HandOver
        table = pyarrow.csv.read_csv(
            pa.BufferReader(block),
            pyarrow.csv.ReadOptions(use_threads=False, block_size=len(block) + 1, column_names=names),
            pyarrow.csv.ParseOptions(delimiter=mark, newlines_in_values=True),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
        return _drop_non_records(pa.RecordBatch.from_arrays([cells.combine_chunks() for cells in table], names), titles)

    if len(names) < len(titles) or (mark == "\t" and b"\\" in title_line):
        raise HandOver
    yield from in_order(parse, _read_blocks(stream, BLOCK_BYTES, _end_of_row))


def _drop_non_records(batch: pa.RecordBatch, titles: list[str]) -> pa.RecordBatch:
    """Drop blank rows and repeated headers. The few rows that may be such are put to the careful reader's own rule."""
    doubtful = np.arange(len(batch))
    for cells in batch.columns:
        doubtful = doubtful[~np.array(pc.match_substring_regex(cells.take(doubtful), "[!-~]"), np.bool_)]
    doubtful = np.union1d(doubtful, np.flatnonzero(pc.equal(batch.columns[-1], titles[-1])))
    rows = zip(*(cells.to_pylist() for cells in batch.take(doubtful).columns), strict=True)
    stays = np.ones(len(batch), np.bool_)
    stays[doubtful] = [delimited.is_record(list(row), titles) for row in rows]
    return batch if stays.all() else batch.filter(pa.array(stays))


@dataclass(frozen=True)
class _Layout:
    """The keys, and the types of the looked-up columns, that the careful reader has met so far."""

    keys: frozenset[str]
    looked_up: pa.Schema

    def extend_with(self, batch: pa.RecordBatch) -> _Layout:
        """Return a layout that also knows the keys and types of this batch."""
        if len(self.keys) > MOST_KEYS:
            return self
        keys = self.keys.union(*originals.records_in(batch))
        found = {field.name: field.type for field in batch.schema if field.name != originals.JSON_RECORD}
        known = dict(zip(self.looked_up.names, self.looked_up.types, strict=True))
        return _Layout(
            keys, pa.schema(known | {name: common_type(known.get(name, kind), kind) for name, kind in found.items()})
        )

    def parse(self, block: bytes) -> pa.RecordBatch | None:
        """Parse a block with Arrow, or return None if the careful reader must.

        Every line must be one object with known keys, of which those that are looked up keep their type.
        """
        kinds = (getattr(kind, "value_type", kind) for kind in self.looked_up.types)
        if len(self.keys) > MOST_KEYS or not self.looked_up or not all(kind in LOOKED_UP_TYPES for kind in kinds):
            return None
        keys = "|".join(json_text.key_pattern(key) for key in sorted(self.keys))
        try:
            if not _matches(block, rf"\A(?:\{{ *(?:(?:{keys}) *: *{json_text.VALUE}[ ,]*)*\}}\r?\n)*\z"):
                return None
            columns = json_text.parse(pa.py_buffer(block), self.looked_up)
            lines = pc.split_pattern(pa.array([block], pa.binary()), "\n").flatten()[:-1].cast(pa.string())
        except pa.ArrowException:
            return None
        lines = pc.ascii_rtrim(lines, "\r") if b"\r" in block else lines
        return pa.RecordBatch.from_arrays([*columns, lines], [*self.looked_up.names, originals.JSON_RECORD])


def read_json_lines(stream: IO[bytes], name: str, reading: Reading) -> Iterator[pa.RecordBatch]:
    """Yield batches of JSON Lines. The careful reader takes the first block, and any that brings something new."""
    layout = _Layout(frozenset(), pa.schema([]))

    def read_carefully(block: bytes) -> Iterator[pa.RecordBatch]:
        nonlocal layout
        for batch in read_json(io.StringIO(block.decode(), newline=""), name, reading, {}):
            layout = layout.extend_with(batch)
            yield batch

    blocks = _read_blocks(stream, FIRST_JSON_BYTES, lambda block: block.rfind(b"\n") + 1)
    yield from read_carefully(next(blocks, b""))
    for block, batch in in_order(lambda block: (block, layout.parse(block)), blocks):
        yield from read_carefully(block) if batch is None else [batch]


def _read_blocks(stream: IO[bytes], first_size: int, find_end: Callable[[bytes], int]) -> Iterator[bytes]:
    """Yield the stream in blocks, each of which ends at the line break that `find_end` chooses."""
    rest, size = b"", first_size
    while more := stream.read(size):
        block, size = rest + more, BLOCK_BYTES
        end = find_end(block)
        rest = block[end:]
        if len(rest) > MOST_BLOCKS_IN_A_ROW * BLOCK_BYTES:
            raise HandOver
        if end:
            yield block[:end]
    if rest:
        yield rest + b"\n"


def _end_of_row(block: bytes) -> int:
    """Return the offset after the last line break outside quotes, or 0, if quotes are as the grammar has them."""
    end, quotes = len(block), np.count_nonzero(np.frombuffer(block, np.uint8) == ord('"'))
    while (line_break := block.rfind(b"\n", 0, end)) >= 0:
        quotes, end = quotes - block.count(b'"', line_break, end), line_break
        if quotes % 2 == 0:
            break
    return line_break + 1


def _matches(block: bytes, grammar: str) -> bool:
    offsets = pa.py_buffer(np.array([0, len(block)], np.int32))
    whole = pa.Array.from_buffers(pa.binary(), 1, [None, offsets, pa.py_buffer(block)])
    return bool(block) and bool(pc.match_substring_regex(whole, grammar)[0].as_py())


HAND_OVER_ERRORS = (HandOver, BoundingError, UnicodeError, csv.Error, pa.ArrowInvalid)
