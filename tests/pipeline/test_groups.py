"""Caps per group."""

import json
import random
import subprocess
import sys
from collections import Counter
from datetime import UTC, date, datetime
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import optimize

from contribution_bounding import BoundingError, bound
from contribution_bounding.cli import main
from contribution_bounding.errors import NothingToDo
from tests.support.helpers import MARKER, ORDERS, contributions, kept_ids, manifests, read_version, table, write
from tests.support.pipeline import Attempt

ONE_A_MONTH = {"group_column": "month", "group_capacity": 1}


def pairs(rows):
    return Counter((user, row["month"]) for row in rows for user in row["owners"])


def mails(seed, first=0, count=60):
    chance = random.Random(seed)
    owners = [chance.sample(range(12), chance.randint(1, 3)) for _ in range(count)]
    columns = {"month": [chance.choice("abc") for _ in owners], "weight": [chance.randint(1, 9) for _ in owners]}
    return table(owners, list(range(first, first + count)), **columns)


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("seed", range(5))
def test_both_caps_hold_and_nothing_more_fits(order, seed):
    rows = (records := mails(seed)).to_pylist()
    links = [
        {"record_id": row["record_id"], "owner": user, "rank": row["weight"] * user % 7}
        for row in rows
        for user in row["owners"]
    ]
    more = {"weight": {"weight_column": "weight"}, "preference": {"ownership": pa.Table.from_pylist(links)}}.get(
        order, {}
    )
    result = bound(records, 5, capacities={0: 1}, order=order, group_column="month", group_capacity=2, **more)
    kept = result.records.to_pylist()
    used, in_group = contributions(row["owners"] for row in kept), pairs(kept)
    assert (max(used.values()), max(in_group.values())) == (result.summary["max_contribution"], 2)
    assert all(count <= (5 if user else 1) for user, count in used.items())
    for row in (row for row in rows if row not in kept):
        assert any(used[user] == (5 if user else 1) or in_group[user, row["month"]] == 2 for user in row["owners"])
    assert result.summary["users"] == 12


@pytest.mark.parametrize("weight", [None, "weight"])
@pytest.mark.parametrize("seed", range(5))
def test_optimal_is_still_the_best(seed, weight):
    rows = (records := mails(seed)).to_pylist()
    matrix = [
        [user in row["owners"] and month in (None, row["month"]) for row in rows]
        for month in (None, *"abc")
        for user in range(12)
    ]
    limits = optimize.LinearConstraint(matrix, ub=[2] * 12 + [1] * 36)
    best = -optimize.milp([-row.get(weight, 1) for row in rows], constraints=limits, integrality=1, bounds=(0, 1)).fun
    result = bound(records, 2, order="optimal", weight_column=weight, **ONE_A_MONTH)
    assert (result.summary["weight_kept" if weight else "records_kept"], result.summary["proven_optimal"]) == (
        round(best),
        True,
    )
    backwards = records.take(list(range(60))[::-1])
    assert kept_ids(bound(backwards, 2, order="optimal", weight_column=weight, **ONE_A_MONTH))[::-1] == kept_ids(result)


def test_the_cap_holds_across_appends_opt_outs_and_a_lower_cap(tmp_path):
    released, sizes = {}, []
    for day, (cap, capacities) in enumerate([(2, None), (2, {3: 0}), (2, {}), (3, {}), (1, {})]):
        options = {"capacity": 20, "capacities": capacities, "group_column": "month", "group_capacity": cap}
        manifest = Attempt(tmp_path, mails(day, 10 * day, 10), mode="append", day=day, **options).complete()
        rows = read_version(tmp_path / "dataset", manifest).to_pylist()
        new = [row for row in rows if row["record_id"] not in released]
        released |= {row["record_id"]: row for row in rows}
        assert max(pairs(rows).values()) <= cap == manifest["options"]["group_capacity"]
        assert all(pairs(released.values())[pair] <= cap for pair in pairs(new))
        assert "within_group_capacity" in [check["name"] for check in manifest["checks"]]
        sizes.append(manifest["records_withdrawn"])
    assert sizes[1] > 0 == sizes[3] < sizes[4]
    (users := tmp_path / "users.csv").write_text("user_id\n" + str(rows[0]["owners"][0]))
    assert main(["withdraw", str(tmp_path / "dataset"), f"--users={users}"]) == 0
    assert main(["check", str(tmp_path / "dataset")]) == 0
    assert manifests(tmp_path / "dataset")[-1]["options"]["group_column"] == "month"


