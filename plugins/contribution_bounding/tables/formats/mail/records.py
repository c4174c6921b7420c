"""Messages as records. Copies of one message are one record: the first gives its contents, and all its owners."""

from __future__ import annotations

import hashlib
import itertools
import logging
import sys
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from contribution_bounding.core.columns import DEFAULT_ID_COLUMN, fold
from contribution_bounding.errors import BoundingError
from contribution_bounding.options import DEFAULT_OWNER_COLUMN, name_and_flag
from contribution_bounding.runtime.machine import collect_garbage_seldom
from contribution_bounding.runtime.progress import progress
from contribution_bounding.tables.conversion import texts_to_arrow
from contribution_bounding.tables.formats.input_file import Format, InputFile, Joint
from contribution_bounding.tables.formats.mail import mailboxes
from contribution_bounding.tables.formats.mail.addresses import HIDDEN, read_addresses
from contribution_bounding.tables.formats.mail.message import ParsedMessage
from contribution_bounding.tables.formats.mail.texts import unfold
from contribution_bounding.tables.reading import Reading
from contribution_bounding.tables.source import Part, with_columns

log = logging.getLogger(__name__)

OWNER_HEADERS = ("from", "sender", "to", "cc", "bcc")
CONTENTS = pa.schema(
    {DEFAULT_ID_COLUMN: pa.string(), "subject": pa.string(), "date": pa.timestamp("us", "UTC"), "text": pa.string()}
)
BATCH_ROWS, BATCH_BYTES = 8192, 16 * 2**20
MOST_REMEMBERED_HEADERS, LONGEST_REMEMBERED_HEADER = 2**17, 200
Named = str | None
People = tuple[tuple[Named, ...], ...]  # those of each header


class _Mail:
    """Reads all messages of a source. Contents are passed on in batches; only ids and owners stay in memory."""

    def __init__(self, reading: Reading) -> None:
        self._reading = reading
        others = [
            name for name in map(fold, reading.owner_columns) if name not in (DEFAULT_OWNER_COLUMN, *CONTENTS.names)
        ]
        self._headers = tuple(dict.fromkeys([*OWNER_HEADERS, *others]))
        self._people: dict[str, People] = {}
        self._places: dict[str, tuple[str, int | None]] = {}  # of the messages that are records, in their order
        self._parsed: dict[str, tuple[Named, ...]] = {}
        self._without_id = Counter[str]()
        self._broken: list[str] = []  # the place and the fault of each
        self._deleted = self._copies = 0

    def read_contents(self, files: Iterable[InputFile]) -> Iterator[pa.RecordBatch]:
        """Yield at least one batch, with a row for the first copy of each message."""
        rows: list[tuple[Any, ...]] = []
        size = 0
        with progress("Reading messages") as advance:
            for file in files:
                for raw in mailboxes.read_messages(file):
                    message = ParsedMessage(raw)
                    if record_id := self._note(message, (file.name, raw.number)):
                        rows.append((record_id, *message.read_contents()))
                        size += len(raw.data)
                    if len(rows) >= BATCH_ROWS or size >= BATCH_BYTES:
                        yield _to_batch(rows)
                        advance(len(rows))
                        rows, size = [], 0
        yield _to_batch(rows)

    def _note(self, message: ParsedMessage, place: tuple[str, int | None]) -> str | None:
        """Take note of one copy's owners, and return its record's id if its contents are to be that record's."""
        people = tuple(map(self._read_people, map(message.headers.get, self._headers)))
        record_id, is_deleted = message.id or self._make_up_id(people), message.is_deleted
        if (fault := message.fault) and (message.id or not is_deleted):
            self._broken.append(f"{mailboxes.describe_place(*place)}: {fault}")
            if self._reading.refuses_missing_owners:
                advice = f"Mend or remove the message, or set {name_and_flag('on_missing_owner')} to 'drop'."
                raise BoundingError(f"{self._broken[0]}. {advice}")
            people = tuple((*some, None) for some in people)
        if (earlier := self._people.setdefault(record_id, people)) != people:
            self._people[record_id] = tuple(
                tuple(dict.fromkeys(one + other)) for one, other in zip(earlier, people, strict=True)
            )
        if is_deleted or record_id in self._places:
            self._deleted += is_deleted
            self._copies += not is_deleted
            return None
        self._places[record_id] = place
        return record_id

    def _read_people(self, values: list[str] | None) -> tuple[Named, ...]:
        if values is None:
            return ()
        if len(values) > 1:
            return tuple(dict.fromkeys(one for value in values for one in self._read_people([value])))
        if (people := self._parsed.get(value := values[0])) is None:
            people = tuple(sys.intern(one) if isinstance(one, str) else one for one in read_addresses(unfold(value)))
            if len(self._parsed) < MOST_REMEMBERED_HEADERS and len(value) <= LONGEST_REMEMBERED_HEADER:
                self._parsed[value] = people
        return people

    def _make_up_id(self, people: People) -> str:
        """Return an id from the owners alone, since one from the date or the text would let contents select."""
        digest = hashlib.sha256(ascii(people[: len(OWNER_HEADERS)]).encode()).hexdigest()[:32]
        self._without_id[digest] += 1
        return f"no-message-id-{digest}-{self._without_id[digest]}"

    def add_owners(self, parts: Sequence[Part]) -> list[Part]:
        """Return the parts from `read_contents` with their columns of owners, now that every copy has been seen."""
        people, places = [_without_hidden(self._people[key]) for key in self._places], list(self._places.values())
        everybody = [list(dict.fromkeys(sum(row[: len(OWNER_HEADERS)], ()))) for row in people]
        columns = {DEFAULT_OWNER_COLUMN: _to_lists(everybody)}
        for number, name in enumerate(self._headers):
            # A header that no message has may be misspelt. Without its column, that is refused.
            if name in OWNER_HEADERS or any(any(row[number]) for row in people):
                columns[name] = _to_lists([row[number] for row in people])
        add = partial(_slice, list(columns.values()))
        schema = pa.schema({name: column.type for name, column in columns.items()})
        describe = partial(_describe_row, places)
        return [replace(with_columns(part, schema, add), describe_row=describe) for part in parts]

    def log_counts(self) -> None:
        """Say how many messages were no records of their own, and how many are broken."""
        if self._copies or self._deleted:
            counts = f"{self._copies:,} further copies of messages were merged, and {self._deleted:,}"
            log.info("%s messages that are marked as deleted were left out.", counts)
        if self._broken:
            first = f"{len(self._broken):,}. The first is {self._broken[0]}."
            log.warning("Broken messages, which count as having a missing owner: %s", first)


