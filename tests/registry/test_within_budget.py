"""Each person is capped at what they can still afford. The stand-in's runs have exact epsilons."""

import pytest

from contribution_bounding import BoundingError
from tests.pipeline.test_requests import command
from tests.registry.company import exact_epsilon

OWNERS = [[user] for user in ("spent", "half", "little", "new") for _ in range(4)]
CEILING = exact_epsilon(1, 1) * 1.02


def spend(company):
    """Of two whole runs, one person has nothing left, one a share of 0.66, and one a whole run."""
    for counts in ({"spent": 4, "half": 4, "little": 1}, {"spent": 4, "half": 3}):
        company.publish("mail", [[user] for user in counts for _ in range(counts[user])], capacity=4, ceiling=[CEILING])
        company.train("mail")


def kept_by_user(company, name):
    return [len(company.held_by(name) & set(range(start, start + 4))) for start in range(0, 16, 4)]


@pytest.mark.parametrize(
    ("name", "capacity", "kept"),
    [("mail", 4, [0, 2, 4, 4]), ("chat", 4, [0, 2, 4, 4]), ("mail", 2, [0, 1, 2, 2]), ("chat", 5, [0, 3, 4, 4])],
)
def test_people_are_lowered_to_what_they_can_afford_and_newcomers_are_not(company, name, capacity, kept):
    spend(company)
    manifest = company.publish(name, OWNERS, capacity=capacity, within_budget=True)
    assert kept_by_user(company, name) == kept
    summary = manifest["summary"]
    assert (summary["users_lowered_for_budget"], summary["users_out_of_budget"], summary["users_opted_out"]) == (
        1,
        1,
        0,
    )
    assert company.opens("mail", 2)
    company.train(name)
    assert max(item["epsilon"] for item in command("lookup", company.registry, users=["spent", "half"])) <= CEILING


def test_it_is_no_rule_and_ends_when_the_ceiling_is_raised(company):
    spend(company)
    company.publish("mail", OWNERS, capacity=4, within_budget=True, capacities={"half": 1})
    assert kept_by_user(company, "mail") == [0, 1, 4, 4]
    company.publish("mail", OWNERS, capacity=4, within_budget=True, capacities={}, ceiling=[9])
    assert kept_by_user(company, "mail") == [4, 4, 4, 4]


def test_the_noise_stays_that_of_the_forecast_when_nobody_has_b_records(company):
    spend(company)
    manifest = company.publish("mail", OWNERS[:8], capacity=4, within_budget=True)
    assert (manifest["max_contribution"], manifest["budget_capacity"]) == (2, 4)
    command("withdraw", company.folder / "mail", records=[min(company.held_by("mail"))])
    assert company.dataset("mail").manifests()[-1].budget_capacity == 4


def test_what_it_cannot_do_is_refused_with_the_cause(company):
    spend(company)
    for name, owners, options, refusal in [
        ("mail", OWNERS[:4], {}, "1 of the 1 users cannot afford one"),
        ("wiki", OWNERS, {"registry": None}, "needs registry"),
        ("wiki", OWNERS, {"mode": "append"}, "is for mode 'replace'"),
    ]:
        with pytest.raises(BoundingError, match=refusal):
            company.publish(name, owners, within_budget=True, **options)
