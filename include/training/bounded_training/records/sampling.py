"""Records as examples, and Poisson batches of them."""

from __future__ import annotations

import dataclasses
import os
import pickle
import tempfile
import weakref
from array import array
from collections import UserDict
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.data import Dataset

from bounded_training.gradients.randomness import Randomness

Row = dict[str, Any]
Collate = Callable[[list[Any]], Any]


class RecordDataset(Dataset[Any]):
    """Examples whose rows wait in a temporary file without a name, so they take no memory and survive no kill."""

    def __init__(self, rows: Iterable[Row], transform: Callable[[Row], Any] | None) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        self._ends = array("q", [0])
        self._transform = transform
        weakref.finalize(self, self._file.close)
        for row in rows:
            self._ends.append(self._ends[-1] + self._file.write(pickle.dumps(row)))
        self._file.flush()

    def __reduce__(self) -> tuple[Any, ...]:
        """Send the rows themselves, since a loader's worker that was not forked cannot open a file without a name."""
        return RecordDataset, ([self._row(index) for index in range(len(self))], self._transform)

    def __len__(self) -> int:
        return len(self._ends) - 1

    def __getitem__(self, index: int) -> Any:
        row = self._row(range(len(self))[index])
        return row if self._transform is None else self._transform(row)

    def _row(self, index: int) -> Any:
        start, end = self._ends[index : index + 2]
        return pickle.loads(os.pread(self._file.fileno(), end - start, start))


def fetch(dataset: Any, indices: list[int]) -> list[Any]:
    """Return the examples at these indices, in one call if the dataset offers that."""
    many = getattr(dataset, "__getitems__", None)
    return list(many(indices)) if many else [dataset[index] for index in indices]


def poisson_batches(
    dataset: Any, sample_rate: float, steps: int, collate: Collate, *, stand_in: bool = False
) -> Iterator[tuple[int, Any]]:
    """Yield exactly `steps` batches with their sizes. With `stand_in`, an empty one has a row that must not count."""
    randomness = Randomness()
    for _ in range(steps):
        indices = randomness.poisson_sample(len(dataset), sample_rate)
        batch = collate(fetch(dataset, indices or [0]))
        yield len(indices), batch if indices or stand_in else _emptied(batch)


def _emptied(batch: Any) -> Any:
    def is_texts(part: Any) -> bool:
        return isinstance(part, list | tuple) and all(isinstance(item, str | bytes) for item in part)

    def empty(part: Any) -> Any:
        if isinstance(part, UserDict):  # as tokenisers return
            part.data = _emptied(part.data)
        for name in _field_names(part):
            object.__setattr__(part, name, _emptied(getattr(part, name)))
        return part[:0] if is_texts(part) or getattr(part, "ndim", 0) > 0 else part

    return tree_map(empty, batch, is_leaf=is_texts)


def tensors_in(batch: Any) -> Iterator[Tensor]:
    """Yield the tensors of a batch, also from inside dataclasses."""
    for part in tree_leaves(batch):
        if isinstance(part, Tensor):
            yield part
        for name in _field_names(part):
            yield from tensors_in(getattr(part, name))


def _field_names(part: Any) -> list[str]:
    is_instance = dataclasses.is_dataclass(part) and not isinstance(part, type)
    return [field.name for field in dataclasses.fields(part)] if is_instance else []
