"""Each copy of a message as a row. This is the slow part of reading mail, so it runs on all cores or on executors."""

from __future__ import annotations

import hashlib
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import pyarrow as pa

from contribution_bounding.core.columns import DEFAULT_ID_COLUMN
from contribution_bounding.tables.conversion import texts_to_arrow
from contribution_bounding.tables.formats.mail import people, texts
from contribution_bounding.tables.formats.mail.addresses import HIDDEN
from contribution_bounding.tables.formats.mail.mbox import RawMessage
from contribution_bounding.tables.formats.mail.message import ParsedMessage

OWNERS, HEADERS = "owners", "headers"
# What only merging and the log need.
POSITION, PLACE, FAULT, DOUBT, IS_RECORD, BLIND = "__position", "__place", "__fault", "__doubt", "__record", "__blind"
TEXTS = pa.list_(pa.string())
CONTENTS = pa.schema(
    {DEFAULT_ID_COLUMN: pa.string(), "subject": pa.string(), "date": pa.timestamp("us", "UTC"), "text": pa.string()}
)
DECODERS: dict[str, Any] = {"subject": texts.decode_words, "date": texts.read_date, "text": texts.read_text}
NO_MESSAGE_ID = "no-message-id "  # no Message-ID has a space
# What released versions hashed for hidden recipients. The ids of their records rest on it.
HIDDEN_IN_IDS = "<class 'contribution_bounding.tables.formats.mail.addresses.Hidden'>"
NO_DATE = "it has no date, so it lies in no window"
CHUNK_MESSAGES, CHUNK_BYTES = 4096, 8 * 2**20
LARGE_BODY_BYTES = 2**16  # such a body is mostly attachments, which are not worth storing until it is needed


Namings = dict[tuple[str, ...], list[str]]  # for the names of a message's headers, those that name somebody


class Layout(NamedTuple):
    """What a run asks of each message."""

    more_headers: tuple[str, ...]  # that get a column of their own
    needs_date: bool

    @property
    def lists(self) -> tuple[str, ...]:
        """The columns to which all copies of a message add."""
        return (OWNERS, *people.USUAL_HEADERS, *self.more_headers, HEADERS)

    @property
    def records(self) -> pa.Schema:
        """The columns of the records."""
        return pa.schema([*CONTENTS, *((name, TEXTS) for name in self.lists)])

    @property
    def copies(self) -> pa.Schema:
        """The columns of the copies, whose contents are not decoded yet: see `decode_contents`."""
        notes = {BLIND: TEXTS, IS_RECORD: pa.bool_(), PLACE: pa.string(), FAULT: pa.string(), DOUBT: pa.string()}
        stored = dict(zip(self.records.names, self.records.types, strict=True)) | {
            "date": pa.string(),
            "text": pa.binary(),
        }
        return pa.schema(stored | notes | {POSITION: pa.int64()})


def in_chunks(messages: Iterable[RawMessage], first_position: int = 0) -> Iterator[tuple[int, list[RawMessage]]]:
    """Yield at least one list of messages, each after the position of its first."""
    chunk, size = list[RawMessage](), 0
    for message in messages:
        if len(chunk) >= CHUNK_MESSAGES or size >= CHUNK_BYTES:
            yield first_position, chunk
            first_position, chunk, size = first_position + len(chunk), [], 0
        chunk.append(message)
        size += len(message.data)
    yield first_position, chunk


def read_copies(layout: Layout, chunk: tuple[int, Sequence[RawMessage]]) -> pa.RecordBatch:
    """Return a row of `layout.copies` for each message."""
    known_namings: Namings = {}
    rows = [(*_read_copy(raw, layout, known_namings), position) for position, raw in enumerate(chunk[1], chunk[0])]
    schema = layout.copies
    columns = zip(*rows, strict=True) if rows else [()] * len(schema)
    return pa.record_batch(list(map(_to_array, columns, schema.types)), schema=schema)


def _read_copy(raw: RawMessage, layout: Layout, known_namings: Namings) -> tuple[Any, ...]:
    message = ParsedMessage(raw)
    headers, dates, is_deleted = message.headers, message.list_dates(), message.is_deleted
    if (naming := known_namings.get(names := tuple(headers))) is None:
        naming = known_namings[names] = list(filter(people.NAMES_SOMEBODY.search, names))

    usual = [people.read_header(headers, name) if name in headers else [] for name in people.USUAL_HEADERS]
    record_id = message.id or _make_up_id(usual)
    usual = list(map(people.as_owners, usual))
    owners = [*dict.fromkeys(itertools.chain(*usual, people.find_further_owners(headers, naming)))]
    lists = [owners, *usual, *(people.read_header(headers, name) for name in layout.more_headers)]
    blind = [one for name in people.BLIND_COPIES if name in headers for one in people.read_header(headers, name)]
    lines = list(people.list_unparsed(headers, naming))

    lacks_date = layout.needs_date and not is_deleted and texts.read_date(dates) is None
    fault = (message.fault if message.id or not is_deleted else None) or (NO_DATE if lacks_date else None)
    if fault:
        lists = [[*named, None] for named in lists]
    is_record = not (is_deleted or lacks_date)
    body = message.cut_out_body() if is_record else None
    if body and len(body) > LARGE_BODY_BYTES:
        body = texts.without_attachments(body)
    notes = [one for one in blind if one not in (None, HIDDEN)], is_record, raw.place, fault, raw.doubt
    return record_id, message.first("subject"), dates, body, *lists, lines, *notes


def _make_up_id(usual: Sequence[people.Named]) -> str:
    """Return an id from the owners alone, since one from the date or the text would let contents select."""
    printed = ascii(tuple(map(tuple, usual))).replace(ascii(HIDDEN), HIDDEN_IN_IDS)
    return NO_MESSAGE_ID + hashlib.sha256(printed.encode()).hexdigest()[:32]


def _to_array(values: Sequence[Any], kind: pa.DataType) -> pa.Array:
    if kind != TEXTS:
        return texts_to_arrow(values) if kind == pa.string() else pa.array(values, kind)
    offsets = pa.array([0, *itertools.accumulate(map(len, values))], pa.int32())
    return pa.ListArray.from_arrays(offsets, texts_to_arrow([*itertools.chain.from_iterable(values)]))


def decode_contents(batch: pa.RecordBatch) -> pa.RecordBatch:
    """Return the batch with any of its subjects, dates and texts decoded."""

    def decode(name: str) -> pa.Array:
        values = [None if value is None else DECODERS[name](value) for value in batch[name].to_pylist()]
        return _to_array(values, CONTENTS.field(name).type)

    names = batch.schema.names
    return pa.record_batch([decode(name) if name in DECODERS else batch[name] for name in names], names)
