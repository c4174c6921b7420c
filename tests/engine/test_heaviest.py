"""`optimal` with weights, beside an exact solver that knows none of its reductions."""

import csv
import json
import math
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import highspy
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy import optimize, sparse

from benchmarks import graphs
from contribution_bounding import BoundingError, bound
from contribution_bounding.cli import main
from contribution_bounding.engine.optimal import search, strategy
from tests.engine.test_optimal import without
from tests.support.helpers import MARKER, contributions, kept_ids, manifests, public_data, table, write
from tests.support.pipeline import Attempt

HEAVIEST = {"order": "optimal", "weight_column": "weight"}
WEIGHTS = {
    "whole": lambda chance, count: chance.integers(0, 6, count),
    "cents": lambda chance, count: chance.integers(1, 500, count) / 100,
    "fractional": lambda chance, count: chance.random(count),
    "tiny": lambda chance, count: chance.random(count) * 1e-30,
    "far apart": lambda chance, count: 10 ** chance.uniform(-9, 9, count),
    "huge and whole": lambda chance, count: chance.integers(1, 10**12, count),
}


def case(seed, kind, fewest_owners=1):
    chance = np.random.default_rng(seed)
    users, count = int(chance.integers(5, 25)), int(chance.integers(1, 70))
    owners = [chance.choice(users, chance.integers(fewest_owners, 5), replace=False).tolist() for _ in range(count)]
    return owners, WEIGHTS[kind](chance, count), dict(enumerate(chance.integers(0, 5, users).tolist()))


def heaviest(owners, weights, capacities):
    matrix = sparse.coo_array([[float(user in some) for some in owners] for user in capacities])
    limits = optimize.LinearConstraint(matrix, ub=list(capacities.values()))
    costs = -1e6 * (weights / (weights.max() or 1))
    best = optimize.milp(costs, constraints=limits, integrality=1, bounds=(0, 1), options={"mip_rel_gap": 0})
    return math.fsum(weights[best.x > 0.5])


@pytest.mark.parametrize("kind", WEIGHTS)
def test_it_matches_an_exact_solver(kind):
    for seed in range(30):
        owners, weights, capacities = case(seed, kind)
        result = bound(table(owners, weight=weights), 1, capacities=capacities, **HEAVIEST)
        summary, kept, best = result.summary, kept_ids(result), heaviest(owners, weights, capacities)
        assert summary["weight_kept"] == pytest.approx(math.fsum(weights[kept]), rel=1e-12, abs=0)
        assert summary["weight_kept"] == pytest.approx(best, rel=1e-12 if kind in ("whole", "cents") else 1e-6, abs=0)
        assert best <= summary["weight_bound"] <= best * (1 + 2e-6)
        assert (summary["proven_optimal"], summary["upper_bound"]) == (True, None)
        used = contributions(owners[row] for row in kept)
        assert all(used[user] <= capacity for user, capacity in capacities.items())
        left_out = (some for row, some in enumerate(owners) if row not in kept)
        assert all(any(used[user] == capacities[user] for user in some) for some in left_out)


@pytest.mark.parametrize("kind", ["whole", "fractional", "far apart"])
@pytest.mark.parametrize("left_out", [("highs",), ("prices", "search", "highs")])
def test_with_too_little_work_the_bound_holds_and_the_order_by_weight_is_never_better(monkeypatch, kind, left_out):
    without(monkeypatch, *left_out)
    proven = []
    for seed in range(12):
        owners, weights, capacities = case(seed, kind, fewest_owners=2)
        records, best = table(owners, weight=weights), heaviest(owners, weights, capacities)
        summary = bound(records, 1, capacities=capacities, **HEAVIEST).summary
        rival = kept_ids(bound(records, 1, capacities=capacities, order="weight", weight_column="weight"))
        assert math.fsum(weights[rival]) * (1 - 1e-12) <= summary["weight_kept"]
        assert best <= summary["weight_bound"]
        assert not summary["proven_optimal"] or summary["weight_kept"] >= best * (1 - 1e-6)
        proven.append(summary["proven_optimal"])
    assert not all(proven) or "prices" not in left_out


@pytest.mark.parametrize("unit", [1, 0.01])
def test_a_gap_of_a_few_cents_is_no_proof_however_large_the_total(monkeypatch, unit):
    without(monkeypatch, "highs")
    owners = [[0, 1], [1, 2], [0, 2]] * 2 + [[3, 4], [4, 5], [3, 5], [2, 3]] + [[user] for user in range(9, 99)]
    weights = np.array([3] * 9 + [1] + [999_999] * 90) * unit
    summary = bound(table(owners, weight=weights), 1, **HEAVIEST).summary
    assert unit <= summary["weight_bound"] - summary["weight_kept"] < 1e-6 * summary["weight_bound"]
    assert not summary["proven_optimal"]


def test_a_program_that_has_used_highs_itself_keeps_the_same_records():
    chance = np.random.default_rng(1)
    records = table([chance.choice(50, 3, replace=False) for _ in range(150)], weight=chance.integers(1, 100, 150))

    def after_own_use():
        own = highspy.Highs()
        own.silent()
        own.setOptionValue("threads", 2)
        own.maximize(own.addVariable(0, 1))
        return bound(records, 2, **HEAVIEST)

    with ThreadPoolExecutor(1) as pool:
        result = pool.submit(after_own_use).result()
    assert (result.summary["proven_optimal"], kept_ids(result)) == (True, kept_ids(bound(records, 2, **HEAVIEST)))


