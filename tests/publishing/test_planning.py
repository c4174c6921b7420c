"""Each step plans at most once, and what a search holds does not grow with the number of versions."""

import hashlib
from unittest import mock

import pyarrow as pa
import pytest

from contribution_bounding.core.commit import RaceLostError
from contribution_bounding.ownership.aliases import Aliases
from contribution_bounding.ownership.id_sets import TEXT, IdSet
from contribution_bounding.publishing.holdings import find_holdings
from contribution_bounding.publishing.private_files import key_digest
from contribution_bounding.publishing.rule_log import commit_entry
from contribution_bounding.publishing.rule_tables import LocalRuleTables
from contribution_bounding.publishing.state import DatasetState
from contribution_bounding.rules.in_force import Changes
from tests.support.helpers import table
from tests.support.pipeline import Attempt, on_day

RECORDS = table(["ana", "ana", "a.r", "bo"])
RULES = {"capacity": 3, "capacities": {"ana": 2, "cy": 0}, "aliases": {"a.r": "ana"}}


def count_plans(step):
    real = LocalRuleTables.plan_limits
    with mock.patch.object(LocalRuleTables, "plan_limits", autospec=True, side_effect=real) as plans:
        step()
    return plans.call_count


@pytest.fixture
def second_run(tmp_path):
    Attempt(tmp_path, RECORDS, **RULES).complete()
    return Attempt(tmp_path, RECORDS, day=3, **RULES)


def test_bounding_and_the_check_plan_once_and_publication_not_at_all(second_run):
    assert list(map(count_plans, (second_run.bound, second_run.check, second_run.publish))) == [1, 1, 0]
    assert second_run.dataset.manifests()[-1].records == 3


def test_publication_plans_again_once_a_rule_has_arrived(second_run, tmp_path):
    second_run.bound().check()
    Attempt(tmp_path, RECORDS, day=2, capacity=3, capacities={"ana": 1}).bound()
    with pytest.raises(RaceLostError):
        second_run.publish()


def test_the_check_s_plan_does_not_serve_another_dataset(second_run, tmp_path):
    other = tmp_path / "other"
    (first := Attempt(other, RECORDS, capacity=3, capacities={"ana": 1})).complete()
    Attempt(other, RECORDS, day=2, capacity=3, capacities={"ana": 1}).bound()  # now both have a version and two entries
    second_run.bound().check().dataset = first.dataset
    with pytest.raises(RaceLostError):
        second_run.publish()


def test_a_record_has_one_span_for_each_unbroken_run_of_versions(tmp_path):
    for day, ids in enumerate([[1, 2], [1, 2], [1], [1, 2]]):
        (run := Attempt(tmp_path, table(["ana"] * len(ids), ids), day=day, capacity=2)).complete()
    found = find_holdings(DatasetState.load(run.dataset), IdSet.of(["ana"]))
    assert sorted(zip(*found.spans.to_pydict().values(), strict=True)) == [("1", 1, 4), ("2", 1, 2), ("2", 4, 4)]
    assert len(found.owned) == 2


@pytest.mark.parametrize("user", ["ana", "bob"])
def test_an_alias_of_either_of_two_ids_that_loose_matching_joins_goes_out_with_them(tmp_path, user):
    """An earlier release may have chosen the other id as the user's name, and have written its entries so."""
    (run := Attempt(tmp_path, RECORDS, capacity=1, exact_ids=True, aliases={"Bob": "ana", "Ana": "bob"})).complete()
    alias = Aliases(pa.array(["cy"], TEXT), pa.array([user], TEXT)).rows
    assert commit_entry(DatasetState.load(run.dataset, False), Changes("run", on_day(2), aliases=alias))
    assert commit_entry(DatasetState.load(run.dataset, False), Changes("withdraw", users=IdSet.of(["bob"])))
    assert set(DatasetState.load(run.dataset).rules.out) == {"ana", "bob", "cy"}


def test_the_check_s_result_confirms_no_guess_at_an_inherited_limit(second_run, tmp_path):
    run = Attempt(tmp_path, RECORDS, day=2, capacity=3).bound().check()
    assert hashlib.sha256(b"3:ana=2\n").hexdigest() not in str(run.checked)
    assert run.publish()["capacities_sha256"] == key_digest(run.dataset, hashlib.sha256(b"3:ana=2\n").hexdigest())
