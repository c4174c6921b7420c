"""Rows that were delivered twice."""

import pandas as pd
import pytest

from contribution_bounding import BoundingError, bound
from tests.support.helpers import MARKER, read_version, table, write
from tests.support.pipeline import Attempt, on_day

ROW = {"record_id": 1, "owners": f"{MARKER};bo", "weight": 1, "month": "may", "text": "first"}
OPTIONS = {
    "owner_separator": ";",
    "order": "weight",
    "weight_column": "weight",
    "group_column": "month",
    "group_capacity": 5,
}


def test_the_first_row_is_taken_whatever_the_others_hold():
    again = ROW | {"owners": f"BO;{MARKER}", "weight": 1.0, "month": "May", "text": "second"}
    frame = pd.DataFrame([ROW, again, ROW | {"record_id": 2}, again], index=list("abcd"))
    result = bound(frame, 2, on_duplicate="first", **OPTIONS)
    assert list(result.records.index) == ["a", "c"]
    assert (result.summary["records_in"], result.summary["duplicate_rows"]) == (2, 2)


@pytest.mark.parametrize(
    ("change", "what"),
    [
        ({"owners": "bo"}, "other owners"),
        ({"owners": f"{MARKER};bo;cy"}, "other owners"),
        ({"owners": f"{MARKER};cy"}, "other owners"),
        ({"weight": 2}, "another weight"),
        ({"month": "june"}, "another group"),
    ],
)
def test_rows_that_selection_could_tell_apart_are_refused(change, what):
    with pytest.raises(BoundingError, match=f"row 3 has the same record id as records, row 1, but {what}") as refusal:
        bound(pd.DataFrame([ROW, ROW, ROW | change]), 2, on_duplicate="first", **OPTIONS)
    assert MARKER not in str(refusal.value)


def test_a_file_that_is_delivered_twice_is_named_through_the_extract_and_taken_by_path(tmp_path):
    def deliver(name, text, day=0):
        write(tmp_path / "drop" / name, table([["cy"], ["ana"]], [0, 1], at=[on_day(-1), on_day(day)], text=[text] * 2))

    def run(**options):
        return Attempt(tmp_path, tmp_path / "drop", mode="append", capacity=1, window=(0, 2), **options)

    deliver("b.parquet", "second")
    deliver("a.parquet", "first")
    with pytest.raises(BoundingError, match=r"b\.parquet\) has the same record id as .*a\.parquet\).* on_duplicate"):
        run().bound()
    attempt = run(on_duplicate="first").bound()
    bounded = attempt.bounded_path.read_bytes()
    attempt.bounded_path.write_bytes((attempt.staging / "extract.parquet").read_bytes())
    assert "unique_ids" in attempt.check().failed  # the check overlooks no row
    attempt.bounded_path.write_bytes(bounded)
    manifest = attempt.check(min_share_kept=1).publish()
    assert read_version(tmp_path / "dataset", manifest)["text"].to_pylist() == ["first"]
    assert (manifest["summary"]["duplicate_rows"], manifest["summary"]["rows_before_window"]) == (1, 2)

    deliver("c.parquet", "third", day=1)
    with pytest.raises(BoundingError, match="but another time"):
        run(on_duplicate="first").bound()
