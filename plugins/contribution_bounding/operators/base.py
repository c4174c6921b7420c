"""What the four operators share: paths, safe failures, and their place in a task group."""

from __future__ import annotations

import copy
import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

from airflow.sdk import BaseOperator, Context
from airflow.sdk.exceptions import AirflowFailException, AirflowSkipException

from contribution_bounding.errors import BoundingError, NothingToPublish, TransientError, describe_safely
from contribution_bounding.operators.paths import as_written, locate_argument
from contribution_bounding.options import ENGINES, choice, is_unset
from contribution_bounding.ui.links import ReportLink

if TYPE_CHECKING:
    from contribution_bounding.data.storage import Location
    from contribution_bounding.operators.staging import Staging
    from contribution_bounding.publishing.dataset import Dataset, Manifest
    from contribution_bounding.spark.session import Cluster
    from contribution_bounding.spark.steps import SparkSteps
    from contribution_bounding.steps.engines import LocalSteps

REPORT_KEY = "contribution_bounding"
Result = dict[str, Any]


class ChecksFailedError(BoundingError):
    def __init__(self, message: str, result: Result) -> None:
        super().__init__(message)
        self.result = result


class Step(BaseOperator):
    """Subclasses implement `run`, and import what is heavy only there."""

    template_fields: Sequence[str] = (
        "source",
        "id_column",
        "owner_columns",
        "encoding",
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
        engine: str | None = None,
        spark_conn_id: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.source = source
        self.id_column = id_column
        self.owner_columns = owner_columns
        self.encoding = encoding
        self.engine = engine
        self.spark_conn_id = spark_conn_id
        self._clusters: list[Cluster] = []
        self._result: Result | None = None
        # Both are set by the task group alone.
        self.pipeline: dict[str, Any] | None = None
        self._previous: Step | None = None

    def run(self, context: Context) -> Result:
        raise NotImplementedError

    def execute(self, context: Context) -> Result:
        failure: Exception
        result = None
        try:
            result = self._run_and_tidy(context)
        except NothingToPublish as reason:
            outcome, failure = "skipped", AirflowSkipException(str(reason))
        except BoundingError as error:
            outcome, failure = "refused", AirflowFailException(self._naming_the_origin(str(error)))
            result = error.result if isinstance(error, ChecksFailedError) else None
        except Exception as error:
            outcome, failure = "failed", TransientError(describe_safely(error))
        else:
            self._result = result
            self._report(context, "done", None, result)
            return result
        self._report(context, outcome, str(failure), result)
        # Raised out here, so that the log cannot show the original error, which may quote data, as its cause.
        raise failure

    def on_kill(self) -> None:
        for cluster in self._clusters:
            cluster.cancel()

    def get_openlineage_facets_on_complete(self, task_instance: Any) -> Any:
        from contribution_bounding.operators.lineage import lineage_of

        return lineage_of(self, self._result)

    def engine_choice(self) -> dict[str, Any]:
        """This task's engine and Spark connection, or else those of the task before."""
        engine = self.upstream.get("engine", "local") if is_unset(self.engine) else self.engine
        conn_id = self.upstream.get("spark_conn_id") if is_unset(self.spark_conn_id) else self.spark_conn_id
        return {"engine": choice("engine", engine, ENGINES), "spark_conn_id": conn_id}

    def steps(self) -> LocalSteps | SparkSteps:
        from contribution_bounding.operators.connections import find_cluster
        from contribution_bounding.steps.engines import steps_on

        chosen = self.engine_choice()
        if chosen["engine"] == "local":
            return steps_on(None)
        self._clusters.append(find_cluster(chosen["spark_conn_id"]))
        return steps_on(self._clusters[-1])

    def already_published(self, context: Context, dataset: Dataset, manifest: Manifest) -> Result:
        from contribution_bounding.publishing.dataset import describe_version

        self.log.info("This run has already published version %s, which stands.", manifest["version"])
        return describe_version(dataset, manifest)

    def _run_and_tidy(self, context: Context) -> Result:
        if self.pipeline is None:
            return self.run(context)
        staging = self.staging(context)
        try:
            if manifest := staging.committed_version():
                return self.already_published(context, staging.dataset, manifest)
            return self._run_with_input(context)
        finally:
            # A task that is cleared on its own has no teardown to follow it.
            if staging.teardown_has_run():
                staging.folder.remove()

    def _run_with_input(self, context: Context) -> Result:
        uris = [uri for key, uri in self.upstream.items() if key.endswith("uri") and uri]
        if self._previous is not None and not (uris and all(self.locate(uri).exists() for uri in uris)):
            self.log.info("Staging is gone, so the work of %s is done again.", self._previous.task_id)
            previous = copy.copy(self._previous).prepare_for_execution()
            previous.render_template_fields(context)
            previous._clusters = self._clusters
            self.source = previous._run_with_input(context)
        return self.run(context)

    def _naming_the_origin(self, message: str) -> str:
        """Staging is gone by the time that anybody reads of a fault in it."""
        if self.pipeline is None or "origin" not in self.upstream:
            return message
        return message.replace(self.upstream["uri"], f"the extract of {self.upstream['origin']}")

    def _report(self, context: Context, outcome: str, message: str | None, result: Result | None) -> None:
        """What the page of a run is made from. Unlike staging it stays, and unlike a return value a failure has one."""
        chain = self.pipeline["publisher"] if self.pipeline else None
        report = {"step": self.step, "chain": chain, "outcome": outcome, "message": message, "result": result}
        context["ti"].xcom_push(REPORT_KEY, report | {"source": self.upstream.get("uri")})

    @property
    def upstream(self) -> Result:
        """The result of the task before, where `source` is one."""
        return dict(self.source) if isinstance(self.source, Mapping) else {}

    def staging(self, context: Context) -> Staging:
        from contribution_bounding.operators.staging import Staging

        assert self.pipeline is not None
        return Staging(self, self.pipeline, context)

    def locate(self, value: Any, name: str = "source") -> Location:
        return locate_argument(value, name, as_written(self, name))

    def file_to_write(self, context: Context, destination: Any, file_name: str) -> Location:
        """A destination that is not named as a file is a folder."""
        if self.pipeline is not None:
            return self.staging(context).file(file_name)
        place = self.locate(destination, "destination")
        return place if re.search(r"\.(parquet|csv|jsonl)$", place.name, re.IGNORECASE) else place / file_name
