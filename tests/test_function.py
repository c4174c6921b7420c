import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from contribution_bounding import BoundingError, bound
from contribution_bounding.core.errors import describe_safely
from contribution_bounding.runtime import progress
from tests.support.helpers import MARKER, contributions, kept_ids, public_data, table, wait_for

RECORDS = table([["a"], ["a"], ["a", "b"], ["c", "d"], ["e"]], weight=[5, 4, 3, 2, 1])


def test_a_frame_comes_back_as_it_was():
    frame = pd.DataFrame(
        {
            "record_id": [1, 2, 3],
            "owners": [np.array(["a", "b"]), {"b"}, ("c", 7)],
            "anything": [object(), {"x": [1, "y"]}, None],
            "kind": pd.Categorical(["x", "y", "x"]),
            "weight": [3, 2, 1],
        },
        index=["p", "p", "q"],
    )
    result = bound(frame, 1, order="weight", weight_column="weight")
    pd.testing.assert_frame_equal(result.records, frame.iloc[[0, 2]].assign(kind=pd.Categorical(["x", "x"])))
    assert "owners" not in repr(result).replace("owners_", "")


def test_the_summary_says_what_bounding_cost():
    summary = bound(RECORDS, 2, capacities={"e": 0}, order="weight", weight_column="weight").summary
    expected = {"records_in": 5, "records_kept": 3, "users": 5, "max_contribution": 2, "upper_bound": None}
    expected |= {"users_full": 1, "users_with_nothing": 1, "users_opted_out": 1, "proven_optimal": False}
    assert {key: summary[key] for key in expected} == expected
    assert [(row["from"], row["records_in"], row["records_kept"]) for row in summary["by_owner_count"]] == [
        (1, 3, 2),
        (2, 2, 1),
    ]
    assert [(row["from"], row["users_before"], row["users_after"]) for row in summary["records_per_user"]] == [
        (0, 0, 2),
        (1, 4, 2),
        (2, 0, 1),
        (3, 1, 0),
    ]


def test_positions_serve_as_ids_with_a_warning_but_not_for_a_named_column(caplog):
    assert bound(RECORDS.drop_columns("record_id"), 1).records == bound(RECORDS, 1).records.drop_columns("record_id")
    assert "depends on row order" in caplog.text
    with pytest.raises(BoundingError, match="no column 'id'"):
        bound(RECORDS, 1, id_column="id")


def test_the_seed_changes_the_selection():
    records = table([["a"]] * 50)
    assert len({tuple(kept_ids(bound(records, 3, seed=seed))) for seed in range(5)}) == 5


@pytest.mark.parametrize(
    "options",
    [
        {"capacity": True},
        {"capacity": 2.5},
        {"capacity": -1},
        {"capacity": None},
        {"max_rounds": 0},
        {"seed": 2**63},
        {"order": "best"},
        {"order": "weight"},
        {"order": "preference"},
        {"weight_column": "weight"},
        {"on_missing_owner": "ignore"},
        {"owner_columns": []},
        {"capacities": 3},
    ],
)
def test_a_bad_option_is_named(options):
    with pytest.raises(BoundingError, match=next(iter(options))):
        bound(RECORDS, **{"capacity": 1} | options)


@pytest.mark.parametrize("weights", [[1.0, float("nan")], ["1", MARKER], [1, None]])
def test_a_bad_weight_is_refused_by_row(weights):
    with pytest.raises(BoundingError, match="row 2, column 'w'") as caught:
        bound(table(["a", "a"], w=weights), 1, order="weight", weight_column="w")
    assert MARKER not in str(caught.value)


def test_weights_saved_as_text_compare_as_numbers():
    assert kept_ids(bound(table(["a", "a"], w=["9", "10"]), 1, order="weight", weight_column="w")) == [1]


def test_an_unforeseen_error_is_described_without_its_message():
    with pytest.raises(KeyError) as caught:
        {}[MARKER]
    assert describe_safely(caught.value).startswith("KeyError at test_function.py")
    assert MARKER not in describe_safely(caught.value)


def test_long_work_writes_lines_to_a_log(monkeypatch, caplog):
    caplog.set_level("INFO")
    monkeypatch.setattr(progress, "SECONDS_BETWEEN_LINES", 0.01)
    with progress.progress("Reading", 10) as advance:
        advance(4)
        assert wait_for(lambda: "Reading: 4 of 10 records" in caplog.text, "a line", 10)


def test_long_work_draws_a_bar_on_a_terminal(monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with progress.progress("Reading", 10) as advance:
        advance(4)
        assert wait_for(lambda: "40%|" in capsys.readouterr().err, "a bar", 10)


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        ("from contribution_bounding import bound; import contribution_bounding.cli.commands", "airflow"),
        ("import contribution_bounding.pipeline.verify, contribution_bounding.checks.suite", "airflow"),
        ("import contribution_bounding.operators", "numba pandas pyarrow great_expectations pyspark"),
    ],
)
@pytest.mark.slow
@pytest.mark.system
def test_imports_stay_light(code, absent):
    program = f"import sys; {code}; print(sorted(set({absent.split()}) & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", program], text=True).splitlines()[-1] == "[]"


def test_the_acl_anthology():
    result = bound(public_data("acl-anthology.parquet"), 8)
    assert len(result.records) == 40_608
    assert max(contributions(result.records["owners"].to_pylist()).values()) == 8
