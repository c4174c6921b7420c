"""Times as options give them, and the window of time that a run extracts."""

from __future__ import annotations

import re
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

from contribution_bounding.core.documents import Span
from contribution_bounding.errors import BoundingError
from contribution_bounding.options.parsing import is_unset

BEGINNING = datetime(1, 1, 1, tzinfo=UTC)
PERIOD = re.compile(
    r"(?P<year>(?:19|20)\d\d)(?:-Q(?P<quarter>[1-4])"
    r"|-(?P<month>\d\d)(?:-(?P<day>\d\d)(?:T(?P<hour>\d\d)|(?P<week> \(W\d\d\)))?)?)?"
)


@dataclass(frozen=True)
class Window:
    """The time from `start`, up to but not including `end`."""

    start: datetime | None
    end: datetime

    def __post_init__(self) -> None:
        if self.start is not None and self.start >= self.end:
            raise BoundingError("window_start must be before window_end.")

    def covers(self, other: Window) -> bool:
        """Tell whether all of another window lies in this one."""
        return (self.start or BEGINNING) <= (other.start or BEGINNING) and other.end <= self.end

    def overlaps(self, other: Window) -> bool:
        """Tell whether some time lies in both windows."""
        return (self.start or BEGINNING) < other.end and (other.start or BEGINNING) < self.end

    def without(self, other: Window) -> Window | None:
        """Return the shortest window that covers what another leaves of this one, or None if it leaves nothing."""
        if other.covers(self):
            return None
        if self.overlaps(other) and (other.start or BEGINNING) <= (self.start or BEGINNING):
            return Window(other.end, self.end)
        return (
            Window(self.start, other.start) if other.start and self.overlaps(other) and other.end >= self.end else self
        )

    def joined_with(self, other: Window) -> Window:
        """Return the shortest window that covers both."""
        return Window(self.start and other.start and min(self.start, other.start), max(self.end, other.end))

    def parameters(self) -> dict[str, datetime]:
        """Return both ends under the names that queries know them by."""
        return {"window_start": self.start or BEGINNING, "window_end": self.end}


def span_of(window: Window) -> Span:
    """Return the window as it is recorded. It is no method, since a `Window` travels to Spark's executors."""
    return Span(window.start.isoformat() if window.start else None, window.end.isoformat())


def window_of(span: Span) -> Window:
    """Return the window that was recorded."""
    return Window(datetime.fromisoformat(span.start) if span.start else None, datetime.fromisoformat(span.end))


def parse_time(name: str, value: Any) -> datetime:
    """Read an ISO 8601 time. One without a zone is UTC."""
    try:
        time = datetime.fromisoformat(value.strip() if isinstance(value, str) else value.isoformat())
    except (ValueError, AttributeError):
        raise BoundingError(f"{name} must be an ISO 8601 time, such as 2026-01-31T00:00:00Z.") from None
    return time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)


def read_period(key: str) -> Window | None:
    """Read a partition key as Airflow's mappers write it: a year, quarter, month, week, day or hour."""
    if not (parts := PERIOD.fullmatch(key)):
        return None
    month = 3 * int(parts["quarter"]) - 2 if parts["quarter"] else int(parts["month"] or 1)
    try:
        start = datetime(int(parts["year"]), month, int(parts["day"] or 1), int(parts["hour"] or 0), tzinfo=UTC)
        if parts["day"]:
            return Window(start, start + timedelta(hours=1 if parts["hour"] else 7 * 24 if parts["week"] else 24))
        years, month_index = divmod(month - 1 + (3 if parts["quarter"] else 1 if parts["month"] else 12), 12)
        return Window(start, start.replace(start.year + years, month_index + 1))
    except ValueError:
        return None


@dataclass(frozen=True)
class RunTimes:
    """The times of an Airflow run, which may have no logical date and no interval."""

    run_after: datetime
    logical_date: datetime | None = None
    interval_start: datetime | None = None
    interval_end: datetime | None = None
    partition_key: str | None = None
    partition_start: datetime | None = None

    @property
    def of_run(self) -> datetime:
        """The time that the run is for."""
        # A manual run is given the last whole interval, which ends before the time that it was asked for.
        return parse_time("run", max(filter(None, (self.interval_end, self.logical_date)), default=self.run_after))

    @property
    def partition(self) -> Window | None:
        """The time that the run's asset partition covers, if its key names an hour, day, week and so on in UTC."""
        found = read_period(self.partition_key or "")
        return found if found and self.partition_start in (None, found.start) else None

    def window(self, mode: str, start: object = None, end: object = None) -> Window:
        """Return the given window; else, in append mode, the run's partition or interval; else all up to their end."""
        if is_unset(end) and (partition := self.partition):
            start, end = partition.start if is_unset(start) and mode == "append" else start, partition.end
        if is_unset(start) and is_unset(end) and mode == "append" and self.interval_start != self.interval_end:
            start, end = self.interval_start, self.interval_end
        return Window(
            None if is_unset(start) else parse_time("window_start", start),
            self.of_run if is_unset(end) else parse_time("window_end", end),
        )

    def data_time(self, window: Span | None) -> datetime:
        """Return the window's end, but at most the run's time, or data from the future would stay the latest."""
        return self.of_run if window is None else min(self.of_run, parse_time("window_end", window.end))
