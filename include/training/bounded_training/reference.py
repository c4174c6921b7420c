"""The training function that is shipped: a classifier on hashed words, a language model, or a pretrained encoder."""

from __future__ import annotations

from typing import Any

from bounded_training.core.dataset import create_json
from bounded_training.core.storage import locate
from bounded_training.errors import TrainingError, require_number
from bounded_training.job import CLASSIFIER_FILE, Job, read_public
from bounded_training.models import classifier, encoder, language
from bounded_training.our_loop import loop
from bounded_training.our_loop.checkpoints import Checkpoint
from bounded_training.privacy.plan import Plan
from bounded_training.scores.metrics import Auc


def train(job: Job) -> dict[str, Any]:
    """Train the model that the job's settings ask for, and return its figures on the public test data."""
    settings = job._settings
    if job.arguments:
        raise TrainingError(
            f"The shipped trainer has no argument '{min(job.arguments)}'. Those are for your own function."
        )
    if settings.learning_rate is not None:
        require_number("learning_rate", settings.learning_rate, 1e-9, 1000)
    has_replies = bool(settings.prompt_column or settings.reply_column or settings.messages_column)
    if settings.model is None and (settings.labels or has_replies):
        raise TrainingError("labels, prompts and messages need a pretrained model. Name one with model (--model).")
    if settings.labels and has_replies:
        raise TrainingError("Give either labels, to classify, or prompts or messages, to learn replies.")
    if settings.model is None:
        return _classify(job)
    return encoder.fine_tune(job) if settings.labels else language.fine_tune(job)


def _classify(job: Job) -> dict[str, Any]:
    settings, version = job._settings, job.version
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
    plan = Plan.of(version, settings.epsilon, settings.delta, rate, steps, classifier.CLIPPING_NORM, settings.name)
    job._require_room_for_score(rate, steps)
    model, optimizer = classifier.new_model(settings.learning_rate or classifier.LEARNING_RATE)
    job._statement = loop.run(
        plan,
        loop.Learner(model, optimizer),
        lambda indices, _: [classifier.clipped_sum(model, [examples[index] for index in indices], plan.max_grad_norm)],
        total_epsilon=settings.total_epsilon,
        once=settings.once,
        checkpoint=Checkpoint(job._checkpoint),
    )

    def predict(model: Any, row: dict[str, Any]) -> tuple[bool, float]:
        words, is_positive = task.example(row)
        return is_positive, classifier.probability_of(model, words)

    job.evaluate(model, Auc(predict), columns=task.columns)
    create_json(locate(job.folder / CLASSIFIER_FILE), classifier.stored_form(model))
    return {"public_test_auc": round(classifier.area_under_curve(model, public), 4)} if public else {}
