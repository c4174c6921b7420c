"""Fine-tune a pretrained encoder to classify texts. The labels are declared, as those in the records are private."""

from __future__ import annotations

import re
from typing import Any

import pyarrow as pa
import torch

from bounded_training.errors import TrainingError
from bounded_training.gradients.prepared import Row
from bounded_training.job import Job, read_public
from bounded_training.models.pretrained import BATCH_SIZE, CLIPPING_NORM, STEPS, Pretrained
from bounded_training.records.labels import as_label, as_text
from bounded_training.scores.metrics import AccuracyByClass

UNDECLARED = -1


def loss_of(model: Any, record: dict[str, torch.Tensor]) -> torch.Tensor:
    """Return one record's loss. It is 0 for a label that was not declared."""
    logits, label = model(input_ids=record["tokens"][None]).logits[0].float(), record["label"]
    loss: torch.Tensor = -logits.log_softmax(-1).gather(0, label.clamp(min=0)[None])[0] * (label != UNDECLARED)
    return loss


def fine_tune(job: Job) -> dict[str, Any]:
    """Train with DP-SGD, save a whole model for transformers, and return the figures on the public test data."""
    settings = job._settings
    names, columns = list(map(as_text, settings.labels)), [settings.text_column, settings.label_column]
    numbers = {as_label(name): number for number, name in enumerate(names)}
    if isinstance(settings.labels, str) or len(numbers) < max(2, len(names)):
        raise TrainingError("labels must be two or more, and differ by more than their case. Repeat --label for each.")
    _require_labels_fit(job, names)
    public = read_public(settings.public_test, columns)
    if settings.public_test is not None and not any(as_label(row[settings.label_column]) in numbers for row in public):
        raise TrainingError("No record of the public test data has one of the labels. See --label.")
    head = {"id2label": dict(enumerate(names)), "label2id": {name: number for number, name in enumerate(names)}}
    pretrained = Pretrained(
        str(settings.model), "SEQ_CLS", settings.lora_rank, settings.max_tokens, ignore_mismatched_sizes=True, **head
    )
    model, tokenizer = pretrained.model, pretrained.tokenizer

    def prepare(row: Row) -> dict[str, torch.Tensor]:
        text = pretrained.cut(as_text(row[settings.text_column]))
        tokens = tokenizer(text, truncation=True, max_length=pretrained.max_tokens, verbose=False)["input_ids"]
        label = numbers.get(as_label(row[settings.label_column]), UNDECLARED)
        return {"tokens": torch.tensor(tokens), "label": torch.tensor(label)}

    def predict(model: Any, row: Row) -> tuple[str, str]:
        with torch.no_grad():
            logits = model(input_ids=prepare(row)["tokens"][None].to(model.device)).logits
        return as_label(row[settings.label_column]), as_label(names[int(logits.argmax())])

    example = {settings.text_column: "A made-up record.", settings.label_column: names[0]}
    job.train(
        model,
        pretrained.optimizer(settings.learning_rate),
        loss_of,
        sample_rate=min(1, BATCH_SIZE / max(1, job.version.records)),
        steps=STEPS,
        max_grad_norm=CLIPPING_NORM,
        columns=columns,
        example=example,
        prepare=prepare,
    )
    job.evaluate(model, AccuracyByClass(predict, names), columns=columns, example=example)
    right = sum(label == predicted for label, predicted in (predict(model, row) for row in public))
    accuracy = round(right / len(public), 4) if public else None
    model.merge_and_unload().save_pretrained(job.folder)
    tokenizer.save_pretrained(job.folder)
    return {"public_test_accuracy": accuracy, "base_model": settings.model, "labels": names}


def _require_labels_fit(job: Job, names: list[str]) -> None:
    """Refuse labels that no value of the column's declared type could equal."""
    column = job._settings.label_column
    kind = job.version._schema([column]).field(column).type
    is_number = pa.types.is_integer(kind) or pa.types.is_floating(kind)
    pattern = r"-?[\d.]+" if is_number else "true|false" if pa.types.is_boolean(kind) else ".*"
    if pa.types.is_nested(kind) or not any(re.fullmatch(pattern, as_label(name)) for name in names):
        raise TrainingError(f"The column '{column}' has the type {kind}, so it holds none of the labels. See --label.")
