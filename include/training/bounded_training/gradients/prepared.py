"""Records as tensors, made once before training. They wait in a file without a name, which survives no kill."""

from __future__ import annotations

import math
import tempfile
from array import array
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch.utils._pytree import tree_flatten, tree_unflatten

from bounded_training.gradients.one_by_one import passing_over_failure, seeing_records
from bounded_training.gradients.randomness import Randomness, seed_shared_generators

Row = dict[str, Any]
Prepare = Callable[[Row], Any]
FAILED = -1


@dataclass(frozen=True)
class Layout:
    """The structure, shapes and types that some records share, so that they can be stacked."""

    structure: Any
    tensors: tuple[tuple[torch.Size, torch.dtype], ...]

    @property
    def sizes(self) -> list[int]:
        """The bytes of each tensor."""
        return [math.prod(shape) * kind.itemsize for shape, kind in self.tensors]


def flatten(prepared: Any) -> tuple[Layout, list[torch.Tensor]]:
    """Take apart what `prepare` returned: tensors, arrays and numbers, in any tuples, lists and dicts."""
    leaves, structure = tree_flatten(dict(prepared) if isinstance(prepared, Mapping) else prepared)
    tensors = [torch.as_tensor(leaf).detach().cpu() for leaf in leaves]
    return Layout(structure, tuple((tensor.shape, tensor.dtype) for tensor in tensors)), tensors


def as_bytes(tensor: torch.Tensor) -> bytes:
    """Return the elements of a tensor on the CPU, in order."""
    packed = torch.empty(tensor.numel(), dtype=tensor.dtype).copy_(tensor.flatten())  # whatever its strides were
    return packed.view(torch.uint8).numpy().tobytes()


class PreparedRecords:
    """What `prepare` makes of each record. A record for which it raises is absent from every sample."""

    def __init__(self, rows: Iterator[Row], prepare: Prepare, device: torch.device) -> None:
        numbers: dict[Layout, int] = {}
        layout_of, starts, randomness = array("q"), array("q"), Randomness()
        with tempfile.TemporaryFile() as file, seeing_records():
            for row in rows:
                starts.append(file.tell())
                layout_of.append(FAILED)
                seed_shared_generators(randomness.draw_seeds(1)[0])
                data = b""
                with passing_over_failure():
                    layout, tensors = flatten(prepare(row))
                    data = b"".join(map(as_bytes, tensors))
                    layout_of[-1] = numbers.setdefault(layout, len(numbers))
                file.write(data)
            file.write(b"\0")  # an empty file cannot be mapped
            file.flush()
            self._bytes = np.memmap(file, np.uint8, "r")
        self._layouts, self._device = list(numbers), device
        self._layout_of, self._starts = np.array(layout_of, np.int64), np.array(starts, np.int64)

    def by_layout(self, indices: Sequence[int]) -> Iterator[tuple[Layout, np.ndarray]]:
        """Yield each layout among these records, with the places in `indices` of those that have it."""
        numbers = self._layout_of[list(indices)]
        for number in np.unique(numbers[numbers != FAILED]):
            yield self._layouts[number], np.flatnonzero(numbers == number)

    def stack(self, layout: Layout, indices: np.ndarray) -> Any:
        """Return these records of one layout as `prepare` made them, with one more dimension in front."""
        tensors, starts = [], self._starts[indices]
        for (shape, kind), size in zip(layout.tensors, layout.sizes, strict=True):
            data = torch.from_numpy(np.asarray(sliding_window_view(self._bytes, size)[starts]))
            stacked = (
                data.view(kind).view(len(indices), *shape) if size else torch.empty(len(indices), *shape, dtype=kind)
            )
            tensors.append(stacked.to(self._device))
            starts = starts + size
        return tree_unflatten(tensors, layout.structure)
