"""The randomness of training: AES in counter mode, keyed by the system. No seed decides it, and it is never stored."""

from __future__ import annotations

import random
import secrets
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from randomgen import AESCounter

from bounded_training.gradients.clipping import widest_type

DRAWS = 4  # their sum leaves none of the gaps between floats that attacks on a single draw use


class Randomness:
    """One generator, with a key of its own."""

    def __init__(self) -> None:
        self._generator = np.random.Generator(AESCounter(key=secrets.randbits(128)))

    def poisson_sample(self, count: int, rate: float) -> list[int]:
        """Draw each of `count` indices independently, with chance `rate`."""
        indices: list[int] = self._generator.choice(
            count, self._generator.binomial(count, rate), replace=False
        ).tolist()
        return indices

    def noised(self, total: torch.Tensor, deviation: float) -> torch.Tensor:
        """Add Gaussian noise in double precision, so that a narrower type only rounds what is private already."""
        noise, draw = self._generator.standard_normal(total.numel()), np.empty(total.numel())
        for _ in range(DRAWS - 1):
            noise += self._generator.standard_normal(out=draw)
        # PyTorch has no cryptographic generator. So the noise goes to the sum's device, and the sum never leaves it.
        exact = torch.from_numpy(noise).view(total.shape).to(total.device, widest_type(total.device))
        return exact.mul_(deviation / DRAWS**0.5).add_(total.detach()).to(total.dtype)

    def draw_seeds(self, count: int) -> list[int]:
        """Draw a seed for `seed_shared_generators` for each of `count` records."""
        seeds: list[int] = self._generator.integers(2**63, size=count).tolist()
        return seeds


def seed_shared_generators(seed: int, gpus: Sequence[int] = ()) -> None:
    """Seed the generators that dropout and a user's code draw from.

    Left alone, they would carry from one record to the next how many numbers each had drawn, and so its length.
    """
    torch.default_generator.manual_seed(seed)
    for gpu in gpus:
        torch.cuda.default_generators[gpu].manual_seed(seed)
    random.seed(seed)
    np.random.seed(seed >> 31)


def peek_at_plain_generators() -> tuple[Any, ...]:
    """Return a value that changes whenever `random` or NumPy's global generator is drawn from."""
    of_numpy: Any = np.random.get_state()
    return random.getstate(), of_numpy[1].tobytes(), *of_numpy[2:]


def gpus_of(model: torch.nn.Module) -> list[int]:
    """Return the numbers of the CUDA devices that hold the model."""
    return sorted({item.device.index for item in model.parameters() if item.is_cuda})


@contextmanager
def shared_generators_restored(gpus: Sequence[int] = ()) -> Iterator[None]:
    """Leave the shared generators as they were, so that nothing that runs afterwards can read a record from them."""
    of_python, of_numpy = random.getstate(), np.random.get_state()
    try:
        with torch.random.fork_rng(devices=gpus, device_type="cuda"):
            yield
    finally:
        random.setstate(of_python)
        np.random.set_state(of_numpy)
