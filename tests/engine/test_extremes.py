"""Shapes that break naive engines. A quadratic one would not finish the large cases."""

import os
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pytest

from contribution_bounding import bound
from tests.support.helpers import kept_ids, table

MILLION = 1_000_000
PLAIN_ORDERS = ["random", "fewest_owners", "least_contested", "optimal"]


def pairs(first, second, **columns):
    owners = pa.FixedSizeListArray.from_arrays(np.stack([first, second], 1).ravel(), 2)
    return table(owners, np.arange(len(first)), **columns)


@pytest.mark.parametrize("size", [1000, MILLION])
@pytest.mark.parametrize("order", ["weight", "preference", "optimal"])
def test_a_chain_taken_in_order_keeps_half(size, order):
    steps = np.arange(size)
    links = pa.table({"record_id": np.tile(steps, 2), "owner": np.r_[steps, steps + 1], "rank": np.tile(steps, 2)})
    extra = {"weight": {"weight_column": "weight"}, "preference": {"ownership": links}}.get(order, {})
    summary = bound(pairs(steps, steps + 1, weight=-steps), 1, order=order, **extra).summary
    assert summary["records_kept"] == size // 2
    assert summary["rounds"] == (1 if order == "optimal" else size // 2)


@pytest.mark.parametrize("ids", [[0, 5, 2**62, -3], ["a", "A", " a", "é"]])
def test_only_ids_that_exist_come_back(ids):
    assert kept_ids(bound(table([[1], [2], [3], [4]], ids), 1)) == ids


@pytest.mark.parametrize("order", PLAIN_ORDERS)
class TestEveryOrder:
    def test_records_with_the_same_owners_are_separate(self, order):
        assert len(bound(table([["a", "b"]] * 100), 3, order=order).records) == 3

    def test_an_owner_named_twice_counts_once(self, order):
        records = pa.table({"record_id": [1, 2], "to": [["a", "a"], ["a"]], "cc": ["a", "A"]})
        result = bound(records, 2, owner_columns=["to", "cc"], order=order)
        assert (kept_ids(result), result.summary["max_contribution"]) == ([1, 2], 2)

    def test_one_user_in_every_record(self, order):
        records = pairs(np.zeros(MILLION, np.int64), np.arange(MILLION) + 1)
        assert len(bound(records, 5, order=order).records) == 5

    def test_one_record_with_very_many_owners(self, order):
        assert len(bound(table([list(range(100_000))] * 3), 2, order=order).records) == 2

    def test_a_huge_capacity(self, order):
        assert len(bound(table([[1, 2]] * 10), 2**40, capacities={1: 2**62}, order=order).records) == 10

    @pytest.mark.parametrize(("rows", "capacity"), [(0, 3), (2, 0)])
    def test_an_empty_result_has_the_schema_of_the_input(self, order, rows, capacity):
        records = table([["a"], ["b"]], text=["x", "y"]).slice(0, rows)
        result = bound(records, capacity, order=order)
        assert (len(result.records), result.records.schema) == (0, records.schema)
        assert (result.summary["rounds"], result.summary["max_contribution"]) == (0, 0)


@pytest.mark.slow
@pytest.mark.system
def test_kernels_run_with_nowhere_to_cache_and_on_both_sides_of_a_fork():
    program = """
import os, numba, pyarrow as pa
try:
    numba.njit(os.path.basename, cache=True)
    raise SystemExit("a cache was found, so this tests nothing")
except RuntimeError:
    pass
from contribution_bounding import bound
def kept():
    return len(bound(pa.table({"record_id": [1, 2, 3], "owners": [[1], [1], [2]]}), 1).records)
assert kept() == 2
if os.fork() == 0:
    os._exit(kept())
assert os.waitstatus_to_exitcode(os.wait()[1]) == 2 == kept()
"""
    # Root can write anywhere, so numba is told to look only where it can find no folder.
    environment = os.environ | {"NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator", "HOME": "/dev/null"}
    subprocess.run([sys.executable, "-c", program], env=environment, check=True)