@pytest.mark.parametrize(
    ("first", "again"),
    [
        (2024, " 2024"),
        (2024.0, 2024),
        (date(2024, 3, 1), "2024-03-01"),
        (datetime(2024, 3, 1, tzinfo=UTC), date(2024, 3, 1)),
        (True, "True"),
        (3, "03"),
        ("ACL", "A\u200bCL"),
        (bytes(range(16)), "00010203-0405-0607-0809-0A0B0C0D0E0F"),
        ("2024-3", "2024-03"),
        (Decimal("1.50"), 1.5),
        (np.float32(0.1), "0.1"),
        ("Caf\u00e9  Talks", "cafe\u0301 talks"),
        ("2024-03-01T00:00:00+01:00", "2024-03-01 00:00+0100"),
        (datetime(2024, 3, 1, tzinfo=ZoneInfo("Europe/Berlin")), "2024-03-01 00:00:00+01:00"),
        (datetime.fromisoformat("2024-03-01 10:00"), "2024-03-01T10:00:00.000Z"),
    ],
)
def test_a_group_is_the_same_in_another_type(tmp_path, first, again):
    Attempt(tmp_path, table([["a"]], [1], month=[first]), mode="append", capacity=5, **ONE_A_MONTH).complete()
    with pytest.raises(NothingToDo):
        Attempt(tmp_path, table([["a"]], [2], month=[again]), mode="append", capacity=5, **ONE_A_MONTH).bound()


@pytest.mark.parametrize(
    ("first", "then", "is_doubted"),
    [
        ("202403", "2024-03", True),
        ("2024-03", "03/2024", True),
        ("2024-03", "Mar-24", True),
        ("March", 3, True),
        (datetime(2024, 3, 1, tzinfo=ZoneInfo("Europe/Berlin")), date(2024, 3, 1), True),
        ("2024-09", "2024-10", False),
        ("1.05", "1.5", False),
        ("10", "100", False),
        ("ACL", "NAACL-HLT", False),
    ],
)
def test_groups_in_a_new_form_are_doubted(tmp_path, first, then, is_doubted):
    for record, month in enumerate((first, then)):
        records = table([["a"]], [record], month=[month])
        manifest = Attempt(tmp_path, records, mode="append", capacity=5, **ONE_A_MONTH).complete()
    assert (manifest["records"], "another form" in str(manifest["warnings"])) == (2, is_doubted)


def test_the_check_recounts_and_a_withdrawal_refunds_nothing(tmp_path):
    def day(record, month, **more):
        records = table([["a", "b"] if record == 1 else ["a"]], [record], month=[month])
        return Attempt(tmp_path, records, mode="append", capacity=5, day=record, **ONE_A_MONTH, **more)

    day(1, "may").complete()
    day(2, "june", capacities={"b": 0}).complete()
    with pytest.raises(NothingToDo):
        day(3, "may").bound()
    for month, failed in (("july", set()), ("may", {"within_group_capacity"}), ("june", {"within_group_capacity"})):
        attempt = day(4, "july").bound()
        write(attempt.bounded_path, table([["a"], ["a"]], [2, 4], month=["june", month]))
        assert attempt.check().failed == failed


@pytest.mark.parametrize("groups", [{}, {"group_column": "weight", "group_capacity": 1}])
def test_the_column_of_an_append_dataset_cannot_change(tmp_path, groups):
    Attempt(tmp_path, mails(0), mode="append", capacity=2, **ONE_A_MONTH).complete()
    with pytest.raises(BoundingError, match="another group_column"):
        Attempt(tmp_path, mails(1, 100), mode="append", capacity=2, **groups).bound()


