"""The randomness of training: ChaCha20, keyed by the system. No seed decides it, and no state of it is stored."""

from __future__ import annotations

import secrets

import numpy as np
import torch
from randomgen import ChaCha

DRAWS = 4  # their sum leaves none of the gaps between floats that attacks on a single draw use


class Randomness:
    """One generator, with a key of its own."""

    def __init__(self) -> None:
        self._generator = np.random.Generator(ChaCha(key=secrets.randbits(256), rounds=20))

    def poisson_sample(self, count: int, rate: float) -> list[int]:
        """Draw each of `count` indices independently, with chance `rate`."""
        indices: list[int] = self._generator.choice(
            count, self._generator.binomial(count, rate), replace=False
        ).tolist()
        return indices

    def noised(self, total: torch.Tensor, deviation: float) -> torch.Tensor:
        """Add Gaussian noise in double precision, so that a narrower type only rounds what is private already."""
        noise = self._generator.standard_normal(total.numel())
        for _ in range(DRAWS - 1):
            noise += self._generator.standard_normal(total.numel())
        exact = total.detach().cpu().double() + torch.from_numpy(noise * (deviation / DRAWS**0.5)).view(total.shape)
        return exact.to(total.device, total.dtype)
