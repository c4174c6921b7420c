import random

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from contribution_bounding import bound
from contribution_bounding.engine.hashing import hash_texts
from contribution_bounding.engine.orders import by_hash
from tests.engine.oracles import algorithm_1, problems, sequential_greedy, shared_key, spark_hash
from tests.support.helpers import ORDERS, contributions, kept_ids, table

SEEDS = st.integers(-(2**63), 2**63 - 1)


def as_table(graph, **columns):
    return table([sorted(owners) for owners in graph.values()], list(graph), **columns)


def as_links(ranks):
    records, owners = zip(*ranks, strict=True)
    return pa.table({"record_id": records, "owner": owners, "rank": list(ranks.values())})


@pytest.mark.slow
@pytest.mark.parametrize("order", ["random", "weight", "fewest_owners", "least_contested"])
@settings(max_examples=75)
@given(problem=problems(), seed=SEEDS)
def test_shared_orders_follow_the_paper_at_every_round_limit_and_end_as_greedy_does(order, problem, seed):
    graph, capacity = problem
    weights = {record: record % 4 - 1.5 for record in graph}
    key = shared_key(order, graph, capacity, seed, weights)
    records = as_table(graph, weight=list(weights.values()))
    options = {"order": order, "seed": seed, "weight_column": "weight" if order == "weight" else None}

    all_rounds, _ = algorithm_1(graph, capacity, lambda user: key)
    for limit in [*range(1, len(all_rounds) + 2), None]:
        added, eligible = algorithm_1(graph, capacity, lambda user: key, limit)
        result = bound(records, 7, capacities=capacity, max_rounds=limit, **options)
        assert set(kept_ids(result)) == set().union(*added)
        assert result.summary["kept_per_round"] == [len(records) for records in added]
        assert result.summary["stop_reason"] == ("max_rounds" if eligible else "no_eligible_records")
    assert set(kept_ids(result)) == sequential_greedy(graph, capacity, key)


@given(problem=problems(), seed=SEEDS, chance=st.randoms(use_true_random=False))
def test_own_preferences_follow_the_paper_and_go_on_at_random_after_a_deadlock(problem, seed, chance):
    graph, capacity = problem
    ranks = {(record, user): chance.randrange(6) for record, owners in graph.items() for user in sorted(owners)}
    shared = shared_key("random", graph, capacity, seed)
    added, stuck = algorithm_1(graph, capacity, lambda user: lambda record: (ranks[record, user], shared(record)))
    used = contributions(graph[record] for records in added for record in records)
    room = {user: capacity[user] - used[user] for user in capacity}
    later, _ = algorithm_1({record: graph[record] for record in stuck}, room, lambda user: shared)

    records, expected = pa.table({"record_id": list(graph)}), added + later
    for limit in range(1, len(expected) + 2):
        result = bound(
            records, 7, capacities=capacity, ownership=as_links(ranks), order="preference", seed=seed, max_rounds=limit
        )
        assert set(kept_ids(result)) == set().union(*expected[:limit])
        assert result.summary["kept_per_round"] == [len(records) for records in expected[:limit]]
        assert result.summary["deadlock_round"] == (len(added) + 1 if stuck and limit > len(added) else None)


def test_two_owners_who_block_each_other_still_get_a_record():
    links = as_links({("x", "a"): 1, ("y", "a"): 2, ("x", "b"): 2, ("y", "b"): 1})
    summary = bound(pa.table({"record_id": ["x", "y"]}), 1, ownership=links, order="preference").summary
    assert (summary["records_kept"], summary["rounds"], summary["deadlock_round"]) == (1, 1, 1)


@pytest.mark.slow
@pytest.mark.parametrize("order", ORDERS)
@settings(max_examples=75)
@given(problem=problems(), shuffle_seed=st.integers())
def test_neither_row_order_nor_contents_change_the_selection(order, problem, shuffle_seed):
    graph, capacity = problem

    def select(chance):
        ids = chance.sample(list(graph), len(graph))
        owners = [chance.sample(sorted(graph[record]), len(graph[record])) for record in ids]
        records = table(owners, ids, weight=[record % 3 for record in ids], text=[str(chance.random()) for _ in ids])
        ranks = {(record, user): (record + int(user[1])) % 3 for record, users in zip(ids, owners) for user in users}  # noqa: B905
        extra = {"weight": {"weight_column": "weight"}, "preference": {"ownership": as_links(ranks)}}.get(order, {})
        result = bound(records, 2, capacities=capacity, order=order, **extra)
        assert kept_ids(result) == [record for record in ids if record in kept_ids(result)]
        return set(kept_ids(result)), result.summary

    assert select(random.Random(0)) == select(random.Random(shuffle_seed))


@given(texts=st.lists(st.text(max_size=80), min_size=1), seed=SEEDS)
def test_the_hash_is_xxh64_as_spark_chains_it(texts, seed):
    encoded = [text.encode() for text in texts]
    offsets = np.cumsum([0, *map(len, encoded)])
    hashes = hash_texts(np.frombuffer(b"".join(encoded), np.uint8), offsets, seed)
    assert hashes.tolist() == [spark_hash(seed, text) for text in texts]


def test_the_published_hash_value():
    assert hash_texts(np.frombuffer(b"7", np.uint8), np.array([0, 1]), 0).tolist() == [-581908036408372598]


def test_colliding_hashes_are_ordered_by_id():
    hashes, id_ranks = np.array([5, 5, -9, 4, 5]), np.array([3, 1, 5, 4, 2])
    assert by_hash(hashes, lambda records: id_ranks[records]).tolist() == [2, 3, 1, 4, 0]
