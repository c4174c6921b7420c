"""What a training function is given, by the command `train` or by a task."""

from __future__ import annotations

import io
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from bounded_training.core.storage import Location, locate
from bounded_training.errors import TrainingError
from bounded_training.versions import Version

CLASSIFIER_FILE = "model.json"
REFERENCE_FUNCTION = "bounded_training.reference:train"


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
    model: str | None = None  # a pretrained model to fine-tune, in place of the classifier on hashed words
    max_tokens: int = 128
    lora_rank: int = 8
    prompt_column: str | None = None
    reply_column: str | None = None
    messages_column: str | None = None
    labels: Sequence[str] = ()
    function: str = REFERENCE_FUNCTION
    arguments: Mapping[str, Any] = field(default_factory=dict)


@dataclass
class Job:
    """One training run. The function calls `train` once, and then saves its model into `folder`."""

    version: Version
    arguments: Mapping[str, Any]  # the function's own, from `--set` or the operator
    folder: Path
    _settings: Settings = field(repr=False)
    _checkpoint: Location = field(repr=False)
    _statement: dict[str, Any] | None = field(default=None, repr=False)

    def train(
        self, model: Any, optimizer: Any, loss: Any, *, sample_rate: float, steps: int, **more: Any
    ) -> dict[str, Any]:
        """Call `train_private` with the job's version, epsilon, delta, budget and checkpoint, and return the statement.

        The job's own `sample_rate` and `steps`, where it was given any, replace those given here.
        """
        from bounded_training.per_record import train_private

        settings = self._settings
        if self._statement is not None:
            raise TrainingError("A job trains one model, and job.train was called twice. Start a second job.")
        if taken := sorted(more.keys() & {"epsilon", "delta", "total_epsilon", "once", "checkpoint"}):
            raise TrainingError(f"job.train takes {taken[0]} from the job. Give it to the command or the operator.")
        self._statement = train_private(
            self.version,
            model,
            optimizer,
            loss,
            epsilon=settings.epsilon,
            delta=settings.delta,
            sample_rate=sample_rate if settings.sample_rate is None else settings.sample_rate,
            steps=steps if settings.steps is None else settings.steps,
            total_epsilon=settings.total_epsilon,
            once=settings.once,
            checkpoint=self._checkpoint,
            **more,
        )
        return dict(self._statement)


def as_text(value: object) -> str:
    """Return a value as text that is the same whichever type other records have made its column take."""
    if isinstance(value, bool):
        return str(value).lower()
    return "" if value is None else re.sub(r"\A(-?\d+)\.0\Z", r"\1", str(value))


def as_label(value: object) -> str:
    """Return a label in the form in which labels are compared."""
    return as_text(str(value).strip()).casefold()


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
