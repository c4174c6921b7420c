"""The driver's side of the steps: it starts them, and gets back the parts' notes."""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from contribution_bounding.core.storage import Location, locate
from contribution_bounding.spark.packed.parts import Arrays, Message, Part, Step, decode, run_step

PerRecord = Callable[[Part], Any]  # gives a value for each of a block's records, on its executor


class Notes:
    """What the parts have told the driver in one job, in the order of the parts."""

    def __init__(self, messages: Iterable[Message]) -> None:
        self._notes = [decode(message.payload) for message in sorted(messages, key=lambda message: message.sender)]

    def each(self, name: str) -> list[Any]:
        """Return each array that was noted under this name."""
        return [note[name] for note in self._notes if name in note]

    def joined(self, name: str) -> np.ndarray:
        """Return all numbers that were noted under this name."""
        return np.concatenate(self.each(name) or [np.zeros(0, np.int64)])

    def total(self, name: str) -> int:
        """Add up the whole numbers that were noted under this name."""
        return sum(self.joined(name).tolist())

    def frequencies(self, name: str) -> dict[int, int]:
        """Add up what the parts have noted with `note_frequencies`."""
        found: Counter[int] = Counter()
        for values, counts in zip(self.each(name), self.each(f"{name} counts"), strict=True):
            found.update(dict(zip(values.tolist(), counts.tolist(), strict=True)))
        return dict(found)


def note_frequencies(part: Part, name: str, values: np.ndarray) -> None:
    """Tell the driver how often each of these values occurs."""
    distinct, counts = np.unique(values, return_counts=True)
    part.note(**{name: distinct, f"{name} counts": counts})


class Stage:
    """One step for all blocks or all shards, with all that an executor needs to run it."""

    def __init__(self, step: Step, jobs: Jobs, on_blocks: bool, senders: int, obsolete: Sequence[str]) -> None:
        self.step, self.senders, self.obsolete = step, senders, obsolete
        self.folder, self.shards = jobs.folder.without_connection, jobs.shards
        self.names = jobs.blocks if on_blocks else jobs.shard_names

    def run(self, number: int, inbox: Sequence[Message]) -> list[Message]:
        """Run the step for the part with this number, and return the messages that it sends."""
        part = Part(locate(self.folder), self.names[number], number, self.shards)
        for file in self.obsolete:
            part.delete(file)
        return run_step(self.step, part, inbox, self.senders)


class Jobs(ABC):
    """Runs steps on the named `blocks` and on a number of `shards`, whose files are in `folder`."""

    def __init__(self, folder: Location, blocks: Sequence[str], shards: int) -> None:
        self.folder, self.blocks, self.shards = folder, blocks, shards
        self.shard_names = [f"shard-{number}" for number in range(shards)]
        self._numbers = itertools.count()
        self._obsolete: list[str] = []

    def run(self, *steps: Step, entries: int | None = None) -> Notes:
        """Run the steps on the blocks and the shards in turn. `entries` is the size of a job on part of the graph."""
        stages = []
        for index, step in enumerate(steps):
            on_blocks = index % 2 == 0
            senders = 0 if index == 0 else self.shards if on_blocks else len(self.blocks)
            stages.append(Stage(step, self, on_blocks, senders, self._obsolete if index < 2 else ()))
        notes = Notes(self.run_stages(stages, entries))
        if len(steps) > 1:  # so the shards have deleted theirs too
            self._obsolete = []
        return notes

    @abstractmethod
    def run_stages(self, stages: Sequence[Stage], entries: int | None) -> Iterable[Message]:
        """Run each stage for each of its parts, on the messages of the stage before. Return all notes."""

    def new_file(self, purpose: str) -> str:
        """Return a name that no part has saved a file under."""
        return f"{purpose}-{next(self._numbers)}"

    def discard(self, *files: str) -> None:
        """Have the parts delete these files during the next job."""
        self._obsolete += files


def saved(file: str, name: str) -> PerRecord:
    """Return the function that loads this array of this file."""
    return partial(_load_array, file, name)


def _load_array(file: str, name: str, block: Part) -> Any:
    arrays: Arrays = block.load(file)
    return arrays[name]
