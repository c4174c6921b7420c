"""JSON Lines, or one JSON array, perhaps in an envelope, told apart by content and streamed.

This is the careful reader. Arrow's would turn date-like text into timestamps and long ids into floats, so
`native.py` uses it only with the types that were found here.
"""

from __future__ import annotations

import json
import re
from collections.abc import Generator, Iterator
from functools import partial
from typing import IO, Any

import pyarrow as pa

from contribution_bounding.errors import BoundingError
from contribution_bounding.options import name_and_flag
from contribution_bounding.tables.formats.envelopes import find_record_lists
from contribution_bounding.tables.json_text import RepeatedKeyError, refuse_repeated_keys
from contribution_bounding.tables.originals import Record, records_to_batch
from contribution_bounding.tables.reading import Reading
from contribution_bounding.tables.refusals import MAX_LINE_CHARACTERS, MAX_NESTING, TOO_DEEP, TOO_MANY_DIGITS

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
        if added := constants and {key: value for key, value in constants.items() if key not in record}:
            record |= added
        is_one_line = not added and not CONTROL.search(original)
        records.append(record)
        texts.append(original if is_one_line else json.dumps(record))
        if (size := size + len(original)) > READ_CHARACTERS:
            yield records_to_batch(records, reading, name, texts)
            records, texts, size = [], [], 0
    if records:
        yield records_to_batch(records, reading, name, texts)


def _path_advice() -> str:
    return f"Name the place with {name_and_flag('records_path')}."


class _Scanner:
    """A reader of JSON text that holds only a few megabytes, or one record, at a time."""

    def __init__(self, text: IO[str], name: str, reading: Reading) -> None:
        self._text, self._name, self._reading = text, name, reading
        self._buffer, self._at, self._lines_dropped = "", 0, 0
        hook = partial(refuse_repeated_keys, None if reading.is_lookup_table else reading.looked_up_keys)
        self._decode = json.JSONDecoder(strict=False, object_pairs_hook=hook).raw_decode

    def records(self) -> Iterator[tuple[Record, str]]:
        """Yield each record with the text that it had in the file."""
        if path := self._reading.records_path:
            while self._peek():
                yield from self._records_in_documents(path.removeprefix("$.").replace("[]", ""))
            return
        count, record = 0, Record()
        while first := self._peek():
            for record, text in self._array() if first == "[" else [self._object()]:
                if not count and self._reading.expected and not self._reading.count_expected(list(record)):
                    self._refuse_envelope(record, self._reading)
                count += 1
                yield record, text
        # An envelope may have an id of its own. It shows by being the only record, and by having no owner.
        of_owners = Reading(self._reading.owner_columns)
        if count == 1 and of_owners.expected and not of_owners.count_expected(list(record)):
            self._refuse_envelope(record, of_owners, must_have_columns=True)

    def _refuse_envelope(self, record: Record, reading: Reading, *, must_have_columns: bool = False) -> None:
        if found := find_record_lists(record, reading, must_have_columns=must_have_columns):
            places = " or ".join(f"'{path}'" for path in found)
            note = " A * stands for a key that is not shown, as it may be a user id." if "*" in places else ""
            raise BoundingError(f"{self._name}: the records seem to lie under {places}.{note} {_path_advice()}")

    def _records_in_documents(self, path: str, depth: int = 0) -> Iterator[tuple[Record, str]]:
        """Yield the records of the document that starts here, or of each in a list, such as the pages of an API."""
        if depth > MAX_NESTING:
            raise self._refusal(TOO_DEEP)
        if self._peek() == "[":
            for _ in self._members("]"):
                yield from self._records_in_documents(path, depth + 1)
        elif not (yield from self._records_under(path, depth)):
            raise self._refusal(f"there is no list under '{path}', which records_path names. Correct that path")

    def _records_under(self, path: str, depth: int) -> Generator[tuple[Record, str], None, bool]:
        """Yield the records that the rest of the path leads to from here, and tell whether it leads to a list."""
        if depth > MAX_NESTING:
            raise self._refusal(TOO_DEEP)
        if self._peek() == "[":  # such as a list of chats, of which some have no messages
            found = []
            for _ in self._members("]"):
                found.append((yield from self._records_under(path, depth + 1)))
            return any(found) or not found
        if self._peek() != "{":
            raise self._refusal("records_path does not lead to a list of objects. Correct it, or leave it out")
        was_found = False
        for _ in self._members("}"):
            key = self._value()[0]
            if self._peek() != ":":
                raise self._refusal("not valid JSON: a colon must follow a key. Mend the file")
            self._at += 1
            if key == path and self._peek() == "[":
                was_found = True
                yield from self._array()
            elif path.startswith(f"{key}."):
                was_found |= yield from self._records_under(path.removeprefix(f"{key}."), depth + 1)
            elif key == path and self._peek() != "n":
                raise self._refusal(f"there is no list under '{path}', which records_path names. Correct that path")
            else:
                self._value()
        return was_found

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
            except RepeatedKeyError as error:
                raise self._refusal(str(error)) from None
            except RecursionError:
                raise self._refusal(TOO_DEEP) from None
            except ValueError:
                raise self._refusal(TOO_MANY_DIGITS) from None

    def _peek(self) -> str:
        """Skip white space and return the next character without taking it, or "" at the end of the file."""
        if self._buffer[self._at : self._at + 1] == "{":  # as nearly always
            return "{"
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
