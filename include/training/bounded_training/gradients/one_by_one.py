"""The reference way to a sample's clipped sum: the user's code sees one record at a time, so it cannot couple two."""

from __future__ import annotations

import logging
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch

from bounded_training.errors import TrainingError
from bounded_training.gradients.clipping import Dense, add_clipped
from bounded_training.gradients.randomness import seed_shared_generators, shared_generators_restored

Loss = Callable[[Any, Any], torch.Tensor]
# From the start of the message, since that of any other error may quote a record with such words.
OUT_OF_MEMORY = re.compile(
    r"(\[enforce fail .*)?DefaultCPUAllocator: |std::bad_alloc|(CUDA|HIP|MPS backend)( error:)? out of memory"
)


def is_out_of_memory(error: BaseException) -> bool:
    """Tell whether an allocation has failed. On a CPU, PyTorch says so only in the text of a `RuntimeError`."""
    by_text = isinstance(error, RuntimeError) and bool(OUT_OF_MEMORY.match(str(error)))
    return by_text or isinstance(error, MemoryError | torch.OutOfMemoryError)


@contextmanager
def seeing_records(gpus: Sequence[int] = ()) -> Iterator[None]:
    """Let no warning, log line or state of a generator get out while the user's code has records in hand."""
    disabled_before = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"), shared_generators_restored(gpus):
            yield
    finally:
        logging.disable(disabled_before)


@contextmanager
def passing_over_failure() -> Iterator[None]:
    """Let a record's error pass in silence, as a word about it would reveal the record. Lack of memory is refused."""
    try:
        yield
    except Exception as error:
        if is_out_of_memory(error):
            raise TrainingError("A record did not fit in memory. Shorten it before the model sees it.") from None


@dataclass(frozen=True)
class Objective:
    """What is trained, and on what loss."""

    model: torch.nn.Module
    loss: Loss
    parameters: Sequence[torch.Tensor]
    max_grad_norm: float
    gpus: Sequence[int]

    def add_record(self, totals: Sequence[torch.Tensor], record: Any, seed: int) -> None:
        """Add one record's clipped gradient to the sums. A record whose loss raises adds nothing."""
        seed_shared_generators(seed, self.gpus)
        with passing_over_failure():
            found = torch.autograd.grad(self.loss(self.model, record), self.parameters, allow_unused=True)
            gradients = [None if item is None else Dense(item.to_dense()[None]) for item in found]
            add_clipped(totals, gradients, self.max_grad_norm)
