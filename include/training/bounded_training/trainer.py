"""From a published version to a model and its privacy statement, by the shipped training function or a user's own."""

from __future__ import annotations

import hashlib
import json
import logging
import pkgutil
import secrets
import shutil
import tempfile
from collections.abc import Callable
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from bounded_training.core.access import trainers_total
from bounded_training.core.dataset import Dataset, create_json
from bounded_training.core.documents import Manifest
from bounded_training.core.errors import AlteredError, describe_safely
from bounded_training.core.registry import runs_of
from bounded_training.core.storage import Location, locate
from bounded_training.errors import AlreadyTrainedError, BudgetError, TrainingError, require_number, require_torch
from bounded_training.job import CLASSIFIER_FILE, REFERENCE_FUNCTION, Job, Settings
from bounded_training.privacy import budget
from bounded_training.privacy.accounting import LEAST_TARGET, MOST_TARGET
from bounded_training.privacy.accounts import Account
from bounded_training.privacy.model_card import CARD_FILE, add_privacy_section
from bounded_training.privacy.model_records import holds_trained_weights, record_files
from bounded_training.privacy.statements import describe_spent
from bounded_training.records.versions import Version, open_version

log = logging.getLogger(__name__)

UNMATCHED_WEIGHTS = (
    "The saved files do not hold the tensors with which training ended, in a form that can be compared. This statement "
    "covers them only if they were made from that model alone, as by merging or converting it."
)
TEST_SHARE = 0.2
SETTINGS_OF_FIRST_RELEASE = 19  # how many there were. Those name a checkpoint as they did, so that it is still found


def train(settings: Settings) -> dict[str, Any]:
    """Write the model, its card and `privacy.json` to a new folder under `output`, and return the statement.

    The same settings go on after a crash, from a checkpoint under `output`.
    """
    require_torch()
    version = _find_interrupted(settings) or _open(settings, settings.dataset_version)
    checkpoint = _locate_checkpoint(settings, version.number)
    is_resumed = (checkpoint / "run.json").exists()
    if settings.once and not is_resumed:  # early, as PyTorch is slow to import
        budget.refuse_repeat(runs_of(version._dataset), version.number, version.twins())
    if settings.skip_withdrawals and not is_resumed and version._dataset.read(Manifest, version.number).is_withdrawal:
        raise AlreadyTrainedError(f"Version {version.number} was made by a withdrawal, which starts no training.")
    settings = _with_default_total(settings, version._dataset)
    training_part, test_part = _hold_out(settings, version)
    function = _import_function(settings.function)
    with tempfile.TemporaryDirectory() as draft:
        job = Job(training_part, dict(settings.arguments), Path(draft), settings, checkpoint, _test_part=test_part)
        try:
            figures = function(job)
        except (BudgetError, AlreadyTrainedError):
            if job._statement is None:  # the checkpoint holds only a token that was never reserved
                checkpoint.remove()
            raise
        statement = _store(job, figures)
    checkpoint.remove()
    return statement


def _open(settings: Settings, number: int | None) -> Version:
    return open_version(settings.dataset, number, allow_withdrawn=settings.allow_withdrawn)


def _with_default_total(settings: Settings, dataset: Dataset) -> Settings:
    """Take the default as the total, unless the dataset has a ceiling or a stricter total."""
    if settings.total_epsilon is not None or settings.default_total_epsilon is None:
        return settings
    if (account := Account.read(dataset)).ceiling is not None:
        return settings
    totals = (settings.default_total_epsilon, trainers_total(account.runs))
    return replace(settings, total_epsilon=min(total for total in totals if total is not None))


def _hold_out(settings: Settings, version: Version) -> tuple[Version, Version | None]:
    """Return the records to train on, and those that are held out, if any are."""
    if settings.score_epsilon is not None:
        require_number("score_epsilon", settings.score_epsilon, LEAST_TARGET, MOST_TARGET)
    if settings.test_share is not None:
        require_number("test_share", settings.test_share, 0.001, 0.999)
    elif settings.score_epsilon is None:
        return version, None
    version._require_records()
    return version.split(settings.test_share or TEST_SHARE)


def _locate_checkpoint(settings: Settings, version: int) -> Location:
    # A scheduler's next run has another name, and must go on all the same.
    settings = replace(settings, name=None, skip_withdrawals=False)
    given, defaults = list(asdict(settings).items()), asdict(Settings("", "", 0))
    first = tuple(value for _, value in given[:SETTINGS_OF_FIRST_RELEASE])
    later = [
        json.dumps(item, sort_keys=True) for item in given[SETTINGS_OF_FIRST_RELEASE:] if item[1] != defaults[item[0]]
    ]
    key = hashlib.sha256(repr((version, first, *later)).encode()).hexdigest()[:16]
    return locate(settings.output) / f".unfinished-{key}"


