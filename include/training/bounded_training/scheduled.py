"""Training for a scheduler's task: settings as JSON on standard input, and the outcome as JSON in a file.

A second argument is the number of a socket to the task. Progress is sent through it, and once it closes, as it does
however the task dies, the training stops. A third is the task's key, by which a task that is cleared finds its model.
"""

from __future__ import annotations

import json
import logging
import os
import socket
import sys
import threading
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Any

from bounded_training.core.dataset import Dataset
from bounded_training.core.documents import Reservation
from bounded_training.core.errors import describe_safely
from bounded_training.core.storage import locate
from bounded_training.errors import AlreadyTrainedError, NoVersionError, TrainingError, with_cost
from bounded_training.job import Settings
from bounded_training.privacy.accounting import Mechanism
from bounded_training.privacy.accounts import Account
from bounded_training.privacy.requests import Request
from bounded_training.privacy.wording import statement_lines
from bounded_training.trainer import train

log = logging.getLogger("bounded_training")

TRAINED_BEFORE = "This task had trained this model before, so nothing more was spent.{} For another, trigger a new run."


def outcome_of(settings: dict[str, Any], task_key: str = "") -> dict[str, Any]:
    """Train, and say how it ended: done, skipped, refused for good, or failed in a way that a retry may mend."""
    try:
        if unknown := sorted(settings.keys() - {item.name for item in fields(Settings)}):
            raise TrainingError(f"settings has '{unknown[0]}', which is no flag of `bounded-training train`.")
        settings.setdefault("once", True)
        statement = _train_once_for(task_key, Settings(**settings)) if task_key else train(Settings(**settings))
    except (AlreadyTrainedError, NoVersionError) as error:
        return {"outcome": "skipped", "message": str(error), "may_train_again": isinstance(error, AlreadyTrainedError)}
    except TrainingError as error:
        return {"outcome": "refused", "message": with_cost(str(error))}
    except Exception as error:
        return {"outcome": "failed", "message": with_cost(describe_safely(error))}
    return {"outcome": "done", "statement": statement | {"lines": statement_lines(statement)}}


def _train_once_for(task_key: str, settings: Settings) -> dict[str, Any]:
    """Train, unless this task has done so before. Return the statement, with the budget as it stands now."""
    dataset = Dataset(locate(settings.dataset))
    receipt = dataset.root / Reservation.FOLDER / "tasks" / f"{task_key}.json"
    if receipt.exists():
        statement = dict(json.loads(receipt.read()))
        is_gone = not locate(statement["statement"]).exists()
        statement["warnings"].append(TRAINED_BEFORE.format(" Its files are gone." if is_gone else ""))
    else:
        statement = train(settings)
        try:
            receipt.write(json.dumps(statement).encode(), exclusive=True)
        except OSError as error:  # failing now would make a retry train, and spend, again
            log.warning("If this task is cleared, it will not know of its model. %s", describe_safely(error))
    with suppress(TrainingError, OSError):  # the model is stored, and this is only advice
        account = Account.read(dataset)
        like_this, *score = (_mechanism_of(run) for run in (statement, statement["score"]) if run)
        statement["next_epsilon"] = account.find_largest_epsilon(
            Request(statement["version"], like_this, settings.delta, settings.total_epsilon), score
        )
        statement["dataset_epsilon"] = account.runs[-1].composed_epsilon
        statement["not_covered"] = account.describe_uncovered()
    return statement


def _mechanism_of(statement: dict[str, Any]) -> Mechanism:
    return Mechanism(*(statement[name] for name in ("capacity", "noise_multiplier", "sample_rate", "steps")))


def attach_to_task(descriptor: int) -> None:
    """Send this package's log to the task, and end the process when the task is gone."""
    connection = socket.socket(fileno=descriptor)
    log.addHandler(logging.StreamHandler(connection.makefile("w", encoding="utf-8")))
    log.setLevel(logging.INFO)

    def exit_with_task() -> None:
        with suppress(OSError):
            connection.recv(1)
        os._exit(1)

    threading.Thread(target=exit_with_task, daemon=True).start()


if __name__ == "__main__":
    if len(sys.argv) > 2:
        attach_to_task(int(sys.argv[2]))
    Path(sys.argv[1]).write_text(json.dumps(outcome_of(json.load(sys.stdin), *sys.argv[3:4])))
