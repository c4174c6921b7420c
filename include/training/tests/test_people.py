"""A budget for each person, against an oracle that composes each of them alone, with dp-accounting and nothing else."""

import math
import random
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pyarrow as pa
import pytest
from conftest import add_entry
from dp_accounting.pld import common
from dp_accounting.pld import privacy_loss_distribution as library
from msgspec.structs import replace
from scipy import stats

from bounded_training import BudgetError, TrainingError, open_version, reserve_run
from bounded_training.core import composition
from bounded_training.core.dataset import Dataset
from bounded_training.core.documents import Ceiling, Member, Membership, ReaderManifest, StoredFile
from bounded_training.core.people import EXEMPT, People, store_counts
from bounded_training.core.registry import Registry
from bounded_training.core.storage import locate
from bounded_training.privacy import budget, watch
from bounded_training.privacy.accounting import Guarantee, Mechanism
from bounded_training.privacy.requests import Request

GRID = 1e-3
SOME_FILE = (StoredFile("_ledger/some/users.parquet", 1, 1, ""),)
# Like a classifier, a language model with a heavy tail, a score, and two mechanisms that their callers ran.
RUNS = [
    ("training", Mechanism(3, 4, 0.05, 200)),
    ("training", Mechanism(2, 0.9, 0.01, 300)),
    ("score", Mechanism(3, 12, 1, 1)),
    ("mechanism", Mechanism(2, 8, 1, 1)),
    ("mechanism", Guarantee(2, 0.5, 1e-9)),
]


@cache
def lose(kind, charge, records):
    users = math.ceil(records / charge.capacity)
    if isinstance(charge, Guarantee):
        delta = charge.delta * sum(math.exp(user * charge.epsilon) for user in range(users))
        return library.from_privacy_parameters(
            common.DifferentialPrivacyParameters(users * charge.epsilon, delta), GRID
        )
    records = users * charge.capacity if kind == "mechanism" else records
    if charge.sample_rate == 1 or records == 1:
        step = library.from_gaussian_mechanism(
            charge.noise_multiplier, records, sampling_prob=charge.sample_rate, value_discretization_interval=GRID
        )
    else:
        weights = stats.binom.pmf(range(records + 1), records, charge.sample_rate).tolist()
        step = library.from_mixture_gaussian_mechanism(
            charge.noise_multiplier, list(range(records + 1)), weights, value_discretization_interval=GRID
        )
    return step.self_compose(charge.steps)


def write_down(kind, charge):
    request = Request(1, charge, getattr(charge, "delta", 1e-6), kind=kind)
    return request.write_down(1, getattr(charge, "epsilon", math.inf))


def oracle(runs, counts, delta=1e-6):
    total = library.identity(GRID)
    for (kind, charge), records in zip(runs, counts, strict=True):
        total = total.compose(lose(kind, charge, records)) if records else total
    return total.get_epsilon_for_delta(delta)


@pytest.mark.parametrize("is_coarse", [False, True])
@pytest.mark.parametrize("delta", [1e-5, 1e-7])
def test_no_epsilon_is_below_the_oracle_s_or_a_percent_above(monkeypatch, is_coarse, delta):
    monkeypatch.setattr(composition, "POINTS_FOR_FEW", composition.POINTS if is_coarse else 2**15)
    chance = random.Random(0)
    runs = chance.choices(RUNS, k=12)
    counts = np.array(
        [[chance.choice([1, 2, 3]) * (chance.random() < busy) for _ in runs] for busy in np.linspace(0, 1, 40)]
    )
    charges = [(write_down(*run), column) for run, column in zip(runs, counts.T, strict=True)]
    people, true = People(np.arange(40), {}, charges), np.array([oracle(runs, row, delta) for row in counts.tolist()])
    ours = people.compose(delta)
    assert (true <= ours).all()
    assert (ours <= true * 1.01).all()
    assert true.max() <= people.find_highest(delta)[0] <= true.max() * 1.01
    limit = np.median(ours)
    assert (true <= (loose := people.compose(delta, tight_above=limit))).all()
    assert ((loose > limit) == (ours > limit)).all()