def _without_hidden(people: People) -> People:
    """Hidden recipients are those in Bcc if some copy has that header, and otherwise unknown."""
    if not any(HIDDEN in some for some in people):
        return people
    are_known = any(one not in (None, HIDDEN) for one in people[OWNER_HEADERS.index("bcc")])
    return tuple(
        tuple(None if one == HIDDEN else one for one in some if not (one == HIDDEN and are_known)) for some in people
    )


def _to_batch(rows: Sequence[tuple[Any, ...]]) -> pa.RecordBatch:
    ids, subjects, dates, texts = zip(*rows, strict=True) if rows else [()] * len(CONTENTS)
    dated = pa.array(dates, CONTENTS.field("date").type)
    return pa.record_batch(
        [texts_to_arrow(ids), texts_to_arrow(subjects), dated, texts_to_arrow(texts)], schema=CONTENTS
    )


def _to_lists(rows: Sequence[Sequence[Any]]) -> pa.Array:
    offsets = np.cumsum([0, *map(len, rows)])
    return pa.ListArray.from_arrays(offsets, texts_to_arrow([one for row in rows for one in row]))


def _slice(columns: Sequence[pa.Array], start: int, count: int) -> list[pa.Array]:
    return [column.slice(start, count) for column in columns]


def _describe_row(places: Sequence[tuple[str, int | None]], row: int) -> str:
    return mailboxes.describe_place(*places[row])


def _read_together(name: str, files: Iterator[InputFile]) -> list[Part]:
    first = next(files)
    mail = _Mail(first.reading)
    with collect_garbage_seldom():
        parts = first.spool.add(name, mail.read_contents(itertools.chain([first], files)), names_are_safe=True)
        mail.log_counts()
        return mail.add_owners(parts)


def _refuse_among_others(file: InputFile) -> list[Part]:
    raise BoundingError("Some files of the source are mail, and others are not. Choose one kind with a glob.")


MAIL = Format(
    mailboxes.SUFFIXES, mailboxes.is_mail, _refuse_among_others, Joint(mailboxes.choose_files, _read_together)
)
