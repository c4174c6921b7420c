"""Mail as a source of records. Contents are decoded only for the records of which they are read."""

from __future__ import annotations

import logging
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.core.columns import fold
from contribution_bounding.core.storage import Location
from contribution_bounding.errors import BoundingError
from contribution_bounding.options import name_and_flag
from contribution_bounding.runtime.processes import in_processes
from contribution_bounding.runtime.progress import progress
from contribution_bounding.tables.formats.mail import copies as columns
from contribution_bounding.tables.formats.mail.copies import Layout, decode_contents, in_chunks, read_copies
from contribution_bounding.tables.formats.mail.mailboxes import read_messages
from contribution_bounding.tables.formats.mail.merging import MergedCopies
from contribution_bounding.tables.reading import Reading
from contribution_bounding.tables.source import Part, Source, Spool

log = logging.getLogger(__name__)

PLAIN_LAYOUT = Layout(more_headers=(), needs_date=False)
NOTES = [columns.PLACE, columns.FAULT, columns.DOUBT]
ONLY_FILE = "the mail file"  # that is read by itself, and so has no number


def are_columns_of_mail(names: Collection[str]) -> bool:
    """Tell whether a table with these columns was read from mail, by any release."""
    return set(PLAIN_LAYOUT.records.names) - {columns.HEADERS} <= set(names)


def choose_layout(reading: Reading) -> Layout:
    """Return what a run with this reading asks of each message."""
    more = (name for name in map(fold, reading.owner_columns) if name not in PLAIN_LAYOUT.records.names)
    return Layout(tuple(dict.fromkeys(more)), needs_date=reading.selects_by("date"))


def open_mail(name: str, files: Sequence[Location], reading: Reading) -> Source:
    """Read the headers of all messages in these files."""
    layout = choose_layout(reading)
    messages = (message for file in files for message in read_messages(file.called(file.alias or ONLY_FILE)))

    def read_all() -> Iterator[pa.RecordBatch]:
        with progress("Reading messages") as advance:
            for batch in in_processes(partial(read_copies, layout), in_chunks(messages)):
                advance(len(batch))
                yield batch

    copies = Source(name, Spool().add(name, read_all(), names_are_safe=True))
    report_notes(pa.Table.from_batches(copies.batches(NOTES)), reading)
    merged = MergedCopies(copies, layout)
    if left_out := copies.row_count - len(merged.rows):
        log.info("Further copies of messages, and messages that are deleted or lack a date: %s.", f"{left_out:,}")

    def read(names: list[str], chosen: np.ndarray | None = None) -> Iterable[pa.RecordBatch]:
        batches = merged.read(names, chosen)
        return in_processes(decode_contents, batches) if columns.DECODERS.keys() & names else batches

    def describe_row(row: int) -> str:
        return str(copies.column(columns.PLACE)[int(merged.rows[row])])

    # A header that no message has may be misspelt. Without its column, that is refused.
    absent = [header for header in layout.more_headers if not len(pc.list_flatten(copies.column(header)).drop_null())]
    schema = pa.schema([field for field in layout.records if field.name not in absent])
    return Source(name, [Part(name, schema, len(merged.rows), read, describe_row=describe_row, read_chosen=read)])


def report_notes(notes: pa.Table, reading: Reading) -> None:
    """Warn of broken messages or refuse them, and warn of each doubt. `notes` has the columns `NOTES`, in order."""
    if len(broken := notes.filter(pc.field(columns.FAULT).is_valid())):
        first = f"{broken[columns.PLACE][0]}: {broken[columns.FAULT][0]}."
        if reading.refuses_missing_owners:
            advice = f"Mend or remove the message, or set {name_and_flag('on_missing_owner')} to 'drop'."
            raise BoundingError(f"{first} {advice}")
        log.warning(
            "Broken messages, which count as having a missing owner: %s. The first is %s", f"{len(broken):,}", first
        )
    for doubt in notes[columns.DOUBT].drop_null().unique().to_pylist():
        places = notes.filter(pc.field(columns.DOUBT) == doubt)[columns.PLACE]
        log.warning(
            "Messages whose beginning or end is in doubt: %s. The first is %s: %s.",
            f"{len(places):,}",
            places[0],
            doubt,
        )
