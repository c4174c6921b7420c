from datetime import UTC, datetime

import pandas as pd
import pyarrow as pa
import pytest

from contribution_bounding import BoundingError
from contribution_bounding.options.times import Window
from contribution_bounding.tables.source import Source
from contribution_bounding.tables.time_column import flag_within, read_times

NOON = datetime(2026, 1, 2, 12, tzinfo=UTC)


@pytest.mark.parametrize(
    "times",
    [
        ["2026-01-01T23:59:59", "2026-01-02", "2026-01-02T13:00:00+02:00", "2026-01-02 12:00:00"],
        [1767311999, 1767312000, 1767351600, 1767355200],
        ["1767311999", "1767312000.0", "1767351600", "1767355200"],
        pd.to_datetime(["2026-01-01 23:59", "2026-01-02 00:00", "2026-01-02 11:00", "2026-01-02 12:00"]),
    ],
)
def test_a_window_holds_its_start_and_not_its_end(times):
    source = Source.from_table("records", pa.table({"at": times}))
    assert flag_within(Window(NOON.replace(hour=0), NOON), read_times(source, "at")).tolist() == [
        False,
        True,
        True,
        False,
    ]


@pytest.mark.parametrize("value", ["02/01/2026", 1767312000000, None, "20260102"])
def test_a_time_that_is_not_certain_is_refused(value):
    with pytest.raises(BoundingError, match="row 1, column 'at'"):
        read_times(Source.from_table("records", pa.table({"at": [value]})), "at")
