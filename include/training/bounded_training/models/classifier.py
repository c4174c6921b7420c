"""The reference model: logistic regression on hashed words.

Hashing needs no vocabulary and the positive label is given, so nothing is learnt outside DP-SGD. For the same
reason no value in a record is an error: a missing text has no words, and any other label is negative.
"""

from __future__ import annotations

import re
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import special, stats

from bounded_training.records.labels import as_label, as_text

FEATURES = 4096
# A small constant feature leaves more of the clipping norm to the words.
INTERCEPT, CLIPPING_NORM, LEARNING_RATE = 0.3, 0.5, 0.025
Example = tuple[list[int], bool]


@dataclass(frozen=True)
class Task:
    """Which columns the classifier learns from, and which labels are positive."""

    text_column: str = "text"
    label_column: str = "label"
    positive_labels: Sequence[str] = ("1", "true")

    @property
    def columns(self) -> list[str]:
        """The columns that must be read."""
        return [self.text_column, self.label_column]

    def example(self, row: dict[str, Any]) -> Example:
        """Return a record's hashed words, and whether its label is positive."""
        words = re.findall(r"\w+", as_text(row[self.text_column]).casefold())
        positive = as_label(row[self.label_column]) in map(as_label, self.positive_labels)
        return list({zlib.crc32(word.encode()) % FEATURES for word in words}), positive


def new_model(learning_rate: float) -> tuple[torch.nn.Linear, torch.optim.Optimizer]:
    """Return an untrained model and its optimiser. The model's last weight is that of the intercept."""
    model = torch.nn.Linear(FEATURES + 1, 1, bias=False)
    torch.nn.init.zeros_(model.weight)
    return model, torch.optim.Adam(model.parameters(), learning_rate)


def clipped_sum(
    model: torch.nn.Linear, examples: list[Example], limit: float, intercept: float = INTERCEPT
) -> torch.Tensor:
    """Sum the clipped gradients of the logistic loss in closed form: each is a record's features times its error."""
    weights, counts = model.weight.detach().numpy()[0], np.array([len(words) for words, _ in examples], np.int64)
    rows, columns = (
        np.repeat(np.arange(len(examples)), counts),
        np.array([word for words, _ in examples for word in words], np.int64),
    )
    values = 1 / np.sqrt(counts[rows])  # each text is a vector of length 1
    scores = np.bincount(rows, weights[columns] * values, len(examples)) + weights[-1] * intercept
    errors = special.expit(scores) - np.array([positive for _, positive in examples])
    errors /= np.maximum(1, np.abs(errors) * np.sqrt((counts > 0) + intercept**2) / limit)
    total = np.append(np.bincount(columns, errors[rows] * values, FEATURES), errors.sum() * intercept)
    return torch.from_numpy(total[None])


def stored_form(model: torch.nn.Linear) -> dict[str, Any]:
    """Return the model as `model.json` holds it."""
    *weights, last = model.weight[0].tolist()
    return {"format_version": 1, "features": "crc32-words-l2", "bias": last * INTERCEPT, "weights": weights}


def probability_of(model: torch.nn.Linear, words: list[int]) -> float:
    """Return the model's probability that a text with these hashed words is positive."""
    return float(special.expit(_logit_of(model, words)))


def _logit_of(model: torch.nn.Linear, words: list[int]) -> float:
    weights = model.weight.detach().numpy()[0]
    return float(weights[words].sum() / max(1, len(words)) ** 0.5 + weights[-1] * INTERCEPT)


def area_under_curve(model: torch.nn.Linear, examples: list[Example]) -> float:
    """Return the AUC of the model on some public examples."""
    ranks = stats.rankdata([_logit_of(model, words) for words, _ in examples])
    positive = np.array([label for _, label in examples])
    return float((ranks[positive].mean() - (positive.sum() + 1) / 2) / (~positive).sum())