def test_an_unproven_result_says_how_near_it_is_and_does_not_depend_on_row_order(monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(strategy, "EXACT_WORK", 0)
    owners, weights = graphs.hard(1500, 300)["owners"].to_pylist(), np.random.default_rng(0).random(1500)
    backwards = table([some[::-1] for some in owners[::-1]], np.arange(1500)[::-1], weight=weights[::-1].copy())
    one, other = (bound(rows, 4, **HEAVIEST) for rows in (table(owners, weight=weights), backwards))
    assert (kept_ids(one), one.summary) == (kept_ids(other)[::-1], other.summary)
    assert 0.97 < one.summary["weight_kept"] / one.summary["weight_bound"] < 1
    flags = ["--capacity=4", "--order=optimal", "--weight-column=weight", f"--report={tmp_path}/report.html"]
    assert main(["bound", str(write(tmp_path / "in.parquet", backwards)), f"--output={tmp_path}/out.csv", *flags]) == 0
    for text in (capsys.readouterr().out, (tmp_path / "report.html").read_text()):
        assert f"of the heaviest possible (upper bound {one.summary['weight_bound']:,.9g})" in text


@pytest.mark.parametrize(
    ("weights", "cause"),
    [
        ([1, None], "row 2, column 'weight': the value is missing"),
        ([1, math.nan], "row 2, column 'weight': the value is missing"),
        (["1", " "], "row 2, column 'weight': the value is missing"),
        ([1, -1], "row 2, column 'weight': a weight must not be negative"),
        ([1, math.inf], "row 2, column 'weight': a weight must not be negative or infinite"),
        (["1", "inf"], "row 2, column 'weight': a weight must not be negative or infinite"),
        (["1", MARKER], "row 2, column 'weight': not a number"),
        (["2024-01-01", "2024-01-02"], "must be numbers"),
        ([[1], [2]], "must be numbers"),
        ([1, 1e308], r"row 2, column 'weight': .* nor above 1e\+290"),
        (pa.array(pd.cut([1, 9], 2)), "must be numbers"),
        (pa.array(pd.period_range("2024-01", periods=2, freq="M").array), "must be numbers"),
        (["2024-01-01T00:00:00Z", "2024-01-02T00:00:00"], "all have a zone or none"),
    ],
)
def test_bad_weights(weights, cause):
    with pytest.raises(BoundingError, match=cause) as caught:
        bound(table([1, 2], weight=weights), 1, **HEAVIEST)
    assert MARKER not in str(caught.value)


@pytest.mark.skipif(not hasattr(pa, "decimal32"), reason="this Arrow has no small decimals")
@pytest.mark.parametrize("order", ["optimal", "weight"])
def test_small_decimals_are_weights_and_groups(order):
    records = table(["a"] * 3, weight=pa.array([1, 3, 3], pa.decimal32(3, 1)))
    result = bound(records, 2, order=order, weight_column="weight", group_column="weight", group_capacity=1)
    assert sorted(result.records["weight"].to_pylist()) == [1, 3]


@pytest.mark.parametrize("order", ["optimal", "weight"])
def test_weighing_by_owners_keeps_the_shared_record(order):
    records = table([["a"], ["b"], ["a", "b", "c", "A"]])
    assert kept_ids(bound(records, 1, order="optimal")) == [0, 1]
    result = bound(records, 1, order=order, weight_by="owners")
    assert (kept_ids(result), result.summary.get("weight_kept")) == ([2], 3 if order == "optimal" else None)


def test_an_append_run_keeps_the_heaviest_within_what_is_left(tmp_path):
    def day(owners, ids, weights):
        return Attempt(tmp_path, table(owners, ids, weight=weights), mode="append", capacity=2, **HEAVIEST).complete()

    day([["a"], ["b"]], [1, 2], [1.0, 1.0])
    day([["a"], ["a", "b"], ["a"], ["b"]], [1, 3, 4, 5], [99, 5, 3, 2.5])
    summary = manifests(tmp_path / "dataset")[1]["summary"]
    assert (summary["records_kept"], summary["weight_kept"], summary["proven_optimal"]) == (2, 5.5, True)
    assert json.dumps(manifests(tmp_path / "dataset")[0]["summary"]["weight_bound"]) == "2"


@pytest.mark.slow
def test_every_public_weighted_optimum_is_reached_and_proven():
    cases, found = list(csv.DictReader(public_data("weighted-optimum.csv").read_text().splitlines())), []
    for row in cases:
        records = pq.read_table(public_data(f"{row['dataset']}.parquet"), columns=["record_id", "owners"])
        records = records.append_column("weight", [1 + records["record_id"].to_numpy() % 10])
        result = bound(records, int(row["capacity"]), **HEAVIEST)
        assert max(contributions(result.records["owners"].to_pylist()).values()) <= int(row["capacity"])
        found.append((result.records["weight"].to_numpy().sum(), result.summary["weight_bound"]))
    assert found == [(int(row["optimum"]),) * 2 for row in cases] != []


def test_the_search_stops_when_it_gains_nothing_and_little_is_left(monkeypatch):
    steps = np.arange(100_000)
    chain = pa.table({"record_id": steps, "one": steps, "other": steps + 1, "weight": steps + 1})
    monkeypatch.setattr(search, "PATIENCE_WORK", 1_000_000)
    with mock.patch.object(search, "_swap", wraps=search._swap) as passes:
        summary = bound(chain, 1, owner_columns=["one", "other"], order="optimal", weight_column="weight").summary
    assert 0 < passes.call_count < 20
    assert summary["weight_kept"] > 0.999 * summary["weight_bound"]
