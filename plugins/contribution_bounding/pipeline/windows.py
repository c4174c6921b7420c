"""Which span of time a run extracts. A run may have no logical date and no interval."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import datetime

from contribution_bounding.options.parsing import is_unset
from contribution_bounding.results.settings import Span
from contribution_bounding.times import Window, parse_time


@dataclass(frozen=True)
class RunTimes:
    run_after: datetime
    logical_date: datetime | None = None
    interval_start: datetime | None = None
    interval_end: datetime | None = None

    @property
    def of_run(self) -> datetime:
        # A manual run is given the last whole interval, which ends before the time that it was asked for.
        return parse_time("run", max(filter(None, (self.interval_end, self.logical_date)), default=self.run_after))

    def window(self, mode: str, start: object = None, end: object = None) -> Window:
        """The given window; else, in append mode, the run's interval; else everything up to the run's time."""
        if is_unset(start) and is_unset(end) and mode == "append" and self.interval_start != self.interval_end:
            start, end = self.interval_start, self.interval_end
        return Window(
            None if is_unset(start) else parse_time("window_start", start),
            self.of_run if is_unset(end) else parse_time("window_end", end),
        )

    def of_data(self, window: Span | None) -> datetime:
        """Never later than the run, or one window that reaches into the future would stay the latest for ever."""
        return self.of_run if window is None else min(self.of_run, parse_time("window_end", window.end))


def span_of(window: Window) -> Span:
    return Span(window.start.isoformat() if window.start else None, window.end.isoformat())
