"""Run the steps of `packed/` as Spark stages. Their messages go through the shuffle, as one binary row each."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as f
from pyspark.sql.types import StructType

from contribution_bounding.core.storage import Location, locate
from contribution_bounding.spark.executors import map_batches, map_partitions, number_items
from contribution_bounding.spark.packed.graph import MOST_ENTRIES_PER_SHARD, count_shards
from contribution_bounding.spark.packed.jobs import Jobs, Notes, Stage
from contribution_bounding.spark.packed.packing import Packer, list_blocks
from contribution_bounding.spark.packed.parts import DRIVER, Message, Part
from contribution_bounding.spark.releases import arrow_schema, to_arrow

MESSAGES = StructType().add("label", "long").add("to", "long").add("sender", "long")
MESSAGES = MESSAGES.add("first_row", "long").add("rows", "long").add("payload", "binary")
MOST_PARTS_PER_TASK = 8


def pack_frame(frame: DataFrame, packer: Packer) -> Notes:
    """Have the executors save a frame's rows as blocks, at least one. Return their notes."""

    def pack(batches: Iterable[pa.RecordBatch]) -> Iterator[list[Any]]:
        return (_as_columns([note], [0]) for note in packer.pack(batches))

    if notes := _collect(map_partitions(frame, pack, MESSAGES)):
        return Notes(notes)
    no_rows, one_task = pa.RecordBatch.from_pylist([], arrow_schema(frame.schema)), number_items(frame.sparkSession, 1)
    return Notes(_collect(map_batches(one_task, lambda _: _as_columns([packer.save_block(no_rows)], [0]), MESSAGES)))


class SparkJobs(Jobs):
    """The jobs on the blocks that `pack_frame` has saved in `folder`."""

    def __init__(self, spark: SparkSession, folder: Location, packed: Notes) -> None:
        blocks, self.entries = list_blocks(packed), packed.total("entries")
        super().__init__(folder, blocks, count_shards(len(blocks), self.entries))
        self.spark, self.parts = spark, max(len(blocks), self.shards)
        # Spark deals rows to tasks by the hash of a label. These hashes show which label leads to which task.
        tried = spark.range(64 * self.parts).select(f.hash("id"), f.spark_partition_id())
        self._hashes, partitions = (column.to_numpy() for column in to_arrow(tried).columns)
        self._cores = len(np.unique(partitions))

    def run_stages(self, stages: Sequence[Stage], entries: int | None) -> list[Message]:
        """Run the stages as one query, with a shuffle between each two."""
        tasks = self._count_tasks(self.entries if entries is None else entries)
        labels = np.resize(np.unique(self._hashes % tasks, return_index=True)[1], tasks).tolist()
        frame = map_partitions(number_items(self.spark, tasks), partial(_start, stages[0], labels), MESSAGES)
        for stage in stages[1:]:
            frame = map_partitions(frame.repartition(tasks, "label"), partial(_go_on, stage, labels), MESSAGES)
        return _collect(frame)

    def read_parts(
        self, names: Sequence[str], read: Callable[[Part], list[Any]], schema: StructType, rows: int
    ) -> DataFrame:
        """Return as a frame the columns that `read` gives for these parts, which have about that many `rows`."""
        folder = self.folder.without_connection

        def read_each(batches: Iterable[pa.RecordBatch]) -> Iterator[list[Any]]:
            numbers = (number for batch in batches for number in batch["id"].to_pylist())
            return (read(Part(locate(folder), names[number], number)) for number in numbers)

        return map_partitions(number_items(self.spark, len(names), total_bytes=16 * rows), read_each, schema)

    def _count_tasks(self, entries: int) -> int:
        """Return few tasks, as each has an overhead, but enough to fill the cores and keep their shares small."""
        needed = max(entries / MOST_ENTRIES_PER_SHARD, self.parts / MOST_PARTS_PER_TASK)
        return min(self.parts, self._cores * math.ceil(needed / self._cores))


def _start(stage: Stage, labels: Sequence[int], batches: Iterable[pa.RecordBatch]) -> Iterator[list[Any]]:
    for task in (task for batch in batches for task in batch["id"].to_pylist()):
        for number in range(task, len(stage.names), len(labels)):
            yield _as_columns(stage.run(number, []), labels)


def _go_on(stage: Stage, labels: Sequence[int], batches: Iterable[pa.RecordBatch]) -> Iterator[list[Any]]:
    inboxes = defaultdict(list)
    for message in _read_messages(batches):
        inboxes[message.to].append(message)
    yield _as_columns(inboxes.pop(DRIVER, []), labels)
    for number in sorted(inboxes):
        yield _as_columns(stage.run(number, inboxes.pop(number)), labels)


def _as_columns(messages: Sequence[Message], labels: Sequence[int]) -> list[Any]:
    """Return messages as the columns of `MESSAGES`. A note travels with its sender's messages to the last stage."""
    parts = [message.sender if message.to == DRIVER else message.to for message in messages]
    numbers = np.array([message[:-1] for message in messages], np.int64).reshape(len(messages), 4)
    # Not through `memoryview`, which Arrow never lets go of.
    payloads = pa.array([message.payload.to_pybytes() for message in messages], pa.binary())
    return [[labels[part % len(labels)] for part in parts], *numbers.T, payloads]


def _read_messages(batches: Iterable[pa.RecordBatch]) -> Iterator[Message]:
    for batch in batches:
        _, *numbers, payloads = batch.columns
        yield from map(Message, *(each.to_pylist() for each in numbers), (payload.as_buffer() for payload in payloads))


def _collect(messages: DataFrame) -> list[Message]:
    return list(_read_messages(to_arrow(messages).to_batches()))
