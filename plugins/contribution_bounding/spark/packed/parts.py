"""A block or a shard as one step sees it: its files in scratch, and its messages.

A step reads only files that earlier steps have finished, and writes new ones whose contents follow from those. So Spark
may run any step twice, and a lost executor takes nothing with it. A task that reads rows is different: it may be
cut short and never know. It gives its files random names, and only those that Spark reports are used.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from contribution_bounding.core.storage import Location
from contribution_bounding.spark.lease import write_under_lease

Arrays = dict[str, Any]  # NumPy arrays for plain numbers and flags, Arrow arrays for all else
DRIVER = -1  # the address of notes


class Question(NamedTuple):
    """What a block asks. Shard s gets the rows `cuts[s]:cuts[s + 1]`, and answers with one row for each."""

    columns: Arrays
    cuts: np.ndarray


class Message(NamedTuple):
    """The rows that one part sends to another, or a note for the driver."""

    to: int
    sender: int
    first_row: int  # their place in the sender's question
    rows: int
    payload: Any


class Part:
    """A block or a shard, with the arrays that it has saved in `folder`, which lies in the scratch folder."""

    def __init__(self, folder: Location, name: str, number: int = 0, shards: int = 0) -> None:
        self.folder, self.name, self.number, self.shards = folder, name, number, shards
        self.rows_before = 0  # in a shard's step: how many rows of the question went to the shards before it
        self.notes: list[Message] = []

    def save(self, file: str, **arrays: Any) -> None:
        """Write arrays of any lengths to a file that appears whole or not at all."""
        write_under_lease(self.folder / f"{self.name}.{file}", lambda stream: _write(stream, arrays))

    def load(self, file: str) -> Arrays:
        """Return the arrays of a file. They are read-only."""
        place = self.folder / f"{self.name}.{file}"
        return decode(pa.memory_map(place.path) if place.is_local else place.read())

    def delete(self, file: str) -> None:
        """Delete a file, if this part has it."""
        (self.folder / f"{self.name}.{file}").remove()

    def note(self, **arrays: Any) -> None:
        """Tell the driver these arrays or numbers."""
        values = {name: np.array([value]) if np.isscalar(value) else value for name, value in arrays.items()}
        self.notes.append(Message(DRIVER, self.number, 0, 0, encode(values)))


Step = Callable[[Part, Arrays], Question | Arrays | None]


def run_step(step: Step, part: Part, inbox: Sequence[Message], senders: int) -> list[Message]:
    """Run a step on the messages of all `senders`, joined into whole columns. Return the messages that it sends."""
    inbox = sorted(inbox, key=lambda message: message.sender)
    if [message.sender for message in inbox] != list(range(senders)):
        raise RuntimeError("A message was lost or doubled.")
    pieces = [decode(message.payload) for message in inbox]
    received = {name: join_arrays([piece[name] for piece in pieces]) for name in (pieces[0] if pieces else ())}
    part.rows_before = sum(message.first_row for message in inbox)
    result = step(part, received)
    if result is None:
        return part.notes
    if not isinstance(result, Question):
        result = Question(result, np.cumsum([0, *(message.rows for message in inbox)]))
    sent = []
    for to in range(len(result.cuts) - 1):
        start, stop = int(result.cuts[to]), int(result.cuts[to + 1])
        payload = encode({name: values[start:stop] for name, values in result.columns.items()})
        sent.append(Message(to, part.number, start, stop - start, payload))
    return sent + part.notes


def join_arrays(pieces: Sequence[Any]) -> Any:
    """Concatenate arrays that are all of NumPy or all of Arrow."""
    return np.concatenate(pieces) if isinstance(pieces[0], np.ndarray) else pa.concat_arrays(pieces)


def encode(arrays: Mapping[str, Any]) -> pa.Buffer:
    """Return named arrays of any lengths as bytes."""
    stream = pa.BufferOutputStream()
    _write(stream, arrays)
    return stream.getvalue()


def decode(source: Any) -> Arrays:
    """Undo `encode`, without copying numbers."""
    row = pa.ipc.open_stream(source).read_next_batch()
    arrays = {name: column.values for name, column in zip(row.schema.names, row.columns, strict=True)}
    return {
        name: values.to_numpy(zero_copy_only=False) if _is_plain(values) else values for name, values in arrays.items()
    }


def _write(stream: Any, arrays: Mapping[str, Any]) -> None:
    """Write one row of Arrow, with each array as a list. Unlike a pickle, that cannot hold code."""
    lists = [pa.LargeListArray.from_arrays([0, len(values)], _as_arrow(values)) for values in arrays.values()]
    row = pa.RecordBatch.from_arrays(lists, list(arrays))
    with pa.ipc.new_stream(stream, row.schema) as writer:
        writer.write_batch(row)


def _as_arrow(values: Any) -> pa.Array:
    return values if isinstance(values, pa.Array) else pa.array(values)


def _is_plain(values: pa.Array) -> bool:
    kind = values.type
    return (pa.types.is_integer(kind) or pa.types.is_floating(kind) or kind == pa.bool_()) and not values.null_count
