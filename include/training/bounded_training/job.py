"""What a training function is given, by the command `train` or by a task."""

from __future__ import annotations

import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from bounded_training.core.errors import AlteredError
from bounded_training.core.storage import Location, locate
from bounded_training.errors import BudgetError, TrainingError
from bounded_training.privacy.accounts import Account
from bounded_training.privacy.plan import Plan
from bounded_training.records.versions import Version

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
    name: str | None = None
    score_epsilon: float | None = None
    test_share: float | None = None
    skip_withdrawals: bool = False  # refuse a version that a withdrawal made


@dataclass
class Job:
    """One training run. The function calls `train` once, may call `evaluate`, and saves its model into `folder`."""

    version: Version  # its training part, if records are held out
    arguments: Mapping[str, Any]  # the function's own, from `--set` or the operator
    folder: Path
    _settings: Settings = field(repr=False)
    _checkpoint: Location = field(repr=False)
    _statement: dict[str, Any] | None = field(default=None, repr=False)
    _test_part: Version | None = field(default=None, repr=False)
    _score: dict[str, Any] | None = field(default=None, repr=False)
    _why_no_score: str = field(default="The training function did not call job.evaluate.", repr=False)

    def train(
        self, model: Any, optimizer: Any, loss: Any, *, sample_rate: float, steps: int, **more: Any
    ) -> dict[str, Any]:
        """Call `train_private` with the job's version, epsilon, delta, budget and checkpoint, and return the statement.

        The job's own `sample_rate`, `steps` and `name`, where it was given any, replace those given here.
        """
        from bounded_training.our_loop.per_record import train_private

        settings = self._settings
        if self._statement is not None:
            raise TrainingError("A job trains one model, and job.train was called twice. Start a second job.")
        _refuse_own_budget("job.train", more)
        sample_rate = sample_rate if settings.sample_rate is None else settings.sample_rate
        steps = steps if settings.steps is None else settings.steps
        own_name = more.pop("name", None)
        self._require_room_for_score(sample_rate, steps)
        self._statement = train_private(
            self.version,
            model,
            optimizer,
            loss,
            epsilon=settings.epsilon,
            delta=settings.delta,
            sample_rate=sample_rate,
            steps=steps,
            total_epsilon=settings.total_epsilon,
            once=settings.once,
            checkpoint=self._checkpoint,
            name=settings.name or own_name,
            **more,
        )
        return dict(self._statement)

    def evaluate(self, model: Any, metric: Any, **more: Any) -> dict[str, Any] | None:
        """Call `evaluate_private` on the held-out records, if the job was given `score_epsilon`. Else return None.

        The score joins the model's statement.
        """
        from bounded_training.scores.evaluation import evaluate_private

        settings = self._settings
        _refuse_own_budget("job.evaluate", more)
        if settings.score_epsilon is None or self._test_part is None:
            return None
        if self._statement is None or self._score is not None:
            raise TrainingError("A job pays for one score. Call job.evaluate once, after job.train.")
        try:
            self._score = evaluate_private(
                self._test_part,
                model,
                metric,
                epsilon=settings.score_epsilon,
                delta=settings.delta,
                **{"name": self._statement["name"], **more},
            )
        except (BudgetError, AlteredError) as error:
            # Another run has come in between, or the version was pruned. The model is paid for, and must not be lost.
            self._why_no_score = str(error)
            return None
        except TrainingError as error:
            raise TrainingError(
                f"{error} Once that is mended, the same job resumes, and its training is free."
            ) from error
        return dict(self._score)

    def _require_room_for_score(self, sample_rate: float, steps: int) -> None:
        """Refuse to start a run whose score the budget could not pay for."""
        from bounded_training.scores.evaluation import plan_score

        settings = self._settings
        if settings.score_epsilon is None or self._test_part is None:
            return
        score = plan_score(self._test_part, settings.score_epsilon, settings.delta)
        if not (self._checkpoint / "run.json").exists():  # a run that is resumed has paid for its training
            plan = Plan.of(self.version, settings.epsilon, settings.delta, sample_rate, steps, 1)
            Account.read(self.version._dataset).require_room(plan.request(settings.total_epsilon), score)


def _refuse_own_budget(method: str, given: Mapping[str, Any]) -> None:
    if taken := sorted(given.keys() & {"epsilon", "delta", "total_epsilon", "once", "checkpoint"}):
        raise TrainingError(f"{method} takes {taken[0]} from the job. Give it to the command or the operator.")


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
