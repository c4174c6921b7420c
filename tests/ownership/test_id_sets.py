"""Sets and tables of ids in Arrow, against Python's own sets and dicts."""

import hashlib
import json
from unittest import mock

import numpy as np
import pyarrow as pa
from hypothesis import given
from hypothesis import strategies as st

from contribution_bounding.engine.hashing import hash_texts
from contribution_bounding.ownership import aliases, capacities, hash_join, id_sets
from contribution_bounding.ownership.aliases import NO_ALIASES, Aliases
from contribution_bounding.ownership.capacities import Capacities
from contribution_bounding.ownership.id_sets import TEXT, IdSet, find_rows, overlay

few_ids = st.text("abc", max_size=2)
any_ids = st.text(st.characters(exclude_categories=["Cs"]), max_size=4)


def texts(ids):
    return pa.array(list(ids), TEXT)


@given(
    st.lists(few_ids | st.none(), max_size=6),
    st.lists(few_ids, max_size=40),
    st.sampled_from([1, 10**9]),
    st.sampled_from([3, 3 << 32, -1]),
)
def test_every_way_to_find_rows_gives_the_first(ids, among, many, hash_bits):
    colliding = mock.patch.object(hash_join, "hash_texts", lambda *given: hash_texts(*given) & hash_bits)
    with mock.patch.object(id_sets, "MANY", many), colliding:
        assert find_rows(texts(ids), texts(among)).tolist() == [among.index(key) if key in among else -1 for key in ids]
        assert find_rows(same := texts(among), same).tolist() == list(map(among.index, among))


def test_hashes_alone_find_ordinary_ids():
    """Otherwise `find_rows` would be right, but by the slow way."""
    among, ids = texts(f"u{number % 7000}" for number in range(9000)), texts(f"u{number}" for number in range(8000))
    assert hash_join.index_by_hash(among)(ids).tolist() == [*range(7000), *[-1] * 1000]


@given(st.lists(few_ids), st.lists(few_ids))
def test_the_operators_are_those_of_a_set(one, other):
    assert sorted(IdSet.of(one) | IdSet.of(other)) == sorted({*one, *other})
    assert sorted(IdSet.of(one) & IdSet.of(other)) == sorted({*one} & {*other})
    assert sorted(IdSet.of(one) - IdSet.of(other)) == sorted({*one} - {*other})


@given(st.lists(st.dictionaries(few_ids, st.none() | st.integers(0, 9)), min_size=1, max_size=4))
def test_tables_lie_over_each_other_as_dicts_do(stack):
    rows = overlay(pa.table({"id": texts(each), "value": pa.array(each.values(), pa.int64())}) for each in stack)
    expected = {key: value for each in stack for key, value in each.items()}
    assert sorted(zip(*rows.to_pydict().values(), strict=True)) == sorted(expected.items())


@given(st.lists(st.lists(st.tuples(few_ids, few_ids), max_size=5), max_size=3))
def test_joined_aliases_make_one_user_of_all_that_are_linked(steps):
    joined, people = NO_ALIASES, {}
    for pairs in steps:
        joined = joined.joined_with(texts(pair[0] for pair in pairs), texts(pair[1] for pair in pairs))
        for pair in pairs:
            person = set(pair).union(*(people.get(key, ()) for key in pair))
            people |= dict.fromkeys(person, person)
    assert joined.resolve(joined.users) == joined.users, "An alias points at another alias."
    for key, person in people.items():
        assert set(joined.all_ids_of(IdSet.of([key]))) == person


@given(st.dictionaries(any_ids, st.tuples(any_ids, st.integers(0, 2**63 - 1)), max_size=6))
def test_the_digests_are_those_that_releases_stored(table):
    keys, (users, limits) = sorted(table), ([value[side] for value in table.values()] for side in (0, 1))
    as_json = json.dumps({"alias": keys, "user": [table[key][0] for key in keys]})
    as_lines = "".join(f"{len(key)}:{key}={table[key][1]}\n" for key in keys)
    with mock.patch.object(aliases, "BATCH_ROWS", 2), mock.patch.object(capacities, "BATCH_ROWS", 2):
        assert Aliases(texts(table), texts(users)).sha256 == hashlib.sha256(as_json.encode()).hexdigest()
        digest = Capacities(texts(table), np.array(limits, np.int64)).digest()
    assert digest == hashlib.sha256(as_lines.encode()).hexdigest()
