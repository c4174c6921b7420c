"""The ceiling that trainers cannot raise, and mechanisms that their callers run."""

import json
import math
from concurrent.futures import ThreadPoolExecutor

import pytest
from conftest import add_entry, runs_on

from bounded_training import BudgetError, TrainingError, epsilon_for, evaluate_private, open_version, reserve_run
from bounded_training.core.documents import Recount
from bounded_training.privacy.accounting import Guarantee, Mechanism, composed_epsilon

TRAIN = "train dataset --output models --steps 2 --sample-rate 1"


@pytest.fixture
def version(dataset, publish):
    publish(max_contribution=2)
    return open_version(dataset)


def test_a_trainer_can_ask_for_less_than_the_ceiling_and_never_for_more(run, version, set_ceiling):
    set_ceiling(5)
    statement = run(f"{TRAIN} --epsilon 4 --total-epsilon 50 --json")
    assert (statement["total_epsilon"], statement["max_epsilon"]) == (5, 5)
    assert statement["warnings"] == ["total_epsilon is 50, but the dataset's max_epsilon of 5 holds."]
    assert "past its max_epsilon of 5 at delta 1e-06" in run(f"{TRAIN} --epsilon 4 --total-epsilon 50")
    assert "past its total of 4.05" in run(f"{TRAIN} --epsilon 1 --total-epsilon 4.05")
    assert run(f"{TRAIN} --epsilon 1 --total-epsilon 4.5 --json")["total_epsilon"] == 4.5
    assert "past its total of 4.5" in run(f"{TRAIN} --epsilon 2")


@pytest.mark.parametrize("total", ["", "--total-epsilon 4.9", "--total-epsilon 50"])
def test_a_larger_delta_buys_nothing(run, version, set_ceiling, total):
    set_ceiling(5)
    assert "would take" in run(f"{TRAIN} --epsilon 4 --delta 0.1 {total}")


def test_the_budget_follows_the_ceiling_and_counts_the_runs_before_it(run, version, set_ceiling):
    run(f"{TRAIN} --epsilon 3 --total-epsilon 50 --delta 1e-3")
    set_ceiling(4)
    assert "past its max_epsilon of 4" in run(f"{TRAIN} --epsilon 0.1")
    spent = run("spent dataset --json")
    assert (spent["total_epsilon"], spent["delta"]) == (4, 1e-6)
    assert spent["composed_epsilon"] > 4
    set_ceiling(5)
    assert run(f"{TRAIN} --epsilon 0.1 --json")["total_epsilon"] == 5
    set_ceiling(20)
    assert run(f"{TRAIN} --epsilon 8 --json")["total_epsilon"] == 20
    assert "warning: The publisher raised max_epsilon from 5 at delta 1e-06 to 20" in run("spent dataset")


def test_without_a_ceiling_a_raised_total_holds_with_a_warning(run, version):
    warnings = [run(f"{TRAIN} --epsilon 1 --total-epsilon {total} --json")["warnings"] for total in (9, 5, 50, 50)]
    warning = "Run 3 raised the total epsilon of the dataset from 5 to 50."
    assert warnings == [[], [], [warning], []]
    assert run("spent dataset").endswith(f"of a budget of 50.\nwarning: {warning}\n")


def test_gaussian_noise_is_given_for_a_whole_user_and_older_trainers_can_count_it(dataset, version):
    statement = reserve_run(version, noise_multiplier=4, delta=1e-6, name="counts")
    assert statement["epsilon"] == epsilon_for(capacity=1, noise_multiplier=4, sample_rate=1, steps=1, delta=1e-6)
    assert statement["epsilon"] == pytest.approx(1.0607, abs=0.001)  # the closed form
    stored = json.loads((dataset / "privacy/00000001.json").read_text())
    assert [stored[key] for key in ("format_version", "capacity", "noise_multiplier", "steps")] == [1, 2, 8, 1]


def exact_delta(epsilon, each, runs):
    """That of `runs` mechanisms that are `each`-DP, by Kairouz, Oh and Viswanath (2015)."""
    chance = 1 / (1 + math.exp(-each))
    return sum(
        math.comb(runs, up)
        * chance**up
        * (1 - chance) ** (runs - up)
        * max(0, -math.expm1(epsilon - (2 * up - runs) * each))
        for up in range(runs + 1)
    )


@pytest.mark.parametrize(("each", "runs"), [(0.001, 1), (5, 1), (0.3, 3), (0.1, 100), (100, 2)])
def test_guarantees_compose_to_the_optimal_bound_and_never_below_it(each, runs):
    epsilon = composed_epsilon([Guarantee(2, each, 0)] * runs, 1e-6)
    assert exact_delta(epsilon, each, runs) <= 1e-6 < exact_delta(epsilon * 0.99, each, runs)
    assert epsilon <= each * runs + 1e-4


