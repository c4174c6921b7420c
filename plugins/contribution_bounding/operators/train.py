"""The operator that runs the reference trainer."""

from __future__ import annotations

import json
import os
import subprocess
import tempfile
from collections.abc import Mapping, Sequence
from typing import Any

from contribution_bounding.compat import BaseOperator, Context
from contribution_bounding.core.documents import Json, from_json, to_json
from contribution_bounding.core.errors import TransientError
from contribution_bounding.errors import BoundingError, NothingToDo
from contribution_bounding.operators.connections import environment_for
from contribution_bounding.operators.context import refuse_unknown_conf
from contribution_bounding.operators.failures import outcome_of
from contribution_bounding.options.parsing import is_unset
from contribution_bounding.results.reports import REPORT_KEY, Report, Training
from contribution_bounding.ui.links import ReportLink


class TrainReferenceModelOperator(BaseOperator):
    """Train a reference model on the dataset's latest version, unless that was done before.

    Returns the privacy statement. It fails if the run's conf has a key that is not a Param of the DAG.

    :param python: the interpreter that has `bounded_training`, which cannot be installed beside Airflow
    :param epsilon: the user-level epsilon of this run (templated)
    :param language_model: a causal model to fine-tune, in place of the classifier (templated)
    :param settings: `dataset`, `output`, and any other flag of `bounded-training train`, by its Python name
    """

    template_fields: Sequence[str] = ("epsilon", "language_model")
    operator_extra_links = (ReportLink(),)

    def __init__(
        self,
        *,
        python: str,
        epsilon: float | str,
        settings: Mapping[str, Any],
        language_model: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.python = python
        self.epsilon = epsilon
        self.settings = settings
        self.language_model = language_model

    def execute(self, context: Context) -> Json:
        try:
            refuse_unknown_conf(context)
            statement = self._train()
        except Exception as error:
            outcome, failure = outcome_of(error)
        else:
            for line in statement["lines"]:
                self.log.info("%s", line)
            self._report(context, outcome="done", training=from_json(statement, Training))
            return statement
        self.log.info("%s: %s", "Skipped" if outcome == "skipped" else "Not trained", failure)
        self._report(context, outcome=outcome, message=str(failure))
        raise failure

    def _train(self) -> Json:
        model = {} if is_unset(self.language_model) else {"model": self.language_model}
        settings = json.dumps({**self.settings, **model, "epsilon": float(self.epsilon)})
        environment = os.environ | environment_for(self.settings["dataset"])
        with tempfile.NamedTemporaryFile("r") as file:
            command = [self.python, "-m", "bounded_training.scheduled", file.name]
            # What a library prints may quote a record.
            done = subprocess.run(command, input=settings.encode(), env=environment, capture_output=True, check=False)
            answer = json.loads(file.read() or "{}")
        if not answer:
            raise TransientError(
                f"The trainer stopped with status {done.returncode}. It may have run out of memory, or "
                f"{self.python} may lack this release of bounded_training."
            )
        if answer["outcome"] != "done":
            errors = {"skipped": NothingToDo, "refused": BoundingError, "failed": TransientError}
            raise errors[answer["outcome"]](answer["message"])
        statement: Json = answer["statement"]
        return statement

    def _report(self, context: Context, **known: Any) -> None:
        context["ti"].xcom_push(REPORT_KEY, to_json(Report(task_id=self.task_id, step="train", **known)))
