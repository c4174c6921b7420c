"""The operator that runs the reference trainer."""

import json
import os
import subprocess
import tempfile
from collections.abc import Mapping
from typing import Annotated, Any, Required, Unpack

from contribution_bounding.compat import Context
from contribution_bounding.core.documents import Json, from_json
from contribution_bounding.core.errors import TransientError
from contribution_bounding.errors import BoundingError, NothingToDo
from contribution_bounding.operators.arguments import TaskArguments, Template, arguments_in
from contribution_bounding.operators.base import BoundingOperator
from contribution_bounding.operators.connections import environment_for
from contribution_bounding.operators.runs import refuse_unknown_conf
from contribution_bounding.options.declaring import Option, takes_options
from contribution_bounding.results.reports import Training

ERROR_OF_OUTCOME = {"skipped": NothingToDo, "refused": BoundingError, "failed": TransientError}


class TrainArguments(TaskArguments, total=False):
    """All that this operator takes."""

    python: Required[Annotated[str, Option("the interpreter that has bounded_training, which Airflow's cannot have")]]
    epsilon: Required[Annotated[float | Template, Option("the user-level epsilon of this run")]]
    language_model: Annotated[Template | None, Option("a causal model to fine-tune, in place of the classifier")]
    settings: Required[
        Annotated[
            Mapping[str, Any], Option("dataset, output, and any flag of bounded-training train by its Python name")
        ]
    ]


class TrainReferenceModelOperator(BoundingOperator):
    """Train a reference model on the dataset's latest version, unless that was done before.

    Returns the privacy statement. It fails if the run's conf has a key that is not a Param of the DAG.
    """

    step = "train"
    declared_arguments = arguments_in(TrainArguments)
    template_fields = ("epsilon", "language_model")

    @takes_options(declared_arguments, takes_more=True)
    def __init__(self, **kwargs: Unpack[TrainArguments]) -> None:
        super().__init__(**kwargs)

    def run_task(self, context: Context) -> Json:
        """Train, report the outcome, and return the privacy statement."""
        refuse_unknown_conf(context)
        statement = self._call_trainer()
        for line in statement["lines"]:
            self.log.info("%s", line)
        self.push_report(context, "done", training=from_json(statement, Training))
        return statement

    def _call_trainer(self) -> Json:
        python = self.argument("python")
        settings = {**self.argument("settings"), "epsilon": float(self.argument("epsilon"))}
        if model := self.argument("language_model"):
            settings["model"] = model
        environment = os.environ | environment_for(settings["dataset"])
        with tempfile.NamedTemporaryFile("r") as file:
            command = [python, "-m", "bounded_training.scheduled", file.name]
            # Its output is dropped, since what a library prints may quote a record.
            done = subprocess.run(
                command, input=json.dumps(settings).encode(), env=environment, capture_output=True, check=False
            )
            answer = json.loads(file.read() or "{}")
        if not answer:
            raise TransientError(
                f"The trainer stopped with status {done.returncode}. It may have run out of memory, or "
                f"{python} may lack this release of bounded_training."
            )
        if answer["outcome"] != "done":
            raise ERROR_OF_OUTCOME[answer["outcome"]](answer["message"])
        return dict(answer["statement"])
