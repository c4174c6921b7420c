"""The base class of all our operators."""

from __future__ import annotations

import logging
import re
from collections.abc import Callable, Mapping, Sequence
from types import SimpleNamespace
from typing import Any, ClassVar, cast

from contribution_bounding.compat import AirflowFailException, AirflowSkipException, BaseOperator, Context
from contribution_bounding.core.documents import to_json
from contribution_bounding.core.errors import TransientError, describe_safely
from contribution_bounding.errors import BoundingError, NothingToDo
from contribution_bounding.operators import assets, runs
from contribution_bounding.operators.arguments import AIRFLOW_NAMES, check_while_parsing, withhold_ids
from contribution_bounding.operators.form import find_fields_at_fault
from contribution_bounding.operators.reruns import run_in_group
from contribution_bounding.operators.step_call import Group, StepCall, TaskState, read_source
from contribution_bounding.options.declaring import Option
from contribution_bounding.results.reports import REPORT_KEY, Outcome, Report, Step
from contribution_bounding.results.steps import ChecksFailedError, StepResult
from contribution_bounding.ui.links import DatasetLink, ReportLink
from contribution_bounding.wording.run_wording import advise_on_form


class BoundingOperator(BaseOperator):
    """Takes its `declared_arguments`, fails without quoting data, and leaves a report for the page of its run.

    An operator names its step's function as `run_step`. That imports the pipeline, so parsing a DAG stays light.
    """

    step: ClassVar[Step]
    run_step: ClassVar[Callable[[StepCall], StepResult]]
    declared_arguments: ClassVar[Mapping[str, Option]] = {}
    publishes_to: ClassVar[str | None] = None  # the argument that names the dataset whose versions it announces
    ui_color = "#dcebfa"
    operator_extra_links: Any = (ReportLink(), DatasetLink())
    template_fields_renderers = dict.fromkeys(
        ("sql", "ownership_sql", "capacities_sql", "aliases_sql", "exempt_sql", "known_users_sql"), "sql"
    )

    def __init__(self, **kwargs: Any) -> None:
        is_mapped = runs.is_index_of_mapped_task(kwargs)  # then this is a worker, and `partial` has done the rest
        if not is_mapped:
            check_while_parsing(type(self).__name__, kwargs, self.declared_arguments, AIRFLOW_NAMES)
        given = {name: kwargs.pop(name) for name in self.declared_arguments if name in kwargs}
        super().__init__(**kwargs)
        for name, option in self.declared_arguments.items():
            setattr(self, name, withhold_ids(option, given.get(name, option.default)))
        if self.publishes_to and not is_mapped:
            alias = f"{self.dag_id}.{self.task_id}"
            self.outlets = assets.add_outlet(self.outlets, given[self.publishes_to], alias)
        self.pipeline: dict[str, Any] | None = None  # set by the task group: its settings, and the ids of its tasks
        self._mapped_arguments = given if is_mapped else None
        self._before: StepResult | None = None
        self._result: StepResult | None = None
        self._state = TaskState()

    @classmethod
    def partial(cls, **kwargs: Any) -> Any:
        """Begin a mapped task. It is constructed on the worker, too late for a check or for an outlet."""
        check_while_parsing(cls.__name__, kwargs, cls.declared_arguments, AIRFLOW_NAMES | runs.constructor_names(cls))
        partial = BaseOperator.partial.__func__(cls, **kwargs)  # type: ignore[attr-defined]
        if cls.publishes_to:
            given = partial.kwargs
            alias = f"{getattr(given['dag'], 'dag_id', 'dag')}.{given['task_id']}"
            given["outlets"] = assets.add_outlet(given["outlets"], given.get(cls.publishes_to), alias)
        return partial

    def execute(self, context: Context) -> Any:
        """Do the task's work. Bad input fails it for good, and any other error is left to its retries."""
        try:
            return self.run_task(context)
        except Exception as error:
            fields = tuple(find_fields_at_fault(self, context, str(error))) if isinstance(error, BoundingError) else ()
            outcome, failure = _classify(error, fields)
            self.log.info("The task ends as %s: %s", outcome, failure)
            self._result = error.result if isinstance(error, ChecksFailedError) else None
        finally:
            # They hold locks, and Airflow copies DAGs whose tasks have run.
            self._state.backends.clear()
            self._state.databases.clear()
        self.push_report(context, outcome, message=str(failure), result=self._result, form_fields=fields)
        # Raised out here, so that the log cannot show the original error, which may quote data, as its cause.
        raise failure

    def run_task(self, context: Context) -> Any:
        """Run the step, announce and report its result, and return that for XCom."""
        self._state = TaskState()
        rendered = {name: getattr(self, name) for name in self.declared_arguments}
        call = self._describe_call(self, rendered, self.as_written, context)
        self._before = call.before
        result = run_in_group(call, call.group, self._find_earlier_call) if call.group else call.run()
        if self.publishes_to:
            assets.announce_version(self.outlets, context, result)
        self._result = result
        self.push_report(context, "done", result=result)
        return to_json(result)

    def argument(self, name: str) -> Any:
        """Return a rendered argument, validated by its declaration. One that is unset gives its default, or None."""
        return self.declared_arguments[name].parse(getattr(self, name))

    def as_written(self, name: str) -> Any:
        """Return what the DAG's author wrote for an argument, before templates and upstream tasks had their say."""
        declared = self.dag.task_dict.get(self.task_id)
        if self._mapped_arguments is None:
            return getattr(declared, name, None)
        return runs.as_written_for_mapping(declared, name, self._mapped_arguments)

    def find_group(self, context: Context) -> Group:
        """Return the task group that this task belongs to."""
        assert self.pipeline is not None
        return Group(self.pipeline, self.as_written("pipeline"), context, self.dag)

    def push_report(self, context: Context, outcome: Outcome, **details: Any) -> None:
        """Leave in XCom what the page of the run shows of this task."""
        chain = self.pipeline["publisher"] if self.pipeline else None
        source = self._before.uri if self._before else None
        details |= {"source": source, "warnings": tuple(self._state.warnings)}
        report = Report(task_id=self.task_id, step=self.step, chain=chain, outcome=outcome, **details)
        context["ti"].xcom_push(REPORT_KEY, to_json(report))

    def render_template(self, content: Any, *arguments: Any, **named: Any) -> Any:
        """Render a value, but keep Jinja from rewriting the line breaks in text that is no template."""
        if isinstance(content, str) and re.search(r"[\r\n]", content) and not re.search(r"\{[{%#]", content):
            return content
        return super().render_template(content, *arguments, **named)

    def on_kill(self) -> None:
        """Stop the Spark jobs and the queries, which would outlive this process."""
        self._state.cancel()

    def get_openlineage_facets_on_complete(self, task_instance: Any) -> Any:
        """Tell OpenLineage which tables and files the task has read and written."""
        from contribution_bounding.operators.lineage import lineage_of

        return lineage_of(self, self._before, self._result)

    def _describe_call(
        self, owner: BoundingOperator, rendered: Mapping[str, Any], as_written: Callable[[str], Any], context: Context
    ) -> StepCall:
        """Describe a call of the step of `owner`, which this task makes."""
        return StepCall(
            step=owner.step,
            function=type(owner).run_step,
            task_id=owner.task_id,
            declared_arguments=owner.declared_arguments,
            rendered=rendered,
            as_written=as_written,
            before=read_source(rendered.get("source")),
            context=context,
            group=self.find_group(context) if self.pipeline else None,
            state=self._state,
            log=cast(logging.Logger, self.log),
        )

    def _find_earlier_call(self, call: StepCall) -> StepCall:
        """Describe the group's step before this one. Airflow renders only the running task, so render its arguments."""
        later: Any = self.dag.get_task(call.task_id)
        earlier: Any = self.dag.get_task(later.pipeline["previous"])
        written = {name: getattr(earlier, name) for name in earlier.declared_arguments}
        templated = [name for name in earlier.template_fields if name in written]
        arguments = SimpleNamespace(**written, template_fields=templated)
        self.render_template(arguments, call.context)  # in place, as for any object with `template_fields`
        return self._describe_call(earlier, vars(arguments), written.get, call.context)


def _classify(error: Exception, form_fields: Sequence[str]) -> tuple[Outcome, Exception]:
    """Return the outcome for the report, and an error that is safe to log and tells Airflow whether to retry."""
    if isinstance(error, NothingToDo):
        return "skipped", AirflowSkipException(str(error))
    if isinstance(error, BoundingError):
        return "refused", AirflowFailException(" ".join([str(error), *advise_on_form(form_fields)]))
    return "failed", TransientError(describe_safely(error))
