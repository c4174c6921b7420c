"""JSON Lines, or one JSON array, told apart by content and streamed.

Arrow's reader is not used: it turns date-like text into timestamps and long ids into floats.
"""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from typing import IO, Any

import pyarrow as pa

from contribution_bounding.data.limits import MAX_LINE_CHARACTERS, MAX_NESTING
from contribution_bounding.data.values import to_arrow
from contribution_bounding.errors import BoundingError

READ_CHARACTERS = 4 * 2**20
NOT_SPACE = re.compile(r"[^\s\ufeff\x1a]")


def read_json(text: IO[str], name: str) -> Iterator[pa.RecordBatch]:
    scanner = _Scanner(text, name)
    records: list[dict[str, Any]] = []
    batch_start = 0
    for record in scanner.records():
        records.append(record)
        if scanner.characters_read > batch_start + READ_CHARACTERS:
            yield _to_batch(records, name)
            records, batch_start = [], scanner.characters_read
    if records:
        yield _to_batch(records, name)


def _to_batch(records: list[dict[str, Any]], name: str) -> pa.RecordBatch:
    try:
        array = to_arrow(records)
    except BoundingError as error:
        raise BoundingError(f"{name}: {error}") from None
    except UnicodeError:
        raise BoundingError(f"{name}: a text holds half of a surrogate pair, which is not Unicode.") from None
    if pa.types.is_null(array.type):
        raise BoundingError(f"{name}: its objects have no fields.")
    return pa.RecordBatch.from_struct_array(array)


class _Scanner:
    def __init__(self, text: IO[str], name: str) -> None:
        self._text, self._name = text, name
        self._buffer, self._at, self._lines_dropped = "", 0, 0
        self._decode = json.JSONDecoder(strict=False).raw_decode
        self.characters_read = 0

    def records(self) -> Iterator[dict[str, Any]]:
        while first := self._peek():
            if first != "[":
                yield self._object()
                continue
            self._at += 1
            while self._peek() != "]":
                yield self._object()
                if self._peek() == ",":
                    self._at += 1
                elif self._peek() != "]":
                    raise self._refusal("the array is cut short, or a comma is missing")
            self._at += 1

    def _object(self) -> dict[str, Any]:
        if self._peek() != "{":
            raise self._refusal("expected a JSON object" if self._peek() else "the array is cut short")
        while True:
            try:
                record, self._at = self._decode(self._buffer, self._at)
                return record  # type: ignore[no-any-return]
            except json.JSONDecodeError as error:
                may_go_on = error.msg.startswith("Unterminated") or error.pos > len(self._buffer) - 16
                if len(self._buffer) - self._at > MAX_LINE_CHARACTERS:
                    raise self._refusal(f"a record is longer than {MAX_LINE_CHARACTERS:,} characters") from None
                if not (may_go_on and self._read_more()):
                    raise self._refusal("the record that starts here is cut short or not valid JSON") from None
            except RecursionError:
                raise self._refusal(f"values are nested more than {MAX_NESTING} deep") from None
            except ValueError:
                raise self._refusal("a number has too many digits") from None

    def _peek(self) -> str:
        while not (found := NOT_SPACE.search(self._buffer, self._at)):
            self._at = len(self._buffer)
            if not self._read_more():
                return ""
        self._at = found.start()
        return found.group()

    def _read_more(self) -> bool:
        more = self._text.read(READ_CHARACTERS)
        self._lines_dropped += self._buffer.count("\n", 0, self._at)
        self._buffer, self._at = self._buffer[self._at :] + more, 0
        self.characters_read += len(more)
        return bool(more)

    def _refusal(self, cause: str) -> BoundingError:
        line = self._lines_dropped + self._buffer.count("\n", 0, self._at) + 1
        return BoundingError(f"{self._name}, line {line}: {cause}.")
