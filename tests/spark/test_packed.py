"""However a graph is cut into blocks and shards, the packed rounds keep what the local engine keeps."""

import random
from datetime import date
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from contribution_bounding import bound
from contribution_bounding.core.documents import to_json
from contribution_bounding.core.storage import locate
from contribution_bounding.engine.optimal import strategy
from contribution_bounding.ownership import id_hashes
from contribution_bounding.spark.packed import optimal
from contribution_bounding.spark.packed.arrays import as_sort_keys, hash_keys, sort_rows
from contribution_bounding.spark.packed.graph import Limits
from contribution_bounding.spark.packed.parts import Part
from contribution_bounding.spark.users import _save_limits
from tests.spark.without_spark import select
from tests.support.helpers import contributions, kept_ids, table

WEIGHTS = [
    lambda chance: chance.randrange(4),
    lambda chance: chance.randrange(40) / 8,
    lambda chance: chance.random(),
]
TIMES = [lambda chance: Decimal(chance.randrange(-9, 9)) * 10**20, lambda chance: date(2024, 1, chance.randrange(1, 9))]
ORDERS = {
    "random": {},
    "weight": {"order": "weight", "weight_column": "weight"},
    "weight by owners": {"order": "weight", "weight_by": "owners"},
    "preference": {"order": "preference"},
    "fewest_owners": {"order": "fewest_owners"},
    "least_contested": {"order": "least_contested"},
    "optimal": {"order": "optimal"},
    "heaviest": {"order": "optimal", "weight_column": "weight"},
    "most owners": {"order": "optimal", "weight_by": "owners"},
}
NOT_OF_THE_ROUNDS = {
    "unmatched_capacities",
    "suspects",
    "suspect_ids",
    "exempt_owners",
    "records_without_protected_owner",
}


def invent_case(chance, order):
    """Return the records as packed, the arguments for the local engine, and the options of both."""
    count, users = chance.choice([1, 5, 40, 150]), chance.choice([4, 12, 60])
    name = chance.choice([int, "user-{}@example.org".format])
    owners = [
        [name(user) for user in chance.sample(range(users), chance.choice([0, 1, 1, 2, 2, 3, 4]))] for _ in range(count)
    ]
    owners[0] = owners[0] or [name(0)]
    weigh = chance.choice(WEIGHTS + TIMES * (order == "weight"))
    records = table(owners, chance.sample(range(-500, 500), count), weight=[weigh(chance) for _ in owners])
    records = records.append_column("group", [[chance.choice("ab\u00e9") for _ in owners]])
    options = ORDERS[order] | {
        "capacity": chance.choice([0, 1, 1, 2, 2, 3, 6]),
        "seed": chance.randrange(9),
        "max_rounds": chance.choice([None, None, 1, 2, 4]),
        "on_missing_owner": chance.choice(["drop", "keep"]),
        "capacities": {
            str(name(user)): chance.choice([0, 1, 3, 2**40]) for user in range(users) if chance.random() < 0.3
        },
        **chance.choice([{}, {}, {"group_column": "group", "group_capacity": chance.choice([1, 2])}]),
    }
    options["capacities"] |= {"nobody": 1}
    if chance.random() < 0.3:
        options["exempt"] = [
            str(name(user)) for user in range(3) if options["capacities"].get(str(name(user))) != 0
        ] + ["x"]
    packed, local = records.rename_columns(["id", *records.column_names[1:]]), {"records": records}
    if order == "heaviest":
        packed = packed.set_column(2, "weight", packed["weight"].cast(pa.float64()))
    if order == "preference":
        ranks = [[chance.choice([None, 1, 2, 3, 4, 5]) for _ in own] for own in owners]
        ranks[0][0] = 1
        links = [
            {"record_id": record, "owner": owner, "rank": rank}
            for record, own, theirs in zip(records["record_id"].to_pylist(), owners, ranks, strict=True)
            for owner, rank in zip(own, theirs, strict=True)
        ]
        packed, local = packed.append_column("ranks", [ranks]), local | {"ownership": pa.Table.from_pylist(links)}
    return packed, local, options


def assert_same_in_any_layout(chance, folder, order, remainder):
    packed, local, options = invent_case(chance, order)
    remainder(chance.choice([0, 0, 10, 60, 10**6]))
    cuts = sorted(chance.choices(range(len(packed) + 1), k=chance.randrange(4)))
    expected = bound(**local, **options)
    folder.mkdir()
    kept, summary, _ = select(folder, packed, cuts, chance.randrange(1, 4), **options)
    assert kept == sorted(kept_ids(expected))
    found = to_json(summary)
    assert {key: found[key] for key in found.keys() - NOT_OF_THE_ROUNDS} == {
        key: expected.summary[key] for key in expected.summary.keys() - NOT_OF_THE_ROUNDS
    }
    return summary


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.slow
def test_random_graphs(tmp_path, remainder, order):
    chance = random.Random(order)
    summaries = [assert_same_in_any_layout(chance, tmp_path / str(case), order, remainder) for case in range(30)]
    assert any(summary.deadlock_round for summary in summaries) == (order == "preference")


