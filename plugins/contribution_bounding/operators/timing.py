"""The times of a run, which may have no logical date and no interval."""

from __future__ import annotations

from datetime import datetime
from typing import Any

from airflow.sdk import Context

from contribution_bounding.data.window import Window, parse_time
from contribution_bounding.options import is_unset


def time_of_run(context: Context) -> datetime:
    # A manual run is given the last whole interval, which ends before the time that it was asked for.
    run = context["dag_run"]
    return parse_time("run", max(filter(None, (run.data_interval_end, run.logical_date)), default=run.run_after))


def window_of_run(context: Context, mode: str, start: Any, end: Any) -> Window:
    """The given window; else, in append mode, the run's interval; else everything up to the run's time."""
    run = context["dag_run"]
    if is_unset(start) and is_unset(end) and mode == "append" and run.data_interval_start != run.data_interval_end:
        start, end = run.data_interval_start, run.data_interval_end
    return Window(
        None if is_unset(start) else parse_time("window_start", start),
        time_of_run(context) if is_unset(end) else parse_time("window_end", end),
    )


def time_of_data(context: Context, window: dict[str, Any] | None) -> datetime:
    """Never later than the run, or one window that reaches into the future would stay the latest for ever."""
    now = time_of_run(context)
    return now if window is None else min(now, parse_time("window_end", window["end"]))
