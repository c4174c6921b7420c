"""Caps that hold across runs."""

import pyarrow as pa
import pytest

from contribution_bounding import BoundingError
from contribution_bounding.errors import NothingToDo
from tests.support.helpers import MARKER, manifests, read_version, table, write
from tests.support.pipeline import Attempt


@pytest.fixture
def append(tmp_path):
    def attempt(rows, capacity=2, **options):
        records = table(pa.array(rows.values(), pa.list_(pa.string())), pa.array(rows, pa.int64()))
        return Attempt(tmp_path, records, **{"mode": "append", "capacity": capacity} | options)

    return attempt


def ids_in(tmp_path, manifest):
    return sorted(read_version(tmp_path / "dataset", manifest)["record_id"].to_pylist())


def test_a_backfill_is_added_and_later_days_see_what_both_spent(append, tmp_path):
    append({2: ["a"]}, day=2).complete()
    assert ids_in(tmp_path, append({1: ["A", "b"]}, day=1).complete()) == [1, 2]
    assert ids_in(tmp_path, append({3: ["a"], 4: ["b"]}, day=3).complete()) == [1, 2, 4]


def test_a_record_seen_again_is_not_counted_twice(append, tmp_path):
    append({1: ["a"]}).complete()
    manifest = append({1: ["A"], 2: ["a"]}).complete()
    assert (ids_in(tmp_path, manifest), manifest["summary"]["records_seen_before"]) == ([1, 2], 1)


@pytest.mark.parametrize(("rows", "reason"), [({}, "extract is empty"), ({1: ["a"], 2: ["a"]}, "released before")])
def test_a_run_with_nothing_new_says_why(append, rows, reason):
    append({1: ["a"]}, 1).complete()
    with pytest.raises(NothingToDo, match=reason):
        append(rows, 1).bound()


@pytest.mark.parametrize(
    ("rows", "options", "cause"),
    [
        ({5: ["z"], 1: ["a", MARKER]}, {}, "row 2: this record id was released before with other owners"),
        ({1: ["a"]}, {}, "other owners"),
        ({2: ["c"]}, {"exact_ids": True}, "another exact_ids"),
        ({2: ["c"]}, {"missing_values": [MARKER]}, "another missing_values"),
        ({2: ["c"]}, {"owner_separator": "|"}, "another owner_separator"),
        ({2: ["c"]}, {"links": pa.table({"record_id": [2], "owner": ["c"]})}, "another ownership"),
        ({2: ["c"]}, {"mode": "replace"}, "cannot switch"),
    ],
)
def test_what_could_reset_a_cap_is_refused(append, tmp_path, rows, options, cause):
    append({1: ["a", "b"]}).complete()
    with pytest.raises(BoundingError, match=cause) as caught:
        append(rows, **options).complete()
    assert MARKER not in str(caught.value)
    assert len(manifests(tmp_path / "dataset")) == 1


def test_a_snapshot_dataset_cannot_be_appended_to_and_records_need_ids(append, tmp_path):
    with pytest.raises(BoundingError, match="needed for append mode"):
        Attempt(tmp_path, pa.table({"owners": ["a"]}), mode="append", capacity=1).bound()
    append({1: ["a"]}, mode="replace").complete()
    with pytest.raises(BoundingError, match="cannot switch"):
        append({2: ["b"]}).bound()


def test_an_opt_out_withdraws_records_which_stay_spent(append, tmp_path):
    append({1: ["c"]}).complete()
    append({2: ["a", "b"], 3: ["b"]}).complete()
    manifest = append({}, capacities={"a": 0}).complete()
    assert (ids_in(tmp_path, manifest), manifest["records_withdrawn"]) == ([1, 3], 1)
    assert (manifest["withdrawn_since_version"], manifest["summary"]["unmatched_capacities"]) == (2, 0)
    # The user is back, but the withdrawn record is not, and it still counts against both owners.
    rows = {2: ["a", "b"], 4: ["b"], 5: ["a"]}
    with pytest.raises(NothingToDo):
        append(rows, day=2).complete()
    assert ids_in(tmp_path, append(rows, capacities={}, day=2).complete()) == [1, 3, 5]


def test_a_withdrawal_may_empty_the_dataset_and_it_goes_on_from_there(append, tmp_path):
    append({1: ["a"]}).complete()
    assert ids_in(tmp_path, append({}, capacities={"a": 0}).complete()) == []
    assert ids_in(tmp_path, append({2: ["b"]}, capacities={"a": 0}).complete()) == [2]


def test_the_check_sees_a_lifetime_cap_broken_and_a_withdrawn_record_returning(append):
    append({1: ["a", "b"], 2: ["c"]}, 1).complete()
    append({}, 1, capacities={"a": 0}).complete()
    attempt = append({3: ["b"], 4: ["d"]}, 1, capacities={}, day=2).bound()
    write(attempt.bounded_path, table([["c"], ["b"]], [2, 3]))
    assert attempt.check().failed == {"within_lifetime_capacity"}
    write(attempt.bounded_path, table([["c"], ["a", "b"]], [2, 1]))
    assert attempt.check().failed == {"not_withdrawn"}


@pytest.mark.parametrize("pattern", ["manifests/00000001.json", "_ledger/*/*", "versions/*/*"])
def test_nothing_is_added_to_a_history_that_is_not_whole(append, tmp_path, pattern):
    for day in (1, 2):
        append({day: ["a"]}).complete()
    for path in (tmp_path / "dataset").glob(pattern):
        path.unlink()
    with pytest.raises(BoundingError, match="is gone"):
        append({3: ["b"]}).bound()


@pytest.mark.parametrize(
    ("name", "text", "reading"),
    [
        ("in.csv", "1,ana\n2,bo\n", {"column_names": "record_id,owners"}),
        (
            "in.json",
            '{"data": {"items": [{"record_id": 1, "owners": "ana"}, {"record_id": 2, "owners": "bo"}]}}',
            {"records_path": "data.items"},
        ),
    ],
)
def test_the_check_reads_a_raw_extract_as_bounding_did(tmp_path, name, text, reading):
    (tmp_path / name).write_text(text)
    assert Attempt(tmp_path, tmp_path / name, mode="append", capacity=1, **reading).complete()["records"] == 2
