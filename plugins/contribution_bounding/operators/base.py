"""The base class of all our operators."""

from __future__ import annotations

import copy
import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

from msgspec.structs import replace

from contribution_bounding.compat import AirflowFailException, AirflowSkipException, BaseOperator, Context
from contribution_bounding.connect.backends import backend_on
from contribution_bounding.core.commit import RaceLostError
from contribution_bounding.core.dataset import Dataset
from contribution_bounding.core.documents import to_json
from contribution_bounding.core.errors import PrunedError, TransientError, describe_safely
from contribution_bounding.core.storage import Location
from contribution_bounding.errors import BoundingError, NothingToDo
from contribution_bounding.operators import assets, runs
from contribution_bounding.operators.arguments import AIRFLOW_NAMES, check_while_parsing, withhold_ids
from contribution_bounding.operators.connections import dataset_at, find_cluster, locate_argument, uri_in
from contribution_bounding.operators.form import find_fields_at_fault, refuse_numbers_past_limits
from contribution_bounding.options.declaring import Option
from contribution_bounding.options.parsing import is_unset
from contribution_bounding.pipeline.backend import Backend
from contribution_bounding.pipeline.staging import Staging, default_staging
from contribution_bounding.results.reports import REPORT_KEY, Outcome, Report, Step
from contribution_bounding.results.steps import ChecksFailedError, StepResult, read_result
from contribution_bounding.ui.links import DatasetLink, ReportLink
from contribution_bounding.wording.run_wording import advise_on_form

if TYPE_CHECKING:
    from contribution_bounding.tables.sql.query import Database, Query

MOST_RACES = 4


