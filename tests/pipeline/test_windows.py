from datetime import UTC, datetime

import pytest

from contribution_bounding.options.times import RunTimes, Window, span_of


def day(number):
    return datetime(2026, 1, number, tzinfo=UTC)


SCHEDULED = RunTimes(day(9), logical_date=day(1), interval_start=day(1), interval_end=day(2))


@pytest.mark.parametrize(
    ("times", "arguments", "expected"),
    [
        (SCHEDULED, ["append"], Window(day(1), day(2))),
        (SCHEDULED, ["replace"], Window(None, day(2))),
        (SCHEDULED, ["append", "", "2026-01-05"], Window(None, day(5))),
        (SCHEDULED, ["append", "2026-01-01T12:00+12:00"], Window(day(1), day(2))),
        (RunTimes(day(9)), ["append"], Window(None, day(9))),
        (RunTimes(day(9), day(3), day(3), day(3)), ["append"], Window(None, day(3))),
        (RunTimes(day(9), day(3), day(1), day(2)), ["replace"], Window(None, day(3))),
    ],
)
def test_the_window_of_a_run(times, arguments, expected):
    assert times.window(*arguments) == expected


@pytest.mark.parametrize(("end", "expected"), [(1, 1), (20, 2)])
def test_data_is_never_newer_than_its_run(end, expected):
    assert SCHEDULED.data_time(span_of(Window(None, day(end)))) == day(expected)
