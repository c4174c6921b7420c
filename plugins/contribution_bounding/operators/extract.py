"""The operator that extracts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, get_args

from contribution_bounding.compat import Context
from contribution_bounding.core.documents import Mode
from contribution_bounding.errors import BoundingError
from contribution_bounding.operators.base import Step
from contribution_bounding.operators.context import refuse_unknown_conf, times_of
from contribution_bounding.options import TABLE_NAMES, Options
from contribution_bounding.options.parsing import is_unset, parse_choice
from contribution_bounding.results.steps import Extracted


class ExtractRecordsOperator(Step):
    """Copy records from files, or from a query, into one Parquet file.

    Returns `uri`, and a `summary` with `records`.

    :param source: a file, folder, glob or URI such as `s3://conn_id@bucket/key`; or give `sql` (templated)
    :param destination: a `.parquet` file, or a folder for `records.parquet` (templated)
    :param conn_id: the Airflow connection of the database (templated)
    :param sql: a query or a `.sql` file. It may use `:window_start`, `:window_end` and any `:name` from
        `parameters`; these are bound, never pasted in (templated)
    :param parameters: values for the queries, by name (templated)
    :param ownership_sql: a query for the link table of record id, owner and optional rank (templated)
    :param time_column: for files, keeps only the records in the run's window (templated)
    :param window_start: by default the start of the run's interval in append mode, else none (templated)
    :param window_end: by default the end of the run's interval, or the time of the run (templated)
    :param mode: `replace` or `append` (templated)
    :param refuse_unknown_conf: fail if the run's conf has a key that is not a Param of the DAG
    :param id_column: with `owner_columns`, finds the header of a text file; later tasks inherit both (templated)
    :param owner_columns: one column or several (templated)
    :param encoding: of text files that are not Unicode (templated)
    :param records_path: where the records lie in a JSON document (templated)
    :param schema: declared types of a text source, by column (templated)
    :param engine: `local` or `spark`, which reads files on the cluster; later tasks inherit it (templated)
    :param spark_conn_id: the cluster's connection; without one Spark runs on the worker (templated)
    """

    step = "extract"
    template_fields: Sequence[str] = (
        *Step.template_fields,
        "destination",
        "conn_id",
        "sql",
        "parameters",
        "ownership_sql",
        "time_column",
        "window_start",
        "window_end",
        "mode",
    )
    template_ext: Sequence[str] = (".sql",)
    template_fields_renderers = {"sql": "sql", "ownership_sql": "sql"}  # noqa: RUF012

    def __init__(
        self,
        *,
        destination: Any,
        conn_id: str | None = None,
        sql: str | None = None,
        parameters: Mapping[str, Any] | None = None,
        ownership_sql: str | None = None,
        time_column: str | None = None,
        window_start: Any = None,
        window_end: Any = None,
        mode: str = "replace",
        refuse_unknown_conf: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.destination = destination
        self.conn_id = conn_id
        self.sql = sql
        self.parameters = parameters
        self.ownership_sql = ownership_sql
        self.time_column = time_column
        self.window_start = window_start
        self.window_end = window_end
        self.mode = mode
        self.refuse_unknown_conf = refuse_unknown_conf

    def run(self, context: Context) -> Extracted:
        from contribution_bounding.pipeline.extract import ExtractRequest, extract

        self._validate(context)
        request = ExtractRequest(
            options=Options.parse(capacity=0, **{name: getattr(self, name) for name in TABLE_NAMES}),
            window=times_of(context).window(
                parse_choice("mode", self.mode, get_args(Mode)), self.window_start, self.window_end
            ),
            destination=self.file_to_write(context, self.destination, "records.parquet"),
            source=self.query("sql", self.sql, self.conn_id, self.parameters) or self.source_place(),
            time_column=None if is_unset(self.time_column) else self.time_column,
            ownership=self.query("ownership_sql", self.ownership_sql, self.conn_id, self.parameters),
            is_staged=self.pipeline is not None,
        )
        return extract(request, self.backend())

    def _validate(self, context: Context) -> None:
        if self.refuse_unknown_conf:
            refuse_unknown_conf(context)
        if is_unset(self.source) == is_unset(self.sql):
            raise BoundingError("Give either source (files) or sql (a query), and not both.")
        if not is_unset(self.sql) and not is_unset(self.time_column):
            raise BoundingError("time_column is for files. A query uses :window_start and :window_end itself.")
        has_window = not (is_unset(self.window_start) and is_unset(self.window_end))
        if has_window and is_unset(self.time_column) and ":window_" not in (self.sql or ""):
            raise BoundingError("A window needs time_column for files, or :window_start and :window_end in sql.")