class BoundingOperator(BaseOperator):
    """Takes its `declared_arguments`, fails without quoting data, and leaves a report for the page of its run.

    An operator implements `run_step`, and imports the pipeline only there, so that parsing a DAG stays light.
    """

    step: ClassVar[Step]
    declared_arguments: ClassVar[Mapping[str, Option]] = {}
    publishes_to: ClassVar[str | None] = None  # the argument that names the dataset whose versions it announces
    ui_color = "#dcebfa"
    operator_extra_links: Any = (ReportLink(), DatasetLink())
    template_fields_renderers = dict.fromkeys(
        ("sql", "ownership_sql", "capacities_sql", "aliases_sql", "exempt_sql"), "sql"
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
        self.before: StepResult | None = None  # the result of the task before, where `source` is one
        self._mapped_arguments = given if is_mapped else None
        self._result: StepResult | None = None
        self._warnings: tuple[str, ...] = ()
        self._backends: list[Backend] = []
        self._databases: list[Database] = []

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
            self._result = self._with_engine(error.result) if isinstance(error, ChecksFailedError) else None
        finally:
            # They hold locks, and Airflow copies DAGs whose tasks have run.
            self._backends.clear()
            self._databases.clear()
        self.push_report(context, outcome, message=str(failure), result=self._result, form_fields=fields)
        # Raised out here, so that the log cannot show the original error, which may quote data, as its cause.
        raise failure

    def run_task(self, context: Context) -> Any:
        """Run the step, announce and report its result, and return that for XCom."""
        result = self._run_in_group(context) if self.pipeline else self._run_on(self.read_source(), context)
        if self.publishes_to:
            assets.announce_version(self.outlets, context, result)
        self._result = result
        self.push_report(context, "done", result=result)
        return to_json(result)

    @property
    def needs_newest_read(self) -> bool:
        """Whether the records must be extracted again once another run has published."""
        return False

    def run_step(self, context: Context) -> StepResult:
        """Do this operator's step of the pipeline."""
        raise NotImplementedError

    def _run_on(self, before: StepResult | None, context: Context) -> StepResult:
        self.before = before
        refuse_numbers_past_limits(self, context)  # here, since a later task of the group may do this step again
        return self._with_engine(self.run_step(context))

    def _run_in_group(self, context: Context) -> StepResult:
        """Run as one of the group's steps, which may be retried or cleared in any order.

        - Once a run has published, each of its steps reports that version, and makes none for this run again.
        - A step whose input is gone does the earlier steps again.
        - A step that finds another run's version in the way bounds again.
        - No staging outlasts the run.
        """
        from contribution_bounding.pipeline.publish import finish_if_published

        assert self.pipeline is not None
        self.before = self.read_source()
        staging, mode = self.group_staging(context), self.pipeline["mode"]
        try:
            known_mode = mode if mode in ("replace", "append") else None  # `extract` refuses any other
            keep_versions = self.argument("keep_versions") if self.step == "publish" else None
            if published := finish_if_published(self.group_dataset(), staging.run, known_mode, keep_versions):
                return self._with_engine(published)
            if not runs.has_finished(context, self.pipeline["teardown"]):  # afterwards a step does all itself
                disk_mark = runs.returned_by(context, self.pipeline["first"])
                staging.require_disk(disk_mark, is_extracted=self.before is not None)
            for race in range(MOST_RACES):
                try:
                    return self._run_with_earlier_steps(context, is_overtaken=race > 0)
                except (RaceLostError, PrunedError):
                    self.log.info("Another run has added a version meanwhile, so the records are bounded again.")
            raise TransientError(
                f"Other runs added a version first, {MOST_RACES} times in a row. A retry bounds again."
            )
        finally:
            if runs.has_finished(context, self.pipeline["teardown"]):  # a task that is cleared alone has none to follow
                staging.remove()

    def _run_with_earlier_steps(self, context: Context, is_overtaken: bool) -> StepResult:
        assert self.pipeline is not None
        before = self.read_source()
        is_stale = is_overtaken and (self.step in ("check", "publish") or self.needs_newest_read)
        is_gone = before is None or not all(self.locate(uri).exists() for uri in before.files)
        if self.pipeline["previous"] and (is_stale or is_gone):
            # Airflow renders only the task that runs, so the earlier one's arguments are rendered here, on a copy.
            previous: Any = copy.copy(self.dag.get_task(self.pipeline["previous"])).prepare_for_execution()
            previous.render_template_fields(context)
            previous._backends, previous._databases = self._backends, self._databases  # so that a kill reaches them
            self.log.info(
                "The step %s is done again, as its result is %s.", previous.step, "stale" if is_stale else "gone"
            )
            before = previous._run_with_earlier_steps(context, is_overtaken)
        return self._run_on(before, context)

    def argument(self, name: str) -> Any:
        """Return a rendered argument, validated by its declaration. One that is unset gives its default, or None."""
        return self.declared_arguments[name].parse(getattr(self, name))

    def as_written(self, name: str) -> Any:
        """Return what the DAG's author wrote for an argument, before templates and upstream tasks had their say."""
        declared = self.dag.task_dict.get(self.task_id)
        if self._mapped_arguments is None:
            return getattr(declared, name, None)
        return runs.as_written_for_mapping(declared, name, self._mapped_arguments)

    def read_source(self) -> StepResult | None:
        """Return the result of the task before, if `source` is one."""
        source = getattr(self, "source", None)
        return read_result({**source, "uri": uri_in(source, "source")}) if isinstance(source, Mapping) else None

    def locate(self, value: Any, name: str = "source") -> Location:
        """Find the file or folder that was given for an argument, through its Airflow connection if it names one."""
        return locate_argument(value, name, self.as_written(name))

    def locate_source(self) -> Location:
        """Find the records that this task reads."""
        return self.locate(self.before.uri if self.before else self.argument("source"))

    def locate_output(self, context: Context, file_name: str) -> Location:
        """Find the file that this task writes. A destination that is not named as a file is a folder."""
        if self.pipeline is not None:
            return self.group_staging(context).file(file_name, self.group_dataset().root)
        place = self.locate(self.argument("destination"), "destination")
        return place if re.search(r"\.(parquet|csv|jsonl)$", place.name, re.IGNORECASE) else place / file_name

    def group_dataset(self) -> Dataset:
        """Return the dataset that this task's group publishes to."""
        assert self.pipeline is not None
        return dataset_at(
            locate_argument(self.pipeline["dataset"], "destination", self.as_written("pipeline")["dataset"])
        )

    def group_staging(self, context: Context) -> Staging:
        """Return the folder in which this run of the group keeps its files."""
        assert self.pipeline is not None
        root = default_staging() if is_unset(self.pipeline["staging"]) else self.pipeline["staging"]
        place = locate_argument(root, "staging", self.as_written("pipeline")["staging"])
        return Staging(place, runs.identify(context, self.pipeline["publisher"]))

    def open_backend(self) -> Backend:
        """Return the engine for this task's work, which `on_kill` can stop."""
        engine, conn_id = self._choose_engine()
        self._backends.append(backend_on(find_cluster(conn_id) if engine == "spark" else None))
        return self._backends[-1]

    def open_query(self, name: str) -> Query | None:
        """Return the query that was given for this argument, if any, on a connection that `on_kill` can stop."""
        from contribution_bounding.operators.databases import open_database
        from contribution_bounding.tables.sql.query import Query

        if not self.argument(name):
            return None
        self._databases.append(open_database(self.argument("conn_id")))
        return Query(self._databases[-1], name, self.argument(name), self.argument("parameters") or {})

    def warn(self, warning: str) -> None:
        """Log a warning on how the task is set up, and show it on the page of the run."""
        self.log.warning("%s", warning)
        self._warnings = (*self._warnings, warning)

    def push_report(self, context: Context, outcome: Outcome, **details: Any) -> None:
        """Leave in XCom what the page of the run shows of this task."""
        chain = self.pipeline["publisher"] if self.pipeline else None
        source = self.before.uri if self.before else None
        details |= {"source": source, "warnings": self._warnings}
        report = Report(task_id=self.task_id, step=self.step, chain=chain, outcome=outcome, **details)
        context["ti"].xcom_push(REPORT_KEY, to_json(report))

    def render_template(self, content: Any, *arguments: Any, **named: Any) -> Any:
        """Render a value, but keep Jinja from rewriting the line breaks in text that is no template."""
        if isinstance(content, str) and re.search(r"[\r\n]", content) and not re.search(r"\{[{%#]", content):
            return content
        return super().render_template(content, *arguments, **named)

    def on_kill(self) -> None:
        """Stop the Spark jobs and the queries, which would outlive this process."""
        for backend in self._backends:
            backend.cancel()
        for database in self._databases:
            database.cancelled.set()

    def get_openlineage_facets_on_complete(self, task_instance: Any) -> Any:
        """Tell OpenLineage which tables and files the task has read and written."""
        from contribution_bounding.operators.lineage import lineage_of

        return lineage_of(self, self._result)

    def _choose_engine(self) -> tuple[str, str | None]:
        before = self.before or StepResult(uri="")
        return self.argument("engine") or before.engine or "local", self.argument(
            "spark_conn_id"
        ) or before.spark_conn_id

    def _with_engine(self, result: StepResult) -> StepResult:
        engine, conn_id = self._choose_engine()
        return replace(result, engine=engine, spark_conn_id=conn_id)


def _classify(error: Exception, form_fields: Sequence[str]) -> tuple[Outcome, Exception]:
    """Return the outcome for the report, and an error that is safe to log and tells Airflow whether to retry."""
    if isinstance(error, NothingToDo):
        return "skipped", AirflowSkipException(str(error))
    if isinstance(error, BoundingError):
        return "refused", AirflowFailException(" ".join([str(error), *advise_on_form(form_fields)]))
    return "failed", TransientError(describe_safely(error))
