"""The reference trainers: from a published version to a model and its privacy statement."""

from __future__ import annotations

import hashlib
import secrets
from dataclasses import astuple, replace
from typing import Any

from bounded_training import budget
from bounded_training.core.dataset import create_json
from bounded_training.core.storage import Location, locate
from bounded_training.errors import TrainingError, require_number, require_torch
from bounded_training.job import Settings, Trained, read_public
from bounded_training.plan import Plan
from bounded_training.versions import Version, open_version


def train(settings: Settings) -> dict[str, Any]:
    """Write the model and `privacy.json` to a new folder under `output`, and return the statement.

    The same settings go on after a crash, from a checkpoint under `output`.
    """
    require_torch()
    if settings.learning_rate is not None:
        require_number("learning_rate", settings.learning_rate, 1e-9, 1000)
    version = open_version(settings.dataset, settings.dataset_version, allow_withdrawn=settings.allow_withdrawn)
    output = locate(settings.output)
    key = hashlib.sha256(repr((version.number, astuple(settings))).encode()).hexdigest()[:16]
    checkpoint = output / f".unfinished-{key}"
    if settings.once and not (checkpoint / "run.json").exists():  # early, as PyTorch is slow to import
        budget.refuse_repeat(version._dataset.reservations(), version.number, version.twins())
    if settings.total_epsilon is None and settings.default_total_epsilon is not None:
        totals = (settings.default_total_epsilon, budget.total_in_force(version._dataset))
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
        {"public_test_auc": None} | trained.statement | {"model": model.uri, "statement": (folder / "privacy.json").uri}
    )
    create_json(folder / "privacy.json", statement)  # first, so that no model is without one
    trained.save(model)
    checkpoint.remove()
    return statement


def _classify(settings: Settings, version: Version, checkpoint: Location) -> Trained:
    from bounded_training import classifier, loop
    from bounded_training.checkpoints import Checkpoint

    # Whatever can be refused is refused before the budget is spent.
    task = classifier.Task(settings.text_column, settings.label_column, settings.positive_labels)
    examples = [task.example(row) for row in version._rows(task.columns)]
    public = list(map(task.example, read_public(settings.public_test, task.columns)))
    if settings.public_test is not None and len({label for _, label in public}) < 2:
        raise TrainingError(
            f"{locate(settings.public_test)} needs both positive and negative labels. See --positive-label."
        )
    rate = 0.03 if settings.sample_rate is None else settings.sample_rate
    steps = 200 if settings.steps is None else settings.steps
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
    return Trained(statement | quality, lambda file: create_json(file, classifier.stored_form(model)))
