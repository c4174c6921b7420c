"""Tie a model to the run that made it, and find that run again from the model's files."""

from __future__ import annotations

import logging
import re
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import Any

from bounded_training.core import __version__
from bounded_training.core.dataset import Dataset
from bounded_training.core.documents import ModelRecord
from bounded_training.core.errors import describe_safely
from bounded_training.core.storage import Location
from bounded_training.errors import TrainingError, require_torch
from bounded_training.privacy.statements import Statement

log = logging.getLogger(__name__)

# What lies beside a model, and holds no weights. Any other file may, so it has to be accounted for.
SIDE_FILE = re.compile(
    r"\.git\w*|\.ds_store|\.cache|readme\.md|licen[sc]e(\.md|\.txt)?|privacy\.json|(\w+_)?config\.json|.*\.index\.json|chat_template\.(json|jinja)"
    r"|tokenizer\.(json|model)|\w*piece(\.bpe)?\.model|vocab\.(json|txt)|merges\.txt|(special_tokens_map|added_tokens)\.json",
    re.IGNORECASE,
)


def record_weights(dataset: Dataset, statement: Statement, model: Any, *, has_stepped: bool = True) -> Statement:
    """Record the weights with which a run has ended, and return its statement with their hash.

    The model is paid for by now, so a failure here is a warning that does not lose it.

    :param has_stepped: false for a run that was resumed after its last step
    """
    from bounded_training.privacy.weights import hash_model

    try:
        whole, trained = hash_model(model)
        finished = statement | {"weights_sha256": whole}
        recorded = set() if has_stepped else _find_recorded_hashes(dataset, statement["run"])
        if not statement["steps_taken"] or (recorded and whole not in recorded):
            raise TrainingError("They are not those that the run's steps have made.")
        if not recorded:
            _commit(dataset, finished, whole, trained, ())
    except Exception as error:
        warning = f"The weights were not recorded, so `spent --verify` will not know them. {describe_safely(error)}"
        log.warning("%s", warning)
        return statement | {"weights_sha256": None, "warnings": [*statement["warnings"], warning]}
    return finished


def record_files(dataset: Dataset, statement: Statement, folder: Location) -> None:
    """Record the files that a job has saved, with the statement that says where they are stored."""
    _commit(dataset, statement, None, None, _hash_files(_find_weight_files(folder)))


def last_records(records: Iterable[ModelRecord]) -> dict[int, ModelRecord]:
    """Return each run's last record, which for a job has the model's place."""
    return {record.run: record for record in records}


def find_maker(dataset: Dataset, path: Location) -> ModelRecord:
    """Return the record of the run that made the weights in a file or a folder, or refuse them."""
    if not path.exists():
        raise TrainingError(f"{path} does not exist.")
    records = dataset.read_all(ModelRecord)
    if not (files := _find_weight_files(path)):
        raise TrainingError(f"{path} holds no weights. Give the model's file or its folder.")
    hashes = _hash_files(files)
    matching = [record for record in records if record.files_sha256 == hashes]
    matching, unread = (matching, []) if matching else _match_tensors(records, files)
    if unread:
        raise TrainingError(
            f"No run on {dataset.root} stored just these files, and {unread[0]} holds no tensors that can be compared. "
            "Give the model's own files alone, as a job stored them, or as torch.save or safetensors writes them."
        )
    runs = sorted({record.run for record in matching})
    if len(runs) > 1:
        raise TrainingError(f"Runs {', '.join(map(str, runs))} all have what {path} holds, so it is not their weights.")
    if not runs:
        raise TrainingError(
            f"No run on {dataset.root} made the weights in {path}. They may have been changed, or be of another "
            "dataset, or of a release before 0.3.0. Give all files of the model, and no other tensors or files."
        )
    stored_by_job = last_records(record for record in records if record.files_sha256)
    return matching[-1] if matching[-1].files_sha256 else stored_by_job.get(runs[0], matching[-1])


def _find_recorded_hashes(dataset: Dataset, run: int) -> set[str]:
    return {item.weights_sha256 for item in dataset.read_all(ModelRecord) if item.run == run and item.weights_sha256}


def holds_trained_weights(dataset: Dataset, run: int, folder: Location) -> bool:
    """Tell whether the tensors that a job has saved are those with which its run ended."""
    records = [record for record in dataset.read_all(ModelRecord) if record.run == run]
    return bool(_match_tensors(records, _find_weight_files(folder))[0])


def _match_tensors(records: list[ModelRecord], files: list[Location]) -> tuple[list[ModelRecord], list[Location]]:
    """Return the records that have the tensors of these files, and the files in which none could be read."""
    if not any(record.weights_sha256 for record in records):
        return [], []
    require_torch("No job has stored these files. Comparing their tensors")
    from bounded_training.privacy.weights import hash_saved_tensors

    found, unread = hash_saved_tensors(files)
    return [record for record in records if found in (record.weights_sha256, record.trained_sha256)], unread


def _find_weight_files(path: Location) -> list[Location]:
    if not path.fs.isdir(path.path):
        return [] if SIDE_FILE.fullmatch(path.name) else [path]
    children = (child for child in path.children() if not SIDE_FILE.fullmatch(child.name))
    return [file for child in children for file in _find_weight_files(child)]


def _hash_files(files: Iterable[Location]) -> tuple[str, ...]:
    return tuple(sorted({file.fingerprint().sha256 for file in files}))


def _commit(
    dataset: Dataset, statement: Statement, whole: str | None, trained: str | None, files: tuple[str, ...]
) -> None:
    while True:
        record = ModelRecord(
            format_version=1,
            number=dataset.last_number(ModelRecord) + 1,
            run=statement["run"],
            recorded_at=datetime.now(UTC).isoformat(),
            written_by=__version__,
            weights_sha256=whole,
            trained_sha256=trained,
            files_sha256=files,
            statement=statement,
        )
        if dataset.commit(record):
            return