class Members:
    """Two members as the provider stores them. Its tests give real ones to the trainer."""

    def __init__(self, dataset, publish, ceiling):
        self.dataset, self.publish, self.registry = dataset, publish, dataset.with_name("registry")
        for name in ("mail", "chat"):
            place = Member(str(dataset.with_name(name)), None, "")
            add_entry(self.registry, by="run", member=name, place=place, ceiling=ceiling and Ceiling(ceiling, 1e-6))

    def open(self, name, counts, **changes):
        """Publish a version in which each person, known by a number, has so many records."""
        folder = self.dataset.with_name(name)
        if folder.exists():
            folder.rename(self.dataset)
        self.publish(max_contribution=max(set(counts.values()) - {EXEMPT}), **changes)
        self.dataset.rename(folder)
        add_entry(folder, by="withdraw", membership=self.find_position(name))
        key = name, Dataset(locate(folder)).read_all(ReaderManifest)[-1].counts_name
        table = pa.table({"person": pa.array(counts, pa.uint64()), "records": list(counts.values())})
        store_counts(Registry.at(Dataset(locate(self.registry))), key, 2, table)
        return open_version(folder)

    def find_position(self, name):
        last = Dataset(locate(self.registry)).log_entries([])[-1]
        return Membership(str(self.registry), name).having_applied(last)

    @property
    def runs(self):
        return Dataset(locate(self.registry)).reservations()


@pytest.fixture
def members(dataset, publish):
    return Members(dataset, publish, ceiling=4)


def test_a_run_is_refused_just_if_the_oracle_takes_somebody_in_it_past_the_ceiling(dataset, publish):
    members, chance, ceiling = Members(dataset, publish, 4.5), random.Random(3), 4.5
    runs, spent, outcomes = [], {person: [] for person in range(1, 13)}, Counter()
    for _ in range(20):
        kind, charge = run = chance.choice(RUNS)
        first, *others = chance.sample(sorted(spent), 4)
        counts = {first: charge.capacity} | {person: chance.randint(1, charge.capacity) for person in others}
        version = members.open(chance.choice(["mail", "chat"]), counts)
        true = {person: oracle([*runs, run], [*spent[person], counts.get(person, 0)]) for person in spent}
        try:
            reserved = budget.reserve(
                version._dataset, Request(version.number, charge, getattr(charge, "delta", 1e-6), kind=kind)
            )
        except BudgetError as error:
            reserved, counted = None, int(str(error).split()[4])
        if reserved is None:
            fewest, most = (sum(true[person] > limit for person in counts) for limit in (ceiling, ceiling / 1.01))
            assert max(1, fewest) <= counted <= most
            outcomes["refused"] += 1
            continue
        assert max(true.values()) <= reserved.composed_epsilon <= min(ceiling, max(true.values()) * 1.01)
        outcomes["after a refusal"] += bool(outcomes["refused"])
        runs.append(run)
        for person, earlier in spent.items():
            earlier.append(counts.get(person, 0))
    assert min(outcomes["refused"], outcomes["after a refusal"]) >= 2
    assert len(members.runs) == len(runs)


def test_racing_runs_on_two_members_never_share_the_last_of_a_budget(members):
    versions = [members.open("mail", {1: 1, 2: 1}), members.open("chat", {2: 1, 3: 1})]
    all_ready = threading.Barrier(8)

    def race(number):
        all_ready.wait()
        try:
            return bool(reserve_run(versions[number % 2], epsilon=1.3, delta=0))
        except BudgetError:
            return False

    with ThreadPoolExecutor(8) as pool:
        assert sum(pool.map(race, range(8))) == len(members.runs) == 3


def test_the_refusal_names_an_epsilon_that_fits_and_others_can_spend_all(members, run):
    train = "--output models --steps 2 --sample-rate 1 --json --epsilon"
    members.open("mail", {1: 2, 2: 1})
    members.open("chat", {1: 1, 3: 2})
    statement = run(f"train mail {train} 3.9")
    assert "depended on a result of any member" in statement["composition"]
    refusal = run(f"train chat {train} 3.9")
    assert "would take 1 of the 2 people in version 1" in refusal
    fits = float(refusal.partition("that fits is ")[2].partition(". ")[0])
    assert 3.98 < run(f"train chat {train} {fits}")["composed_epsilon"] <= 4
    members.open("chat", {4: 2})
    assert run(f"train chat {train} 4")["epsilon"] > 3.99
    assert [item["run"] for item in run("spent chat --json")["runs"]] == [2, 3]
    assert "The highest of any person in" in run("spent registry")


