"""The operator that extracts."""

from typing import Annotated, Any, Required, TypedDict, Unpack

from msgspec.structs import replace

from contribution_bounding.core.documents import Mode
from contribution_bounding.errors import BoundingError
from contribution_bounding.operators.arguments import (
    REFUSE_UNKNOWN_CONF,
    DatasetArguments,
    EngineArguments,
    ReadingArguments,
    Source,
    TaskArguments,
    Template,
    arguments_in,
    templated_in,
)
from contribution_bounding.operators.base import BoundingOperator
from contribution_bounding.operators.runs import conf_of, is_scheduled, refuse_unknown_conf, times_of
from contribution_bounding.operators.step_call import StepCall
from contribution_bounding.options import TABLE_NAMES, Options
from contribution_bounding.options.declaring import Option, takes_options
from contribution_bounding.results.steps import Extracted


class ExtractOptions(TypedDict, total=False):
    """What only this operator takes. The task group takes it too."""

    sql: Annotated[
        Template | None, Option("in place of source, a query or a .sql file; it may use :window_start and :window_end")
    ]
    ownership_sql: Annotated[
        Template | None, Option("a query for the link table of record id, owner and optional rank")
    ]
    time_column: Annotated[Template | None, Option("holds each record's time; only those in the run's window are kept")]
    window_start: Annotated[Any, Option("by default the start of the run's interval in append mode, else none")]
    window_end: Annotated[Any, Option("by default the end of the run's interval, or the time of the run")]
    refuse_unknown_conf: Annotated[bool, REFUSE_UNKNOWN_CONF]


class ExtractArguments(ExtractOptions, ReadingArguments, EngineArguments, TaskArguments, total=False):
    """All that this operator takes."""

    source: Source
    destination: Required[Annotated[Any, Option("a .parquet file, or a folder for records.parquet")]]
    mode: Annotated[Mode | Template | None, Option("append reads only the run's interval", default="replace")]


def extract_records(call: StepCall) -> Extracted:
    """Extract the records of the run's window."""
    from contribution_bounding.pipeline.extract import ExtractRequest, extract
    from contribution_bounding.pipeline.target import note_position, require_or_announce

    if group := call.group:  # before any personal data is copied, and as the first line of the run
        must_exist = arguments_in(DatasetArguments)["must_exist"].parse(group.settings["must_exist"])
        require_or_announce(group.dataset, must_exist=must_exist)
    if call.argument("refuse_unknown_conf"):
        refuse_unknown_conf(call.context)
    start, end = call.argument("window_start"), call.argument("window_end")
    _refuse_contradictions(call, has_window=start is not None or end is not None)
    _warn_of_ignored_window(call)
    if start is None and end is None and _uses_window(call):
        _examine_window_of_run(call)
    reading = {name: call.rendered[name] for name in TABLE_NAMES}
    # Only while it is extracted can a broken message be refused with its own file and position.
    on_missing_owner = group.settings["on_missing_owner"] if group else None
    request = ExtractRequest(
        options=Options.parse(capacity=0, on_missing_owner=on_missing_owner, **reading),
        window=times_of(call.context).window(call.argument("mode"), start, end),
        destination=call.locate_output("records.parquet"),
        source=call.open_query("sql") or call.locate_source(),
        time_column=call.argument("time_column"),
        ownership=call.open_query("ownership_sql"),
        is_staged=call.group is not None,
    )
    # Noted here, so that a run which bounds again, perhaps from an old export, loosens no rule that came meanwhile.
    position = note_position(group.dataset, before_reading=True) if group else None
    return replace(extract(request, call.open_backend()), log_position=position)


def _uses_window(call: StepCall) -> bool:
    return bool(call.argument("time_column")) or ":window_" in (call.argument("sql") or "")


def _warn_of_ignored_window(call: StepCall) -> None:
    for name in ("window_start", "window_end"):
        if conf_of(call.context).get(name) and call.as_written(name) is None:
            call.warn(
                f"The run's conf has {name}, but the DAG does not pass it on, so it was ignored. Add a Param of "
                f'that name, and set {name}="{{{{ params.{name} }}}}".'
            )


def _examine_window_of_run(call: StepCall) -> None:
    """Refuse a partition that names no window, and warn of a schedule that gives none."""
    times = times_of(call.context)
    if times.partition_key is not None and times.partition is None:
        # The key is not quoted, since a dataset may be partitioned by customer.
        raise BoundingError(
            "This run is for an asset partition whose key is no period in UTC, so its window is unknown. Use keys "
            "such as 2026-03-09T14, 2026-03-09, 2026-03, 2026-Q1 or 2026, or give window_start and window_end."
        )
    has_no_window = times.partition is None and times.interval_start == times.interval_end
    if has_no_window and call.argument("mode") == "append" and is_scheduled(call.context):
        call.warn(
            "This schedule gives its runs no data interval, so each one reads all history. To read one interval, "
            'use schedule=CronDataIntervalTimetable("0 0 * * *", timezone="UTC"), with your cron expression.'
        )


def _refuse_contradictions(call: StepCall, has_window: bool) -> None:
    if (call.argument("source") is None) == (call.argument("sql") is None):
        raise BoundingError("Give either source (files) or sql (a query), and not both.")
    if has_window and not _uses_window(call):
        raise BoundingError("A window needs time_column, or :window_start and :window_end in sql.")


class ExtractRecordsOperator(BoundingOperator):
    """Copy records from files, or from a query, into one Parquet file.

    Returns `uri`, and a `summary` with `records`. Later tasks inherit how the records were read, and the engine.
    """

    step = "extract"
    run_step = extract_records
    declared_arguments = arguments_in(ExtractArguments)
    template_fields = templated_in(declared_arguments)
    template_ext = (".sql",)

    @takes_options(declared_arguments, takes_more=True)
    def __init__(self, **kwargs: Unpack[ExtractArguments]) -> None:
        super().__init__(**kwargs)
