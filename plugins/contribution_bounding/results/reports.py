"""What each task leaves for the page of its run. It outlasts staging, and a task that fails has one too."""

from __future__ import annotations

from typing import Any, Literal

from msgspec import Struct
from msgspec.structs import replace

from contribution_bounding.core.documents import Json, from_json
from contribution_bounding.results.steps import StepResult, read_result

REPORT_KEY = "contribution_bounding"
Step = Literal["extract", "bound", "check", "publish", "withdraw", "train"]  # in the order of the page
# The last three are of a task that has left no report. Airflow bypasses one because of another task, or when told to.
Outcome = Literal["done", "skipped", "refused", "failed", "pending", "died", "bypassed"]


class Score(Struct, frozen=True, kw_only=True):
    """What the page shows of a private score."""

    records: int
    epsilon: float
    metric: str
    mean: Any  # a number, or a list of them
    noise_std: float
    auc: float | None = None
    auc_noise_std: float | None = None


class Training(Struct, frozen=True, kw_only=True):
    """What the page shows of a privacy statement."""

    version: int
    records: int
    capacity: int
    epsilon: float
    delta: float
    composed_epsilon: float
    total_epsilon: float | None
    next_epsilon: float | None = None  # the most that another run like this one can have
    dataset_epsilon: float | None = None  # of all runs, those after this one included
    not_covered: tuple[str, ...] = ()  # by the epsilon of all runs
    dataset: str | None = None
    run: int
    noise_multiplier: float
    sample_rate: float
    steps: int
    public_test_auc: float | None
    public_test_accuracy: float | None = None
    public_test_perplexity: float | None = None
    untrained_perplexity: float | None = None
    name: str | None = None
    score: Score | None = None
    warnings: tuple[str, ...] = ()
    model: str
    statement: str
    not_protected: tuple[str, ...]


class Report(Struct, frozen=True, kw_only=True):
    """How one task ended, and its result."""

    task_id: str
    map_index: int = -1
    step: Step
    chain: str | None = None  # in a task group, the id of its publishing task
    outcome: Outcome
    state: str | None = None  # the task's in Airflow, which is added when the report is read
    message: str | None = None
    warnings: tuple[str, ...] = ()  # on how the task is set up
    form_fields: tuple[str, ...] = ()  # of the trigger form, whose values the message is about
    source: str | None = None
    result: StepResult | None = None
    training: Training | None = None


def read_report(stored: Json, task_id: str, map_index: int) -> Report:
    """Read a report from XCom."""
    report = from_json(stored | {"task_id": task_id, "map_index": map_index, "result": None}, Report)
    return replace(report, result=read_result(stored["result"])) if stored["result"] else report