def test_the_delta_of_a_mechanism_is_taken_only_from_its_own_people(members):
    reserve_run(mail := members.open("mail", {1: 1}), epsilon=1, delta=4e-7)
    with pytest.raises(BudgetError, match="half of the budget's delta"):
        reserve_run(mail, epsilon=1, delta=4e-7)
    assert reserve_run(members.open("chat", {2: 1}), epsilon=1, delta=4e-7)["composed_epsilon"] == 1


def test_the_highest_epsilon_leaves_nobody_out_in_silence(dataset, publish):
    members = Members(dataset, publish, ceiling=None)
    reserve_run(members.open("mail", {1: 1}), epsilon=8, delta=1e-5)
    statement = reserve_run(chat := members.open("chat", {2: 1}), noise_multiplier=5, delta=1e-6)
    assert (statement["composed_epsilon"], statement["composed_delta"]) == (8, 2e-5)
    statement = reserve_run(chat, noise_multiplier=5, delta=1e-6, total_epsilon=3)
    assert statement["not_covered"] == ["People whose epsilon has no bound at this delta: 1."]


def test_exempt_people_are_counted_apart_and_their_other_runs_keep_the_ceiling(members, run):
    reserve_run(members.open("mail", {1: EXEMPT, 2: 1}), epsilon=1, delta=0)
    reserve_run(chat := members.open("chat", {1: 1}), epsilon=3, delta=0)
    spent = run("spent registry --json")
    assert (spent["composed_epsilon"], spent["people"], spent["people_exempt"]) == (1, 1, 1)
    with pytest.raises(BudgetError):
        reserve_run(chat, epsilon=3, delta=0)


def test_a_version_that_was_made_within_budget_gets_the_noise_of_its_forecast(members):
    assert members.open("mail", {1: 2}, budget_capacity=4).max_contribution == 4


def test_an_unreadable_registry_stops_a_trainer_and_keeps_its_paid_run(members, run, monkeypatch, tmp_path):
    version, away = members.open("mail", {1: 1}), tmp_path / "away"
    line = "train mail --output models --steps 4 --sample-rate 1 --epsilon 1"
    with monkeypatch.context() as patch:
        before_step = watch.VersionWatch.before_step
        patch.setattr(
            watch.VersionWatch,
            "before_step",
            lambda self, step: (step == 2 and members.registry.rename(away), before_step(self, step)),
        )
        assert "cannot be read. Nothing is there" in run(line)
    assert "cannot be read" in run(line)
    with pytest.raises(TrainingError, match="cannot be read"):
        reserve_run(version, epsilon=1, delta=0)
    away.rename(members.registry)
    assert run(f"{line} --json")["run"] == len(members.runs) == 1


def test_a_run_takes_no_step_while_its_member_lags_and_goes_on_afterwards(members, monkeypatch):
    version, pauses = members.open("mail", {1: 1}), []
    add_entry(members.registry, by="withdraw", users=SOME_FILE)
    with pytest.raises(TrainingError, match="until it has applied"):
        open_version(version.dataset)

    def catch_up(seconds):
        pauses.append(seconds)
        add_entry(version.dataset, by="withdraw", membership=members.find_position("mail"))

    monkeypatch.setattr(watch.time, "sleep", catch_up)
    watch.stop_if_closed(version, None)
    assert pauses == [1]


def test_a_run_from_before_joining_resumes_under_its_old_number(members, dataset, publish):
    """Its steps are claimed under that number, and under another it would take them all again."""
    reserve_run(members.open("chat", {2: 1}), epsilon=1, delta=0)
    publish()
    request = Request(1, Mechanism(1, 5, 1, 1), 1e-6)
    earlier = budget.reserve(Dataset(locate(dataset)), request, token="mine")
    version = members.open("mail", {1: 1})
    with pytest.raises(TrainingError, match="what it spent before it joined"):
        reserve_run(version, epsilon=1, delta=0)
    counts = version._stored.counts_name
    Dataset(locate(members.registry)).commit(
        replace(earlier, run=2, member="mail", counts=counts, run_before_joining=1)
    )
    assert budget.reserve(version._dataset, request, token="mine").run == 1
    assert len(members.runs) == 2
