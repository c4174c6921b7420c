"""JSON Lines, or one JSON array, perhaps in an envelope, told apart by content and streamed.

This is the careful reader. Arrow's would turn date-like text into timestamps and long ids into floats, so
`native.py` uses it only with the types that were found here.
"""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from typing import IO, Any

import pyarrow as pa

from contribution_bounding.errors import BoundingError
from contribution_bounding.options import name_and_flag
from contribution_bounding.tables.originals import Record, records_to_batch
from contribution_bounding.tables.reading import Reading
from contribution_bounding.tables.refusals import MAX_LINE_CHARACTERS, TOO_DEEP, TOO_MANY_DIGITS

READ_CHARACTERS = 4 * 2**20
CONTROL = re.compile(r"[\x00-\x1f]")
NOT_SPACE = re.compile(r"[^\s\ufeff\x1a]")


def read_json(text: IO[str], name: str, reading: Reading, constants: Record) -> Iterator[pa.RecordBatch]:
    """Yield the records of a JSON or JSON Lines file in batches. `constants` are added to any that lacks them."""
    scanner = _Scanner(text, name, reading)
    records: list[Record] = []
    texts: list[str] = []
    size = 0
    for record, original in scanner.records():
        if added := {key: value for key, value in constants.items() if key not in record}:
            record |= added
        is_one_line = not added and not CONTROL.search(original)
        records.append(record)
        texts.append(original if is_one_line else json.dumps(record))
        if (size := size + len(original)) > READ_CHARACTERS:
            yield records_to_batch(records, reading, name, texts)
            records, texts, size = [], [], 0
    if records:
        yield records_to_batch(records, reading, name, texts)


def _find_record_lists(value: Any, reading: Reading, path: str = "") -> Iterator[str]:
    """Yield the paths of the lists in a document that look like its records. A key that may be data is not named."""
    for key, inner in value.items():
        if not re.fullmatch(r"[A-Za-z_]\w{0,30}", key):
            continue
        if isinstance(inner, dict) and path.count(".") < 4:
            yield from _find_record_lists(inner, reading, f"{path}{key}.")
        starts_with_object = isinstance(inner, list) and inner and type(inner[0]) is dict
        if starts_with_object and (not path or reading.count_expected(list(inner[0]))):
            yield path + key


def _path_advice() -> str:
    return f"Name the place with {name_and_flag('records_path')}."


class _Scanner:
    """A reader of JSON text that holds only a few megabytes, or one record, at a time."""

    def __init__(self, text: IO[str], name: str, reading: Reading) -> None:
        self._text, self._name, self._reading = text, name, reading
        self._buffer, self._at, self._lines_dropped = "", 0, 0
        self._decode = json.JSONDecoder(strict=False).raw_decode

    def records(self) -> Iterator[tuple[Record, str]]:
        """Yield each record with the text that it had in the file."""
        path, is_first = self._reading.records_path, True
        while first := self._peek():
            if path:
                yield from self._records_under(path.removeprefix("$.").removesuffix("[]"))
                continue
            for record, text in self._array() if first == "[" else [self._object()]:
                if is_first and self._reading.expected and not self._reading.count_expected(list(record)):
                    self._refuse_envelope(record)
                is_first = False
                yield record, text

    def _refuse_envelope(self, record: Record) -> None:
        if found := list(_find_record_lists(record, self._reading))[:5]:
            places = " or ".join(f"'{path}'" for path in found)
            raise BoundingError(f"{self._name}: the records seem to lie under {places}. {_path_advice()}")

    def _records_under(self, path: str) -> Iterator[tuple[Record, str]]:
        was_found = False
        if self._peek() == "[":  # of several documents, such as the pages of an API
            for _ in self._members("]"):
                yield from self._records_under(path)
            return
        if self._peek() != "{":
            raise self._refusal("records_path does not lead to a list of objects. Correct it, or leave it out")
        for _ in self._members("}"):
            key = self._value()[0]
            if self._peek() != ":":
                raise self._refusal("not valid JSON: a colon must follow a key. Mend the file")
            self._at += 1
            if key == path and self._peek() == "[":
                was_found = True
                yield from self._array()
            elif path.startswith(f"{key}."):
                was_found = True
                yield from self._records_under(path.removeprefix(f"{key}."))
            else:
                self._value()
        if not was_found:
            raise self._refusal(f"there is no list under '{path}', which records_path names. Correct that path")

    def _array(self) -> Iterator[tuple[Record, str]]:
        for _ in self._members("]"):
            yield self._object()

    def _members(self, closer: str) -> Iterator[None]:
        """Stop before each member of the array or object that starts here."""
        self._at += 1
        while self._peek() != closer:
            yield
            if self._peek() == ",":
                self._at += 1
            elif self._peek() != closer:
                raise self._refusal("the JSON is cut short, or a comma is missing. Mend it, or export it again")
        self._at += 1

    def _object(self) -> tuple[Record, str]:
        if not (first := self._peek()):
            raise self._refusal("the array is cut short. Export the file again")
        if first != "{":
            raise self._refusal("expected a JSON object. Write each record as one, in braces")
        return self._value()

    def _value(self) -> tuple[Any, str]:
        self._peek()
        while True:
            try:
                value, end = self._decode(self._buffer, self._at)
                # A number at the end of what was read may go on.
                if type(value) not in (int, float) or end < len(self._buffer) - 2 or not self._read_more():
                    value, end = (value, end) if type(value) is dict else self._decode(self._buffer, self._at)
                    start, self._at = self._at, end
                    return value, self._buffer[start:end]
            except json.JSONDecodeError as error:
                may_go_on = error.msg.startswith("Unterminated") or error.pos > len(self._buffer) - 16
                if len(self._buffer) - self._at > MAX_LINE_CHARACTERS:
                    cause = f"a record is longer than {MAX_LINE_CHARACTERS:,} characters. If it holds the records: "
                    raise self._refusal(cause + _path_advice().rstrip(".")) from None
                if not (may_go_on and self._read_more()):
                    cause = "the record that starts here is cut short or not valid JSON. Mend or remove it"
                    raise self._refusal(cause) from None
            except RecursionError:
                raise self._refusal(TOO_DEEP) from None
            except ValueError:
                raise self._refusal(TOO_MANY_DIGITS) from None

    def _peek(self) -> str:
        """Skip white space and return the next character without taking it, or "" at the end of the file."""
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
        return bool(more)

    def _refusal(self, cause: str) -> BoundingError:
        line = self._lines_dropped + self._buffer.count("\n", 0, self._at) + 1
        return BoundingError(f"{self._name}, line {line}: {cause}.")
