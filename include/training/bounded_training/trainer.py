"""The reference trainer: from a published version to a model and its privacy statement."""

from __future__ import annotations

import io
import secrets
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from bounded_training import budget
from bounded_training.errors import TrainingError, require_number, require_torch
from bounded_training.private import make_private
from bounded_training.storage import Place
from bounded_training.versions import open_version


@dataclass(frozen=True)
class Settings:
    dataset: str
    output: str
    epsilon: float
    delta: float = 1e-6
    sample_rate: float = 0.03
    steps: int = 200
    learning_rate: float = 0.05
    total_epsilon: float | None = None
    dataset_version: int | None = None
    allow_withdrawn: bool = False
    once: bool = False
    text_column: str = "text"
    label_column: str = "label"
    positive_labels: Sequence[str] = ("1", "true")
    public_test: str | None = None


def train(settings: Settings) -> dict[str, Any]:
    """Write `model.json` and `privacy.json` to a new folder under `output`, and return the statement."""
    require_torch()
    require_number("learning_rate", settings.learning_rate, 1e-9, 1000)
    version = open_version(settings.dataset, settings.dataset_version, allow_withdrawn=settings.allow_withdrawn)
    if settings.once:  # early, as PyTorch is slow to import; the reservation looks again
        budget.refuse_repeat(budget.read_reservations(version._root), version.number)
    from bounded_training import classifier

    # Whatever can be refused is refused before the budget is spent.
    task = classifier.Task(settings.text_column, settings.label_column, settings.positive_labels)
    examples = list(map(task.example, version.to_arrow(task.columns).to_pylist()))
    public = None if settings.public_test is None else _read_public(Place.of(settings.public_test), task)
    output = Place.of(settings.output)
    _require_writable(output)

    model, optimizer = classifier.new_model(settings.learning_rate)
    private = make_private(
        version,
        model,
        optimizer,
        examples,
        epsilon=settings.epsilon,
        delta=settings.delta,
        sample_rate=settings.sample_rate,
        steps=settings.steps,
        total_epsilon=settings.total_epsilon,
        once=settings.once,
        collate_fn=classifier.collate,
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Full backward hook is firing")  # as Opacus means it to
        classifier.fit(private.model, private.optimizer, private.batches)

    # The suffix keeps apart the runs of datasets that share an output folder.
    folder = output / f"version-{version.number}-run-{private.statement['run']}-{secrets.token_hex(3)}"
    statement = private.statement | {
        "public_test_auc": None if public is None else round(classifier.area_under_curve(model, public), 4),
        "model": str(folder / "model.json"),
        "statement": str(folder / "privacy.json"),
    }
    (folder / "privacy.json").create_json(statement)  # first, so that no model is without one
    weights = {"bias": model.bias.item(), "weights": model.weight[0].tolist()}
    (folder / "model.json").create_json({"format_version": 1, "features": "crc32-words-l2", **weights})
    return statement


def _require_writable(output: Place) -> None:
    probe = output / f".{secrets.token_hex(8)}.json"
    probe.create_json({})
    probe.fs.rm_file(probe.path)


def _read_public(file: Place, task: Any) -> list[Any]:
    import pyarrow as pa
    import pyarrow.parquet as pq

    if not file.exists():
        raise TrainingError(f"{file} does not exist.")
    try:
        table = pq.ParquetFile(io.BytesIO(file.read())).read(task.columns)
    except (pa.ArrowException, IsADirectoryError):
        raise TrainingError(f"{file} must be one whole Parquet file.") from None
    if set(task.columns) - set(table.column_names):
        raise TrainingError(f"{file} needs the columns {' and '.join(task.columns)}.")
    examples = list(map(task.example, table.to_pylist()))
    if len({label for _, label in examples}) < 2:
        raise TrainingError(f"{file} needs both positive and negative labels. See --positive-label.")
    return examples
