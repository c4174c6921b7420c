import csv
import itertools

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from scipy import optimize, sparse

from benchmarks import graphs
from contribution_bounding import bound
from contribution_bounding.engine.optimal import strategy
from tests.engine.oracles import brute_force_size, problems
from tests.engine.test_rounds import as_table
from tests.support.helpers import contributions, kept_ids, public_data, table


def without(monkeypatch, *stages):
    for stage in stages:
        for name in {"prices": ["PRICE_PASSES"], "search": ["SEARCH_WORK"], "highs": ["EXACT_WORK"]}[stage]:
            monkeypatch.setattr(strategy, name, 1 if stage == "prices" else 0)


@pytest.mark.slow
@pytest.mark.parametrize("left_out", [(), ("prices", "search")])
@settings(max_examples=200)
@given(data=problems(12, fewest_owners=2) | problems(12))
def test_it_matches_brute_force(monkeypatch, left_out, data):
    without(monkeypatch, *left_out)
    graph, capacity = data
    result = bound(as_table(graph), 1, capacities=capacity, order="optimal")
    assert len(result.records) == result.summary["upper_bound"] == brute_force_size(graph, capacity)
    assert result.summary["proven_optimal"]
    assert all(count <= capacity[user] for user, count in contributions(map(graph.get, kept_ids(result))).items())


@pytest.mark.parametrize("left_out", [(), ("search",), ("highs",), ("prices", "search", "highs")])
@pytest.mark.parametrize("seed", range(4))
def test_the_bound_is_valid_and_least_contested_is_never_better_however_little_work_is_allowed(
    monkeypatch, left_out, seed
):
    without(monkeypatch, *left_out)
    chance = np.random.default_rng(seed)
    owners = [chance.choice(40, chance.integers(2, 5), replace=False).tolist() for _ in range(130)]
    capacities = dict(enumerate(chance.integers(1, 4, 40).tolist()))
    matrix = sparse.coo_array([[float(user in some) for some in owners] for user in range(40)])
    limits = optimize.LinearConstraint(matrix, ub=list(capacities.values()))
    best = round(-optimize.milp(-np.ones(130), constraints=limits, integrality=1, bounds=(0, 1)).fun)

    ours, rival = (
        bound(table(owners), 1, capacities=capacities, order=order).summary for order in ("optimal", "least_contested")
    )
    assert rival["records_kept"] <= ours["records_kept"] <= best <= ours["upper_bound"]
    assert ours["proven_optimal"] == (ours["records_kept"] == ours["upper_bound"])
    assert ours["proven_optimal"] or "highs" in left_out


@pytest.mark.slow
def test_a_search_that_ends_unproven_does_not_depend_on_row_order(monkeypatch):
    monkeypatch.setattr(strategy, "EXACT_WORK", 20_000_000)
    records = graphs.hard(1500, 300)
    backwards = table([owners[::-1] for owners in records["owners"].to_pylist()[::-1]], np.arange(1500)[::-1])
    one, other = (bound(rows, 8, order="optimal") for rows in (records, backwards))
    assert not one.summary["proven_optimal"]
    assert kept_ids(one) == kept_ids(other)[::-1]


def test_very_many_small_components_are_all_proven():
    triangles = [[3 * n + a, 3 * n + b] for n in range(20_000) for a, b in itertools.combinations(range(3), 2)]
    summary = bound(table(triangles), 1, order="optimal").summary
    assert (summary["records_kept"], summary["proven_optimal"]) == (20_000, True)


def test_records_that_are_dropped_for_a_missing_owner_do_not_count_towards_the_bound():
    summary = bound(table([["a", None], [], ["a"]]), 5, order="optimal").summary
    assert (summary["records_kept"], summary["upper_bound"]) == (1, 1)


@pytest.mark.parametrize(("capacity", "share"), [(2, 0.96), (8, 0.99)])
def test_hard_graphs_come_near_their_bound(capacity, share):
    summary = bound(graphs.hard(30_000, 6000), capacity, order="optimal").summary
    assert summary["records_kept"] >= share * summary["upper_bound"]


@pytest.mark.slow
def test_every_public_optimum_is_reached_and_proven():
    cases = list(csv.DictReader(public_data("optimum.csv").read_text().splitlines()))
    found = []
    for case in cases:
        records = pq.read_table(public_data(f"{case['dataset']}.parquet"), columns=["record_id", "owners"])
        result = bound(records, int(case["capacity"]), order="optimal")
        busiest = pa.compute.max(result.records["owners"].combine_chunks().flatten().value_counts().field("counts"))
        assert busiest.as_py() <= int(case["capacity"])
        found.append((len(result.records), result.summary["upper_bound"]))
    assert found == [(int(case["optimum"]),) * 2 for case in cases] != []
