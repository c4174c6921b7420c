"""What the two reference trainers are given, and what they return."""

from __future__ import annotations

import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from bounded_training.core.storage import Location, locate
from bounded_training.errors import TrainingError


@dataclass(frozen=True)
class Settings:
    """The flags of `bounded-training train`. None stands for the default of the kind of model."""

    dataset: str
    output: str
    epsilon: float
    delta: float = 1e-6
    sample_rate: float | None = None
    steps: int | None = None
    learning_rate: float | None = None
    total_epsilon: float | None = None
    default_total_epsilon: float | None = None  # holds unless the dataset has a stricter one
    dataset_version: int | None = None
    allow_withdrawn: bool = False
    once: bool = False
    text_column: str = "text"
    label_column: str = "label"
    positive_labels: Sequence[str] = ("1", "true")
    public_test: str | None = None
    model: str | None = None  # a causal language model to fine-tune, in place of the classifier
    max_tokens: int = 128
    lora_rank: int = 8


@dataclass(frozen=True)
class Trained:
    """A privacy statement, and the function that writes its model."""

    statement: dict[str, Any]
    save: Callable[[Location], object]


def read_public(uri: str | None, columns: Sequence[str]) -> list[dict[str, Any]]:
    """Read the rows of the public test data, if there is any."""
    if uri is None:
        return []
    if not (file := locate(uri)).exists():
        raise TrainingError(f"{file} does not exist.")
    try:
        table = pq.ParquetFile(io.BytesIO(file.read())).read(columns)
    except (pa.ArrowException, IsADirectoryError):
        raise TrainingError(f"{file} must be one whole Parquet file.") from None
    if set(columns) - set(table.column_names):
        raise TrainingError(f"{file} needs the columns {' and '.join(columns)}.")
    rows: list[dict[str, Any]] = table.to_pylist()
    return rows
