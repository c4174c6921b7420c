"""The operators that train, in the trainer's own environment."""

from collections.abc import Mapping
from functools import partial
from typing import Annotated, Any, Required, Unpack

from contribution_bounding.compat import Context
from contribution_bounding.core.documents import Json, from_json
from contribution_bounding.core.errors import TransientError
from contribution_bounding.errors import BoundingError, NothingToDo
from contribution_bounding.operators.arguments import TaskArguments, Template, arguments_in
from contribution_bounding.operators.base import BoundingOperator
from contribution_bounding.operators.form import refuse_numbers_past_limits
from contribution_bounding.operators.runs import identify, refuse_unknown_conf
from contribution_bounding.operators.trainer_process import TrainerProcess
from contribution_bounding.options.declaring import Option, takes_options
from contribution_bounding.options.parsing import parse_number, parse_switch
from contribution_bounding.results.reports import Training

ERROR_OF_OUTCOME = {"skipped": NothingToDo, "refused": BoundingError, "failed": TransientError}


class TrainArguments(TaskArguments, total=False):
    """What both operators take."""

    python: Required[Annotated[str, Option("the interpreter that has bounded_training, which Airflow's cannot have")]]
    epsilon: Required[Annotated[float | Template, Option("the user-level epsilon of this run")]]
    name: Annotated[Template | None, Option("what `bounded-training spent` calls the run")]
    score_epsilon: Annotated[
        float | Template | None,
        Option("also spend this on a score on held-out records", partial(parse_number, low=0.01, high=100)),
    ]
    train_again: Annotated[
        bool | Template | None, Option("train, and spend, even on a version that was trained on", parse_switch, False)
    ]
    after_withdrawal: Annotated[
        bool | Template | None, Option("false skips a version that only a withdrawal has made", parse_switch, True)
    ]
    settings: Required[
        Annotated[
            Mapping[str, Any], Option("dataset, output, and any flag of bounded-training train by its Python name")
        ]
    ]


class FunctionArguments(TrainArguments, total=False):
    """All that `TrainWithFunctionOperator` takes."""

    function: Required[Annotated[str, Option("the training function, as package.module:function")]]
    arguments: Annotated[Mapping[str, Any] | None, Option("what the function finds in job.arguments; give no id")]
    python_path: Annotated[str | None, Option("a folder that holds the function's module, unless that is installed")]


class ReferenceArguments(TrainArguments, total=False):
    """All that `TrainReferenceModelOperator` takes."""

    language_model: Annotated[Template | None, Option("a causal model to fine-tune, in place of the classifier")]


class TrainingOperator(BoundingOperator):
    """Runs the trainer as a process, which ends with the task. A retry goes on from its checkpoint.

    A task that has trained, and is cleared, reports that model again and spends nothing.
    """

    step = "train"
    _trainer: TrainerProcess | None = None
    _training: Training | None = None

    def build_trainer(self, settings: Json) -> TrainerProcess:
        """Return the process that trains with these settings, and with this operator's own."""
        raise NotImplementedError

    def run_task(self, context: Context) -> Json:
        """Train, report the outcome, and return the privacy statement."""
        refuse_unknown_conf(context)
        refuse_numbers_past_limits(self, context)
        settings = {**self.argument("settings"), "epsilon": float(self.argument("epsilon"))}
        settings |= {name: self.argument(name) for name in ("name", "score_epsilon") if self.argument(name) is not None}
        if absent := [name for name in ("dataset", "output") if not settings.get(name)]:
            raise BoundingError(f"settings needs '{absent[0]}'.")
        if self.argument("train_again"):
            settings["once"] = False
        elif not self.argument("after_withdrawal"):
            settings["skip_withdrawals"] = True
        self._trainer = self.build_trainer(settings)
        try:
            answer = self._trainer.run(identify(context, self.task_id).key)
        finally:
            self._trainer = None  # Airflow copies DAGs whose tasks have run
        if answer.get("may_train_again"):
            has_switch = "train_again" in context["dag"].params
            how = "trigger a run with Train again on" if has_switch else "give this task train_again=True"
            raise NothingToDo(f"{answer['message']} To train all the same, {how}.")
        if answer["outcome"] != "done":
            raise ERROR_OF_OUTCOME[answer["outcome"]](answer["message"])
        statement = dict(answer["statement"])
        for line in statement["lines"]:
            self.log.info("%s", line)
        self._training = from_json(statement, Training)
        self.push_report(context, "done", training=self._training)
        return statement

    def on_kill(self) -> None:
        """Stop the trainer."""
        if self._trainer is not None:
            self._trainer.kill()

    def get_openlineage_facets_on_complete(self, task_instance: Any) -> Any:
        """Tell OpenLineage which version the model was trained on."""
        from contribution_bounding.operators.lineage import lineage_of_training

        return lineage_of_training(self._training)


class TrainWithFunctionOperator(TrainingOperator):
    """Run a training function on the dataset's latest version, unless that was trained on before.

    The function is given a `bounded_training.Job`. Returns the privacy statement. It fails if the run's conf has a key
    that is not a Param of the DAG.
    """

    declared_arguments = arguments_in(FunctionArguments)
    template_fields = ("epsilon", "settings", "arguments", "name", "score_epsilon", "train_again", "after_withdrawal")

    @takes_options(declared_arguments, takes_more=True)
    def __init__(self, **kwargs: Unpack[FunctionArguments]) -> None:
        super().__init__(**kwargs)

    def build_trainer(self, settings: Json) -> TrainerProcess:
        """Leave out a setting that a template has rendered as empty."""
        given = {name: value for name, value in settings.items() if value != ""}
        given |= {"function": self.argument("function"), "arguments": dict(self.argument("arguments") or {})}
        folder = self.argument("python_path")
        return TrainerProcess(self.argument("python"), given, {"PYTHONPATH": str(folder)} if folder else {})


class TrainReferenceModelOperator(TrainingOperator):
    """Train a reference model on the dataset's latest version, unless that was done before.

    Returns the privacy statement. It fails if the run's conf has a key that is not a Param of the DAG.
    """

    declared_arguments = arguments_in(ReferenceArguments)
    template_fields = ("epsilon", "language_model", "name", "score_epsilon", "train_again", "after_withdrawal")

    @takes_options(declared_arguments, takes_more=True)
    def __init__(self, **kwargs: Unpack[ReferenceArguments]) -> None:
        super().__init__(**kwargs)

    def build_trainer(self, settings: Json) -> TrainerProcess:
        """Add the language model, if one is named."""
        model = self.argument("language_model")
        return TrainerProcess(self.argument("python"), settings | ({"model": model} if model else {}), {})