def test_a_guarantee_composes_with_training_and_its_delta_counts():
    training = Mechanism(2, 3, 0.1, 50)
    alone, pure, approximate = (
        composed_epsilon([training, *more], 1e-6) for more in ([], [Guarantee(2, 1, 0)], [Guarantee(2, 1, 5e-7)])
    )
    assert alone + 0.5 < pure < alone + 1.01
    assert approximate == pytest.approx(composed_epsilon([training, Guarantee(2, 1, 0)], 5e-7), abs=0.001)


def test_guarantees_leave_half_of_the_budget_s_delta_to_training(run, dataset, version, set_ceiling):
    set_ceiling(5)
    with pytest.raises(BudgetError, match="Give it a lower delta"):
        reserve_run(version, epsilon=1, delta=1e-6)
    assert reserve_run(version, epsilon=1, delta=5e-7)["composed_delta"] == 1e-6
    assert runs_on(dataset)[0].format_version == 3  # which older trainers refuse, as they could not count it
    assert 1.5 < run(f"{TRAIN} --epsilon 1 --once --json")["composed_epsilon"] < 2.1


def test_without_a_budget_a_large_delta_is_shown_and_stops_nobody(run, version):
    reserve_run(version, epsilon=1, delta=1e-5)
    assert run(f"{TRAIN} --epsilon 1 --json")["composed_delta"] == 2e-5
    assert "a budget with a higher delta" in run(f"{TRAIN} --epsilon 1 --total-epsilon 9")


def test_a_trainer_s_total_outlasts_a_ceiling_of_the_same_size(run, version, set_ceiling):
    set_ceiling(3)
    run(f"{TRAIN} --epsilon 1 --total-epsilon 3")
    set_ceiling(10)
    assert "past its total of 3" in run(f"{TRAIN} --epsilon 6")


def test_a_run_is_refused_if_its_b_has_risen_since_it_was_opened(dataset, version):
    opened = open_version(dataset, allow_withdrawn=True)
    add_entry(dataset, by="run", recounts=(Recount(1, 3),))
    with pytest.raises(TrainingError, match="has risen since it was opened"):
        reserve_run(opened, noise_multiplier=1, delta=1e-6)


@pytest.mark.parametrize(("delta", "true_b"), [(1e-3, 2), (1e-7, 10)])
def test_runs_whose_total_has_no_bound_are_still_listed(run, dataset, version, set_ceiling, delta, true_b):
    reserve_run(version, epsilon=4, delta=delta)
    set_ceiling(10)
    add_entry(dataset, by="run", recounts=(Recount(1, true_b),))
    assert "Together: no bound on epsilon at delta 1e-06, of a budget of 10." in (said := run("spent dataset"))
    assert "warning: The runs are past the budget" in said


def test_a_late_alias_is_charged_by_whole_users_unless_each_record_was_clipped(run, dataset, version):
    reserve_run(version, epsilon=0.5, delta=1e-8)
    reserve_run(version, noise_multiplier=4, delta=1e-6)
    evaluate_private(version, None, lambda model, record: 1, epsilon=1, delta=1e-6)
    add_entry(dataset, by="run", recounts=(Recount(1, 3),))
    guarantee, gaussian, score = run("spent dataset --json")["runs"]
    assert guarantee["true_epsilon"] == 1
    assert guarantee["true_delta"] == pytest.approx(1e-8 * (1 + math.exp(0.5)))
    assert gaussian["true_epsilon"] == epsilon_for(capacity=1, noise_multiplier=2, sample_rate=1, steps=1, delta=1e-6)
    assert score["true_capacity"] == 3
    with pytest.raises(TrainingError, match="is closed"):
        reserve_run(version, epsilon=1, delta=0)


@pytest.mark.parametrize(
    "arguments",
    [
        {"delta": 1e-6},
        {"epsilon": 1, "noise_multiplier": 1, "delta": 1e-6},
        {"noise_multiplier": 1, "delta": 0},
        {"noise_multiplier": 0, "delta": 1e-6},
        {"epsilon": math.nan, "delta": 0},
        {"epsilon": 1, "delta": -1e-9},
        {"epsilon": 1, "delta": 0, "name": ""},
        {"epsilon": 1, "delta": 0, "total_epsilon": "5"},
    ],
)
def test_a_bad_argument_spends_nothing(dataset, version, arguments):
    with pytest.raises(TrainingError, match=r"must be|Give either"):
        reserve_run(version, **arguments)
    assert runs_on(dataset) == []


def test_concurrent_runs_never_share_the_last_of_the_ceiling(dataset, version, set_ceiling):
    set_ceiling(3)
    with ThreadPoolExecutor(8) as pool:
        tries = [pool.submit(reserve_run, version, epsilon=1, delta=0, total_epsilon=50) for _ in range(8)]
    assert sum(isinstance(item.exception(), BudgetError) for item in tries) == 5
    assert [run.composed_epsilon for run in runs_on(dataset)] == [1, 2, 3]