def _find_interrupted(settings: Settings) -> Version | None:
    """Return the version of a run with these settings that is paid for but not finished, unless it has been closed."""
    output = locate(settings.output)
    unfinished = {folder.name for folder in output.children() if folder.name.startswith(".unfinished-")}
    for run in reversed(runs_of(Dataset(locate(settings.dataset)))) if unfinished else ():
        checkpoint = _locate_checkpoint(settings, run.version)
        if checkpoint.name not in unfinished or not (token_file := checkpoint / "run.json").exists():
            continue
        if json.loads(token_file.read())["token"] == run.token:
            try:
                return _open(settings, run.version)
            except AlteredError:
                raise
            except TrainingError as error:
                log.warning("An interrupted run is given up. %s %s", error, describe_spent(run))
                checkpoint.remove()
    return None


def _import_function(path: str) -> Callable[[Job], Any]:
    try:
        function = pkgutil.resolve_name(path)
    except Exception as error:
        cause = str(error) if isinstance(error, AttributeError | SyntaxError) else describe_safely(error)
        raise TrainingError(
            f"The training function {path} cannot be loaded: {cause} Name it as package.module:function, and install "
            "it in the training environment or put it on its PYTHONPATH."
        ) from None
    if not callable(function):
        raise TrainingError(f"{path} is not a function. Name one as package.module:function.")
    found: Callable[[Job], Any] = function
    return found


def _store(job: Job, figures: Any) -> dict[str, Any]:
    """Copy what the function has saved to the run's folder, after the statement, so that no model is without one."""
    settings = job._settings
    cost = "nothing more" if job._score is None else "only its score again"
    again = f"Mend the function and repeat: the run is then resumed, and spends {cost}."
    if job._statement is None:
        raise TrainingError(f"{settings.function} did not call job.train, so there is no private model to store.")
    if not any(job.folder.iterdir()):
        raise TrainingError(f"{settings.function} saved nothing into job.folder. {again}")
    try:
        figures = json.loads(json.dumps(dict(figures or {}), default=float))
    except (TypeError, ValueError):
        raise TrainingError(f"{settings.function} must return None, or a dict of public figures. {again}") from None
    # The suffix keeps apart the runs of datasets that share an output folder.
    folder = (
        locate(settings.output) / f"version-{job.version.number}-run-{job._statement['run']}-{secrets.token_hex(3)}"
    )
    is_classifier = settings.function == REFERENCE_FUNCTION and settings.model is None
    places = {
        "model": (folder / CLASSIFIER_FILE if is_classifier else folder).uri,
        "statement": (folder / "privacy.json").uri,
    }
    statement: dict[str, Any] = (
        {"public_test_auc": None} | figures | job._statement | _report_score(job, job._statement) | places
    )
    dataset, is_own = job.version._dataset, settings.function != REFERENCE_FUNCTION
    if is_own and not holds_trained_weights(dataset, statement["run"], locate(job.folder)):
        statement["warnings"].append(UNMATCHED_WEIGHTS)
    create_json(folder / "privacy.json", statement)
    add_privacy_section(job.folder / CARD_FILE, statement, job.version.manifest.get("warnings", ()))
    for file in sorted(job.folder.rglob("*")):
        if file.is_file() and file != job.folder / "privacy.json":
            with file.open("rb") as saved, (folder / file.relative_to(job.folder).as_posix()).create() as copy:
                shutil.copyfileobj(saved, copy)
    record_files(dataset, statement, locate(job.folder))
    return statement


def _report_score(job: Job, trained: dict[str, Any]) -> dict[str, Any]:
    """Return what a job's score adds to its statement, or changes in it."""
    if job._score is None:
        is_missed = job._settings.score_epsilon is not None
        missed = [f"A score was asked for, but there is none. {job._why_no_score}"] if is_missed else []
        return {"score": None, "warnings": [*trained["warnings"], *missed]}
    score = job._score
    return {
        "score": score,
        "composed_epsilon": score["composed_epsilon"],
        "composed_delta": score["composed_delta"],
        "not_covered": score["not_covered"],
        "warnings": list(dict.fromkeys([*trained["warnings"], *score["warnings"]])),
    }
