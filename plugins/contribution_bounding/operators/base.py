"""What the four operators share: their source, their engine, safe failures and a report."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, get_args

from msgspec.structs import replace

from contribution_bounding.backends import backend_on
from contribution_bounding.compat import BaseOperator, Context
from contribution_bounding.core.documents import Json, to_json
from contribution_bounding.core.storage import Location
from contribution_bounding.operators.connections import find_cluster
from contribution_bounding.operators.failures import outcome_of
from contribution_bounding.operators.membership import Membership
from contribution_bounding.operators.paths import locate_argument, uri_in
from contribution_bounding.operators.written import as_written
from contribution_bounding.options import Engine
from contribution_bounding.options.parsing import is_unset, parse_choice
from contribution_bounding.pipeline.backend import Backend
from contribution_bounding.results.reports import REPORT_KEY, Report
from contribution_bounding.results.steps import ChecksFailedError, StepResult, read_result
from contribution_bounding.ui.links import ReportLink

if TYPE_CHECKING:
    from contribution_bounding.tables.sql.query import Database, Query


class Step(BaseOperator):
    """Subclasses implement `run`, and import their step of the pipeline only there."""

    template_fields: Sequence[str] = (
        "source",
        "id_column",
        "owner_columns",
        "encoding",
        "records_path",
        "schema",
        "engine",
        "spark_conn_id",
        "pipeline",
    )
    ui_color = "#dcebfa"
    operator_extra_links = (ReportLink(),)
    step: ClassVar[str]

    def __init__(
        self,
        *,
        source: Any = None,
        id_column: str | None = None,
        owner_columns: str | Sequence[str] | None = None,
        encoding: str | None = None,
        records_path: str | None = None,
        schema: Any = None,
        engine: str | None = None,
        spark_conn_id: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.source = source
        self.id_column = id_column
        self.owner_columns = owner_columns
        self.encoding = encoding
        self.records_path = records_path
        self.schema = schema
        self.engine = engine
        self.spark_conn_id = spark_conn_id
        self._backends: list[Backend] = []
        self._databases: list[Database] = []
        self._result: StepResult | None = None
        self.before: StepResult | None = None  # the result of the task before, where `source` is one
        # Both are set by the task group alone.
        self.pipeline: dict[str, Any] | None = None
        self._previous: Step | None = None

    def run(self, context: Context) -> StepResult:
        raise NotImplementedError

    def announce(self, context: Context, result: StepResult) -> None:
        """Tell others of a result, also of one that an earlier attempt made."""

    def execute(self, context: Context) -> Json:
        try:
            result = Membership(self, context).run() if self.pipeline else self.run_on(self.received(), context)
            self.announce(context, result)
        except Exception as error:
            outcome, failure = outcome_of(error)
            found = self._with_engine(error.result) if isinstance(error, ChecksFailedError) else None
        else:
            self._result = result
            self._report(context, "done", None, result)
            return to_json(result)
        finally:
            # They hold locks, and Airflow copies DAGs whose tasks have run.
            self._backends.clear()
            self._databases.clear()
        self._report(context, outcome, str(failure), found)
        # Raised out here, so that the log cannot show the original error, which may quote data, as its cause.
        raise failure

    def render_template(self, content: Any, *arguments: Any, **named: Any) -> Any:
        # Jinja rewrites line breaks and drops a last one, even in text that is no template, such as a separator.
        if isinstance(content, str) and re.search(r"[\r\n]", content) and not re.search(r"\{[{%#]", content):
            return content
        return super().render_template(content, *arguments, **named)

    def on_kill(self) -> None:
        for backend in self._backends:
            backend.cancel()
        for database in self._databases:
            database.cancelled.set()

    def query(
        self, role: str, sql: str | None, conn_id: str | None, parameters: Mapping[str, Any] | None
    ) -> Query | None:
        from contribution_bounding.operators.databases import open_database
        from contribution_bounding.tables.sql.query import Query

        if not sql or is_unset(sql):
            return None
        self._databases.append(open_database(conn_id))
        return Query(self._databases[-1], role, sql, parameters or {})

    def get_openlineage_facets_on_complete(self, task_instance: Any) -> Any:
        from contribution_bounding.operators.lineage import lineage_of

        return lineage_of(self, self._result)

    def received(self) -> StepResult | None:
        if not isinstance(self.source, Mapping):
            return None
        return read_result({**self.source, "uri": uri_in(self.source, "source")})

    def run_on(self, before: StepResult | None, context: Context) -> StepResult:
        self.before = before
        return self._with_engine(self.run(context))

    def backend(self) -> Backend:
        engine, conn_id = self._engine_choice()
        self._backends.append(backend_on(find_cluster(conn_id) if engine == "spark" else None))
        return self._backends[-1]

    def locate(self, value: Any, name: str = "source") -> Location:
        return locate_argument(value, name, as_written(self, name))

    def source_place(self) -> Location:
        return self.locate(self.before.uri if self.before else self.source)

    def file_to_write(self, context: Context, destination: Any, file_name: str) -> Location:
        """A destination that is not named as a file is a folder."""
        if self.pipeline is not None:
            return Membership(self, context).file(file_name)
        place = self.locate(destination, "destination")
        return place if re.search(r"\.(parquet|csv|jsonl)$", place.name, re.IGNORECASE) else place / file_name

    def _engine_choice(self) -> tuple[str, str | None]:
        """This task's engine and Spark connection, or else those of the task before."""
        before = self.before or StepResult(uri="")
        engine = (before.engine or "local") if is_unset(self.engine) else self.engine
        conn_id = before.spark_conn_id if is_unset(self.spark_conn_id) else self.spark_conn_id
        return parse_choice("engine", engine, get_args(Engine)), conn_id

    def _with_engine(self, result: StepResult) -> StepResult:
        engine, conn_id = self._engine_choice()
        return replace(result, engine=engine, spark_conn_id=conn_id)

    def _report(self, context: Context, outcome: str, message: str | None, result: StepResult | None) -> None:
        chain, source = self.pipeline["publisher"] if self.pipeline else None, self.before.uri if self.before else None
        report = Report(
            task_id=self.task_id,
            step=self.step,
            chain=chain,
            outcome=outcome,
            message=message,
            source=source,
            result=result,
        )
        context["ti"].xcom_push(REPORT_KEY, to_json(report))
