"""Training for a scheduler's task: settings as JSON on standard input, and the outcome as JSON in a file."""

from __future__ import annotations

import json
import sys
from pathlib import Path
from typing import Any

from bounded_training.commands import statement_lines
from bounded_training.core.errors import describe_safely
from bounded_training.errors import AlreadyTrainedError, NoVersionError, TrainingError
from bounded_training.job import Settings
from bounded_training.trainer import train


def outcome_of(settings: dict[str, Any]) -> dict[str, Any]:
    """Train, and say how it ended: done, skipped, refused for good, or failed in a way that a retry may mend."""
    try:
        statement = train(Settings(**settings, once=True))
    except (AlreadyTrainedError, NoVersionError) as error:
        return {"outcome": "skipped", "message": str(error)}
    except TrainingError as error:
        return {"outcome": "refused", "message": str(error)}
    except Exception as error:
        return {"outcome": "failed", "message": describe_safely(error)}
    return {"outcome": "done", "statement": statement | {"lines": statement_lines(statement)}}


if __name__ == "__main__":
    Path(sys.argv[1]).write_text(json.dumps(outcome_of(json.load(sys.stdin))))
