"""Records as examples, and the randomness of training, which comes from the system and from nowhere else."""

from __future__ import annotations

import secrets
from collections import UserDict
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import torch
from torch.utils._pytree import tree_map
from torch.utils.data import Dataset

# Where the words of the Mersenne Twister stand in the state of a CPU generator, in 64-bit items.
TWISTER_WORDS = slice(3, 3 + 624)


class RecordDataset(Dataset[Any]):
    def __init__(self, table: pa.Table, transform: Callable[[dict[str, Any]], Any] | None) -> None:
        self._table, self._transform = table.combine_chunks(), transform

    def __len__(self) -> int:
        return len(self._table)

    def __getitem__(self, index: int) -> Any:
        return self.__getitems__([range(len(self))[index]])[0]

    def __getitems__(self, indices: list[int]) -> list[Any]:
        rows: list[Any] = self._table.take(indices).to_pylist()
        return rows if self._transform is None else list(map(self._transform, rows))


def poisson_batches(
    dataset: Any, sample_rate: float, steps: int, collate: Callable[[list[Any]], Any]
) -> Iterator[tuple[int, Any]]:
    """Exactly `steps` batches and their sizes. Each holds every example independently, with chance `sample_rate`."""
    random = np.random.default_rng()
    fetch = getattr(dataset, "__getitems__", None) or (lambda indices: [dataset[index] for index in indices])
    for _ in range(steps):
        indices = random.choice(len(dataset), random.binomial(len(dataset), sample_rate), replace=False).tolist()
        batch = collate(fetch(indices or [0]))
        # An empty batch is a step too. It has the shape of any other, and no rows.
        yield len(indices), batch if indices else _emptied(batch)


def _emptied(batch: Any) -> Any:
    def is_texts(part: Any) -> bool:
        return isinstance(part, list | tuple) and all(isinstance(item, str | bytes) for item in part)

    def empty(part: Any) -> Any:
        if isinstance(part, UserDict):  # as tokenisers return
            part.data = _emptied(part.data)
        return part[:0] if is_texts(part) or getattr(part, "ndim", 0) > 0 else part

    return tree_map(empty, batch, is_leaf=is_texts)


def system_generator(device: torch.device) -> torch.Generator:
    generator, seed = torch.Generator(device), secrets.randbits(64)
    generator.manual_seed(seed)
    if device.type == "cpu":
        # On a CPU only 32 bits of a seed are used, few enough to try them all. So fill the whole state.
        state = generator.get_state()
        words = state.numpy().view(np.uint64)[TWISTER_WORDS]
        if words[0] != seed & 0xFFFFFFFF:
            raise RuntimeError("this PyTorch lays out its generator differently")
        words[:] = np.frombuffer(secrets.token_bytes(4 * len(words)), np.uint32)
        generator.set_state(state)
    return generator