@pytest.mark.parametrize("order", ["optimal", "heaviest"])
def test_optimal_without_a_proof(tmp_path, remainder, monkeypatch, order):
    monkeypatch.setattr(strategy, "PRICE_PASSES", 2)
    monkeypatch.setattr(strategy, "EXACT_WORK", 0)
    chance = random.Random(order)
    summaries = [assert_same_in_any_layout(chance, tmp_path / str(case), order, remainder) for case in range(25)]
    assert any(not summary.proven_optimal and summary.stop_reason != "max_rounds" for summary in summaries)


def test_equal_hashes_are_ordered_by_id(tmp_path, remainder, monkeypatch):
    real, chance = id_hashes.hash_integers, random.Random(0)
    monkeypatch.setattr(id_hashes, "hash_integers", lambda *given: real(*given) >> 59 << 59)
    for case in range(15):
        assert_same_in_any_layout(chance, tmp_path / str(case), "random", remainder)


@pytest.mark.parametrize(("weights", "rival"), [({}, "least_contested"), ({"weight_by": "owners"}, "weight")])
def test_optimal_where_the_rest_never_fits_the_driver(tmp_path, remainder, monkeypatch, weights, rival):
    remainder(0)
    monkeypatch.setattr(optimal, "MOST_SOLVED_ON_DRIVER", 40)
    triangles = [[3 * n + a, 3 * n + (a + 1) % 3] for n in range(12) for a in range(3)]
    owners = [*triangles, [0], [100], [100], [101, 102, 3]]
    records = table(owners)
    kept, summary, _ = select(
        tmp_path, records.rename_columns(["id", "owners"]), [9, 20], 2, capacity=1, order="optimal", **weights
    )

    def worth(ids):
        return sum(len(owners[record]) for record in ids) if weights else len(ids)

    least, best = (worth(kept_ids(bound(records, 1, order=order, **weights))) for order in (rival, "optimal"))
    assert max(contributions(owners[record] for record in kept).values()) == 1
    assert least <= worth(kept) <= best < (summary.weight_bound if weights else summary.upper_bound) <= 1.5 * best
    assert not summary.proven_optimal


def test_a_busy_user_offers_no_more_than_their_room_from_each_block(tmp_path, remainder):
    remainder(0)
    records = pa.table({"id": range(3000), "owners": [[7]] * 3000})
    kept, _, jobs = select(tmp_path, records, [1000, 2000], 2, capacity=4)
    assert len(kept) == 4
    assert sum(rows for step, rows in jobs.sent if step == "send_offers") == 3 * 4


def test_files_of_earlier_rounds_are_deleted(tmp_path, remainder):
    remainder(0)
    chain = pa.table({"id": range(40), "owners": [[n, n + 1] for n in range(40)], "weight": range(40)})
    _, summary, _ = select(tmp_path, chain, [], 1, capacity=1, order="weight", weight_column="weight")
    assert summary.rounds == 20
    assert len(list(tmp_path.glob("*.contest-*"))) == 2  # the block's and the shard's


@given(
    st.one_of(
        st.lists(st.none() | values, min_size=1).map(lambda items, kind=kind: pa.array(items, kind))
        for values, kind in [
            (st.integers(-(2**63), 2**63 - 1), pa.int64()),
            (st.floats(allow_nan=False).map(lambda number: number + 0.0), pa.float64()),
            (st.decimals(-(10**30), 10**30, places=2), pa.decimal128(38, 2)),
            (st.dates(), pa.date32()),
            (st.datetimes(), pa.timestamp("us")),
            (st.booleans(), pa.bool_()),
            (st.none(), pa.null()),
        ]
    )
)
def test_sort_keys_order_values_as_python_does(values):
    values = values[len(values) // 3 :]
    found = values.take(sort_rows(as_sort_keys(values))).to_pylist()
    assert found == sorted(values.drop_null().to_pylist()) + [None] * values.null_count


@given(st.lists(st.text(max_size=20), min_size=1))
def test_the_hash_of_a_key_does_not_depend_on_its_neighbours(keys):
    alone = [hash_keys(pa.array([key]))[0] for key in keys]
    assert hash_keys(pa.array(["x", *keys])[1:]).tolist() == alone


@pytest.mark.parametrize("name", [int, lambda number: number << 40, "user{}@example.org".format])
def test_similar_keys_are_spread_evenly(name):
    hashes = hash_keys(pa.array(list(map(name, range(50_000)))))
    for shards in (2, 7, 16):
        sizes = np.bincount((hashes % np.uint64(shards)).astype(np.int64))
        assert sizes.max() < 1.1 * sizes.min()


def test_an_attempt_that_is_cut_short_does_not_replace_the_limits_of_a_whole_one(tmp_path):
    opt_outs = [pa.record_batch({"shard": [0], "number": [user], "capacity": [0], "room": [0]}) for user in (0, 1)]
    (shard := Part(locate(tmp_path), "shard-0")).save("degrees", is_person=np.ones(3, np.bool_))
    (((_,), (file,)),) = _save_limits(str(tmp_path), ["shard-0"], opt_outs)
    list(_save_limits(str(tmp_path), ["shard-0"], opt_outs[:1]))
    assert Limits(4, None, {0: file}).load(shard).tolist() == [0, 0, 4]
