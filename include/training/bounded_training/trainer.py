"""The reference trainers: from a published version to a model and its privacy statement."""

from __future__ import annotations

import hashlib
import io
import secrets
from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass, replace
from typing import Any

from bounded_training import budget
from bounded_training.errors import TrainingError, require_number, require_torch
from bounded_training.plan import Plan
from bounded_training.storage import Place
from bounded_training.versions import Version, open_version


@dataclass(frozen=True)
class Settings:
    """None stands for the default of the kind of model."""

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
    statement: dict[str, Any]
    save: Callable[[Place], None]


def train(settings: Settings) -> dict[str, Any]:
    """Write the model and `privacy.json` to a new folder under `output`, and return the statement.

    The same settings go on after a crash, from a checkpoint under `output`.
    """
    require_torch()
    if settings.learning_rate is not None:
        require_number("learning_rate", settings.learning_rate, 1e-9, 1000)
    version = open_version(settings.dataset, settings.dataset_version, allow_withdrawn=settings.allow_withdrawn)
    output = Place.of(settings.output)
    key = hashlib.sha256(repr((version.number, astuple(settings))).encode()).hexdigest()[:16]
    checkpoint = output / f".unfinished-{key}"
    if settings.once and not (checkpoint / "run.json").exists():  # early, as PyTorch is slow to import
        budget.refuse_repeat(budget.read_reservations(version._root), version.number, version.twins())
    if settings.total_epsilon is None and settings.default_total_epsilon is not None:
        totals = (settings.default_total_epsilon, budget.total_in_force(version._root))
        settings = replace(settings, total_epsilon=min(total for total in totals if total is not None))

    if settings.model is None:
        trained = _classify(settings, version, checkpoint)
    else:
        from bounded_training.language import fine_tune

        trained = fine_tune(settings, version, checkpoint)
    # The suffix keeps apart the runs of datasets that share an output folder.
    folder = output / f"version-{version.number}-run-{trained.statement['run']}-{secrets.token_hex(3)}"
    model = folder / "model.json" if settings.model is None else folder
    statement = (
        {"public_test_auc": None} | trained.statement | {"model": str(model), "statement": str(folder / "privacy.json")}
    )
    (folder / "privacy.json").create_json(statement)  # first, so that no model is without one
    trained.save(model)
    checkpoint.remove()
    return statement


def _classify(settings: Settings, version: Version, checkpoint: Place) -> Trained:
    from bounded_training import classifier, loop
    from bounded_training.checkpoints import Checkpoint

    # Whatever can be refused is refused before the budget is spent.
    task = classifier.Task(settings.text_column, settings.label_column, settings.positive_labels)
    examples = [task.example(row) for batch in version._batches(task.columns) for row in batch.to_pylist()]
    public = list(map(task.example, read_public(settings.public_test, task.columns)))
    if settings.public_test is not None and len({label for _, label in public}) < 2:
        raise TrainingError(f"{settings.public_test} needs both positive and negative labels. See --positive-label.")
    rate, steps = (
        0.03 if settings.sample_rate is None else settings.sample_rate,
        200 if settings.steps is None else settings.steps,
    )
    plan = Plan.of(version, settings.epsilon, settings.delta, rate, steps, classifier.CLIPPING_NORM)
    model, optimizer = classifier.new_model(settings.learning_rate or classifier.LEARNING_RATE)
    statement = loop.run(
        plan,
        model,
        optimizer,
        lambda indices: [classifier.clipped_sum(model, [examples[index] for index in indices], plan.max_grad_norm)],
        total_epsilon=settings.total_epsilon,
        once=settings.once,
        checkpoint=Checkpoint(checkpoint),
    )
    quality = {"public_test_auc": round(classifier.area_under_curve(model, public), 4)} if public else {}
    return Trained(statement | quality, lambda file: file.create_json(classifier.stored_form(model)))


def read_public(uri: str | None, columns: Sequence[str]) -> list[dict[str, Any]]:
    import pyarrow as pa
    import pyarrow.parquet as pq

    if uri is None:
        return []
    if not (file := Place.of(uri)).exists():
        raise TrainingError(f"{file} does not exist.")
    try:
        table = pq.ParquetFile(io.BytesIO(file.read())).read(columns)
    except (pa.ArrowException, IsADirectoryError):
        raise TrainingError(f"{file} must be one whole Parquet file.") from None
    if set(columns) - set(table.column_names):
        raise TrainingError(f"{file} needs the columns {' and '.join(columns)}.")
    rows: list[dict[str, Any]] = table.to_pylist()
    return rows
