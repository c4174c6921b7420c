"""The reference model: logistic regression on hashed words.

Hashing needs no vocabulary and the positive label is given, so nothing is learnt outside DP-SGD. For the same
reason no value in a record is an error: a missing text has no words, and any other label is negative.
"""

from __future__ import annotations

import re
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import stats

FEATURES = 4096
Example = tuple[list[int], bool]


@dataclass(frozen=True)
class Task:
    text_column: str = "text"
    label_column: str = "label"
    positive_labels: Sequence[str] = ("1", "true")

    @property
    def columns(self) -> list[str]:
        return [self.text_column, self.label_column]

    def example(self, row: dict[str, Any]) -> Example:
        words = re.findall(r"\w+", str(row[self.text_column] or "").casefold())
        positive = _plain(row[self.label_column]) in map(_plain, self.positive_labels)
        return list({zlib.crc32(word.encode()) % FEATURES for word in words}), positive


def _plain(label: object) -> str:
    return str(label).strip().casefold().removesuffix(".0")


def collate(examples: list[Example]) -> tuple[torch.Tensor, torch.Tensor]:
    """Each text as a vector of length 1."""
    counts = np.array([len(words) for words, _ in examples])
    rows, columns = np.repeat(np.arange(len(examples)), counts), [word for words, _ in examples for word in words]
    features = np.zeros((len(examples), FEATURES), np.float32)
    features[rows, columns] = 1 / np.sqrt(counts[rows])
    return torch.from_numpy(features), torch.tensor([float(positive) for _, positive in examples])


def new_model(learning_rate: float) -> tuple[torch.nn.Linear, torch.optim.Optimizer]:
    model = torch.nn.Linear(FEATURES, 1)
    for parameter in model.parameters():
        torch.nn.init.zeros_(parameter)
    return model, torch.optim.Adam(model.parameters(), learning_rate)


def fit(model: Any, optimizer: Any, batches: Iterable[tuple[torch.Tensor, torch.Tensor]]) -> None:
    for features, labels in batches:
        optimizer.zero_grad()
        loss: Any = torch.nn.functional.binary_cross_entropy_with_logits(model(features)[:, 0], labels)
        loss.backward()
        optimizer.step()


def area_under_curve(model: torch.nn.Linear, examples: list[Example]) -> float:
    weights = model.weight.detach().numpy()[0]
    ranks = stats.rankdata([weights[words].sum() / max(1, len(words)) ** 0.5 for words, _ in examples])
    positive = np.array([label for _, label in examples])
    return float((ranks[positive].mean() - (positive.sum() + 1) / 2) / (~positive).sum())