@pytest.mark.parametrize(
    ("months", "options", "cause"),
    [
        ([MARKER, None], ONE_A_MONTH, "row 2, column 'month': the group is missing"),
        ([MARKER, " "], ONE_A_MONTH, "row 2, column 'month': the group is missing"),
        ([MARKER, "NULL"], ONE_A_MONTH, "row 2, column 'month': the group is missing"),
        ([MARKER, "#N/A"], ONE_A_MONTH, "row 2, column 'month': the group is missing"),
        ([None, None], ONE_A_MONTH, "row 1, column 'month': the group is missing"),
        ([[MARKER], []], ONE_A_MONTH, "must be one value"),
        ([1, 2], {"group_column": "month"}, "go together"),
        ([1, 2], {"group_column": "year", "group_capacity": 1}, "no column 'year'"),
        ([1, 2], {"group_column": "month", "group_capacity": 0}, "group_capacity must be between 1"),
    ],
)
def test_refusals(months, options, cause):
    with pytest.raises(BoundingError, match=cause) as caught:
        bound(table([1, 2], month=months), 1, **options)
    assert MARKER not in str(caught.value)


def test_a_pandas_period_is_a_group():
    months = pd.to_datetime(["2024-01-01", "2024-01-31", "2024-02-01"]).to_period("M")
    records = pd.DataFrame({"record_id": [1, 2, 3], "owners": "a", "month": months})
    assert bound(records, 3, **ONE_A_MONTH).records["month"].astype(str).tolist() == ["2024-01", "2024-02"]


@pytest.mark.parametrize("names", [["a.parquet"], ["a.parquet", "b.csv"], ["a.feather"]])
def test_a_period_in_a_file_is_its_text_also_where_pandas_is_not_loaded(tmp_path, names):
    (source := tmp_path / "in").mkdir()
    months = pd.PeriodIndex(["2024-03", "2024-04"], freq="M")
    for number, name in enumerate(names):
        records = pd.DataFrame({"record_id": [number, 10 + number], "owners": "a", "month": months})
        getattr(records, f"to_{name[2:]}")(source / name, **{} if name.endswith("feather") else {"index": False})
    flags = [f"--output={tmp_path}/out.csv", "--capacity=9", "--group-column=month", "--group-capacity=1"]
    subprocess.run([sys.executable, "-m", "contribution_bounding", "bound", source, *flags], check=True)
    assert sorted(pd.read_csv(tmp_path / "out.csv")["month"]) == ["2024-03", "2024-04"]


def test_an_append_dataset_goes_from_text_to_periods(tmp_path):
    for day, months in enumerate((["2024-03"], pd.PeriodIndex(["2024-03", "2024-04"], freq="M"))):
        records = pd.DataFrame({"record_id": 10 * day + np.arange(len(months)), "owners": "a", "month": months})
        manifest = Attempt(tmp_path, pa.table(records), mode="append", capacity=5, **ONE_A_MONTH).complete()
    assert read_version(tmp_path / "dataset", manifest)["month"].to_pylist() == ["2024-03", "2024-04"]


def test_the_commands_on_json(tmp_path):
    (source := tmp_path / "in.jsonl").write_text("".join(json.dumps(row) + "\n" for row in mails(0).to_pylist()))
    flags = ["--capacity=99", "--group-column=Month", "--group-capacity=1"]
    assert main(["check", str(source), *flags]) == 1
    assert main(["bound", str(source), f"--output={tmp_path}/out.csv", *flags]) == 0
    assert main(["check", f"{tmp_path}/out.csv", *flags]) == 0


@pytest.mark.slow
def test_in_the_task_group(airflow, tmp_path):
    (source := tmp_path / "in.jsonl").write_text("".join(json.dumps(row) + "\n" for row in mails(0).to_pylist()))
    options = {"order": "optimal", "weight_by": "owners", "group_column": "month", "group_capacity": "{{ 1 }}"}
    run = airflow.run(airflow.group(source=source, destination=tmp_path / "dataset", capacity=9, **options))
    (manifest,) = manifests(tmp_path / "dataset")
    assert (run.state, manifest["options"]["group_capacity"]) == ("success", 1)
    in_group = pairs(read_version(tmp_path / "dataset", manifest).to_pylist())
    assert (max(in_group.values()), manifest["summary"]["weight_kept"]) == (1, in_group.total())
    assert "within_group_capacity" in [check["name"] for check in manifest["checks"]]
