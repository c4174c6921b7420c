"""Mail on the executors, by the local engine's functions. The driver sees the files' names, and no message."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as f
from pyspark.sql.pandas.types import from_arrow_schema

from contribution_bounding.core.storage import Location, locate
from contribution_bounding.spark.executors import map_partitions, number_items
from contribution_bounding.spark.scratch import Scratch, column
from contribution_bounding.tables.formats.mail import copies as columns
from contribution_bounding.tables.formats.mail.copies import Layout, decode_contents, in_chunks, read_copies
from contribution_bounding.tables.formats.mail.mailboxes import read_messages
from contribution_bounding.tables.formats.mail.merging import MergedCopies
from contribution_bounding.tables.formats.mail.records import NOTES, ONLY_FILE, choose_layout, report_notes
from contribution_bounding.tables.reading import Reading
from contribution_bounding.tables.source import Source, Spool

MOST_TASKS = 256
MOST_SHARES, BYTES_PER_SHARE = 8, 2**26  # of one mbox. Each task has to find the bounds of all its messages
POSITIONS_PER_GROUP = 2**40


def read_mail(scratch: Scratch, files: Sequence[Location], reading: Reading) -> DataFrame:
    """Return the records in these files of mail."""
    layout = choose_layout(reading)
    copies = scratch.store(_read_copies(scratch, files, layout))
    noted = copies.where(f.coalesce(columns.FAULT, columns.DOUBT).isNotNull()).select(columns.POSITION, *NOTES)
    report_notes(scratch.download(noted).sort_by(columns.POSITION), reading)

    def merge(batches: Iterable[pa.RecordBatch]) -> Iterator[list[Any]]:
        if parts := Spool().add("mail", batches, names_are_safe=True):
            merged = MergedCopies(Source("mail", parts), layout)
            yield from (decode_contents(batch).columns for batch in merged.read(layout.records.names))

    by_id = copies.repartition("record_id").sortWithinPartitions(columns.POSITION)
    records = scratch.store(map_partitions(by_id, merge, from_arrow_schema(layout.records)))
    absent = [name for name in layout.more_headers if copies.where(f.size(f.array_compact(column(name))) > 0).isEmpty()]
    return records.drop(*absent)


def _read_copies(scratch: Scratch, files: Sequence[Location], layout: Layout) -> DataFrame:
    """Give each task a group of files, or a share of the messages in one large file."""
    names, size = [(file.without_connection, file.alias or ONLY_FILE) for file in files], -(-len(files) // MOST_TASKS)
    groups = [names[start : start + size] for start in range(0, len(names), size)]
    tasks = []
    for group in range(len(groups)):
        shares = min(MOST_SHARES, 1 + files[group].stamp()[0] // BYTES_PER_SHARE) if size == 1 else 1
        tasks += [(group, share, shares) for share in range(shares)]

    def read(batches: Iterable[pa.RecordBatch]) -> Iterator[list[Any]]:
        for group, share, shares in (tasks[number] for batch in batches for number in batch["id"].to_pylist()):
            messages = (item for uri, alias in groups[group] for item in read_messages(locate(uri).called(alias)))
            chunks = itertools.islice(in_chunks(messages, group * POSITIONS_PER_GROUP), share, None, shares)
            yield from (read_copies(layout, chunk).columns for chunk in chunks)

    return map_partitions(number_items(scratch.spark, len(tasks)), read, from_arrow_schema(layout.copies))
