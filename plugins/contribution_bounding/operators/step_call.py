"""What the function of a step is called with. It needs no operator, so any task of a group can do any of its steps."""

from __future__ import annotations

import logging
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeVar

from msgspec.structs import replace

from contribution_bounding.compat import Context
from contribution_bounding.connect.backends import backend_on
from contribution_bounding.core.dataset import Dataset
from contribution_bounding.core.storage import Location
from contribution_bounding.operators import runs
from contribution_bounding.operators.connections import dataset_at, find_cluster, locate_argument, uri_in
from contribution_bounding.operators.form import refuse_numbers_past_limits
from contribution_bounding.options.declaring import Option
from contribution_bounding.options.parsing import is_unset
from contribution_bounding.pipeline.backend import Backend
from contribution_bounding.pipeline.staging import Staging, default_staging
from contribution_bounding.results.steps import ChecksFailedError, StepResult, read_result

if TYPE_CHECKING:
    from contribution_bounding.tables.sql.query import Database, Query

Result = TypeVar("Result", bound=StepResult)


@dataclass
class TaskState:
    """What the steps of a running task have opened, which a kill must stop, and their warnings for the report."""

    backends: list[Backend] = field(default_factory=list)
    databases: list[Database] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def cancel(self) -> None:
        """Stop the Spark jobs and the queries, which would outlive this process."""
        for backend in self.backends:
            backend.cancel()
        for database in self.databases:
            database.cancelled.set()


@dataclass(frozen=True)
class Group:
    """The task group of a running task."""

    settings: Mapping[str, Any]  # rendered, and with the ids of its tasks
    as_written: Mapping[str, Any]
    context: Context
    dag: Any

    @property
    def dataset(self) -> Dataset:
        """The dataset that it publishes to."""
        return dataset_at(locate_argument(self.settings["dataset"], "destination", self.as_written["dataset"]))

    @property
    def staging(self) -> Staging:
        """The folder in which this run keeps its files."""
        root = default_staging() if is_unset(self.settings["staging"]) else self.settings["staging"]
        place = locate_argument(root, "staging", self.as_written["staging"])
        return Staging(place, runs.identify(self.context, self.settings["publisher"]))

    @property
    def is_torn_down(self) -> bool:
        """Whether this run's staging was removed already, so that a task which is cleared has none to follow it."""
        return runs.has_finished(self.context, self.settings["teardown"])

    def find_approved_task(self, task_id: str) -> str | None:
        """Return the last step that is followed, before this task, by somebody else's task such as an approval."""
        dag, steps = self.dag, [task_id]
        while previous := dag.get_task(steps[-1]).pipeline["previous"]:
            steps.append(previous)
        others = dag.get_task(task_id).get_flat_relative_ids(upstream=True).difference(steps)
        seen = (step for step in steps if others & dag.get_task(step).get_flat_relative_ids(upstream=False))
        return next(seen, None)


@dataclass(frozen=True)
class StepCall:
    """One call of a step, with its arguments and the result of the step before."""

    step: str
    function: Callable[[StepCall], StepResult]
    task_id: str  # of the task whose step it is
    declared_arguments: Mapping[str, Option]
    rendered: Mapping[str, Any]
    as_written: Callable[[str], Any]  # what the DAG's author wrote, before templates and upstream tasks had their say
    before: StepResult | None
    context: Context
    group: Group | None
    state: TaskState
    log: logging.Logger
    approved: StepResult | None = None  # for bounding again: the result from which it may only take records

    def run(self) -> StepResult:
        """Do the step."""
        refuse_numbers_past_limits(self, self.context)
        try:
            return self.with_engine(self.function(self))
        except ChecksFailedError as error:
            error.result = self.with_engine(error.result)
            raise

    def argument(self, name: str) -> Any:
        """Return a rendered argument, validated by its declaration. One that is unset gives its default, or None."""
        return self.declared_arguments[name].parse(self.rendered[name])

    def locate(self, value: Any, name: str = "source") -> Location:
        """Find the file or folder that was given for an argument, through its Airflow connection if it names one."""
        return locate_argument(value, name, self.as_written(name))

    def locate_source(self) -> Location:
        """Find the records that this step reads."""
        return self.locate(self.before.uri if self.before else self.argument("source"))

    def locate_output(self, file_name: str) -> Location:
        """Find the file that this step writes. A destination that is not named as a file is a folder."""
        if self.group:
            return self.group.staging.file(file_name, self.group.dataset.root)
        place = self.locate(self.argument("destination"), "destination")
        return place if re.search(r"\.(parquet|csv|jsonl)$", place.name, re.IGNORECASE) else place / file_name

    def open_backend(self) -> Backend:
        """Return the engine for this step's work, which a kill can stop."""
        engine, conn_id = self._choose_engine()
        self.state.backends.append(backend_on(find_cluster(conn_id) if engine == "spark" else None))
        return self.state.backends[-1]

    def open_query(self, name: str) -> Query | None:
        """Return the query that was given for this argument, if any, on a connection that a kill can stop."""
        from contribution_bounding.operators.databases import open_database
        from contribution_bounding.tables.sql.query import Query

        if not self.argument(name):
            return None
        self.state.databases.append(open_database(self.argument("conn_id")))
        return Query(self.state.databases[-1], name, self.argument(name), self.argument("parameters") or {})

    def warn(self, warning: str) -> None:
        """Log a warning on how the task is set up, and show it on the page of the run."""
        self.log.warning("%s", warning)
        self.state.warnings.append(warning)

    def with_engine(self, result: Result) -> Result:
        """Note in a result which engine the next step inherits."""
        engine, conn_id = self._choose_engine()
        return replace(result, engine=engine, spark_conn_id=conn_id)

    def _choose_engine(self) -> tuple[str, str | None]:
        before = self.before or StepResult(uri="")
        engine = self.argument("engine") or before.engine or "local"
        return engine, self.argument("spark_conn_id") or before.spark_conn_id


def read_source(source: Any) -> StepResult | None:
    """Return the result of the task before, if the argument `source` is one."""
    return read_result({**source, "uri": uri_in(source, "source")}) if isinstance(source, Mapping) else None
