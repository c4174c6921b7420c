from collections import UserDict

import numpy as np
import pytest
import torch

from bounded_training import (
    AlreadyTrainedError,
    BudgetError,
    TrainingError,
    epsilon_for,
    make_private,
    open_version,
)
from bounded_training.core.dataset import Dataset
from bounded_training.core.storage import locate
from bounded_training.gradients.randomness import Randomness
from bounded_training.privacy import budget
from bounded_training.privacy.accounting import Mechanism
from bounded_training.privacy.requests import Request
from bounded_training.records.sampling import poisson_batches

pytestmark = pytest.mark.filterwarnings("ignore:Full backward hook is firing")
SETTINGS = {"epsilon": 2, "delta": 1e-6, "sample_rate": 0.3, "steps": 10}


def start(dataset, width=1, model=None, examples=None, **changes):
    version, model = open_version(dataset), model or torch.nn.Linear(width, 1, bias=False)
    examples = examples or [torch.full([width], float(number)) for number in range(version.records)]
    return make_private(version, model, torch.optim.SGD(model.parameters(), 1), examples, **SETTINGS | changes)


def step(private, batch, passes=1):
    private.optimizer.zero_grad()
    for _ in range(passes):
        private.model(batch).mean().backward()
    private.optimizer.step()


def test_the_noise_follows_the_checked_max_contribution_and_has_the_stated_size(dataset, publish):
    publish(max_contribution=3, records_missing_owner=2)
    private = start(dataset, width=20_000, max_grad_norm=0.5)
    statement, weights = private.statement, next(private.model.parameters())
    accounted = {key: statement[key] for key in ("capacity", "noise_multiplier", "sample_rate", "steps", "delta")}
    assert statement["capacity"] == 3
    assert 1.99 < epsilon_for(**accounted) == statement["epsilon"] <= 2
    assert "unknown owners of 2 records" in statement["not_protected"][-1]

    before = weights.detach().clone()
    step(private, next(private.batches) * 0)
    expected = statement["noise_multiplier"] * 0.5 / (0.3 * 100)
    assert (weights - before).std().item() == pytest.approx(expected, rel=0.04)


def test_one_record_moves_the_model_by_at_most_the_clipping_norm(dataset, publish):
    publish(1)
    private = start(dataset, examples=[torch.tensor([1e9])], sample_rate=1, max_grad_norm=0.5)
    step(private, next(private.batches))
    assert next(private.model.parameters()).summed_grad.item() == pytest.approx(0.5)


def test_batches_are_poisson_samples_at_exactly_the_rate_and_steps(dataset, publish):
    publish(1000)
    private = start(dataset, steps=401)
    batches = [batch[:, 0].int().tolist() for batch in private.batches]
    sizes, uses = np.array(list(map(len, batches))), np.bincount(np.concatenate(batches))
    assert (len(batches), list(private.batches)) == (401, [])
    assert all(len(set(batch)) == len(batch) for batch in batches)
    # Unseeded on purpose, so each margin is over six standard errors wide. 1 / len(loader) would give 250.
    assert sizes.mean() == pytest.approx(300, abs=5)
    assert sizes.std() == pytest.approx(14.5, abs=3.5)
    assert uses.std() == pytest.approx(9.2, abs=1.5)


def test_an_empty_batch_is_a_noisy_step_too(dataset, publish):
    publish(2)
    private = start(dataset, sample_rate=1e-9, steps=1)
    weights, batch = next(private.model.parameters()), next(private.batches)
    before = weights.item()
    step(private, batch)
    assert batch.shape == (0, 1)
    assert weights.item() != before
    assert np.isfinite(weights.item())


def test_steps_that_were_not_accounted_for_are_refused(dataset, publish):
    publish()
    private = start(dataset)
    step(private, batch := next(private.batches))
    with pytest.raises(TrainingError, match="fresh batch"):
        step(private, batch)
    with pytest.raises(TrainingError, match="fresh batch"):
        step(private, next(private.batches), passes=2)
    private.optimizer.noise_multiplier /= 2
    with pytest.raises(TrainingError, match="lowered"):
        step(private, next(private.batches))


@pytest.mark.parametrize(
    ("layer", "cause"),
    [
        (torch.nn.Flatten(0, 1), "not clipped per record"),
        (torch.nn.InstanceNorm1d(3, track_running_stats=True).eval(), "changed without noise"),
        (torch.nn.BatchNorm1d(3).requires_grad_(False).eval(), "mixes records"),
    ],
)
def test_a_model_that_learns_around_the_clipping_is_stopped_before_its_update(dataset, publish, layer, cause):
    publish()
    model = torch.nn.Sequential(layer, torch.nn.Linear(2, 1))
    private, before = start(dataset, model=model, examples=[torch.ones(3, 2)] * 100), model[1].weight.clone()
    private.model.train()
    with pytest.raises(TrainingError, match=cause):
        step(private, next(private.batches))
    assert torch.equal(model[1].weight, before)


def test_a_frozen_batch_norm_that_only_applies_its_statistics_is_fine(dataset, publish):
    publish()
    model = torch.nn.Sequential(torch.nn.BatchNorm1d(1).requires_grad_(False).eval(), torch.nn.Linear(1, 1))
    private, before = start(dataset, model=model), model[1].weight.clone()
    step(private, next(private.batches))
    assert not torch.equal(model[1].weight, before)


def test_an_empty_batch_holds_nothing_of_any_record():
    def collate(rows):
        return {"text": ["secret"], "tokens": UserDict(ids=torch.tensor(rows)), "array": np.array(rows)}

    ((size, batch),) = poisson_batches([7, 8], 1e-12, 1, collate)
    assert (size, batch["text"], len(batch["tokens"]["ids"]), len(batch["array"])) == (0, [], 0, 0)


def test_no_seed_decides_the_noise_or_the_batches(dataset, publish):
    publish(1000)
    noises, batches = set(), set()
    for _ in range(2):
        torch.manual_seed(0)
        np.random.seed(0)
        noises.add(Randomness().noised(torch.zeros(4), 1).numpy().tobytes())
        batches.add(next(start(dataset).batches).numpy().tobytes())
    assert len(noises) == len(batches) == 2


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"examples": [torch.zeros(1)] * 200}, "one example for each"),
        ({"model": torch.nn.BatchNorm1d(1)}, "Opacus cannot"),
        ({"model": torch.nn.Sequential(torch.nn.BatchNorm1d(1, affine=False), torch.nn.Linear(1, 1))}, "mixes"),
        ({"epsilon": 0}, "epsilon"),
        ({"total_epsilon": 1}, "past its total"),
    ],
)
def test_a_refused_run_spends_nothing(dataset, publish, change, cause):
    publish()
    with pytest.raises(TrainingError, match=cause):
        start(dataset, **change)
    assert not (dataset / "privacy").exists()


def test_runs_compose_across_versions_and_the_budget_stays_in_force(dataset, publish):
    publish()
    first = start(dataset, total_epsilon=3).statement
    with pytest.raises(AlreadyTrainedError):
        start(dataset, once=True)
    publish(day=2)
    second = start(dataset, once=True).statement
    twice = epsilon_for(capacity=1, noise_multiplier=first["noise_multiplier"], sample_rate=0.3, steps=20, delta=1e-6)
    assert (second["run"], second["composed_epsilon"]) == (2, pytest.approx(twice, abs=1e-3))
    for change in ({}, {"delta": 0.001}, {"delta": 0.001, "total_epsilon": 3}):
        with pytest.raises(BudgetError):
            start(dataset, **change)
    (dataset / "privacy/00000001.json").unlink()
    with pytest.raises(TrainingError, match="missing"):
        start(dataset, total_epsilon=100)


@pytest.mark.parametrize(("total", "once", "refusal"), [(2.5, False, BudgetError), (99, True, AlreadyTrainedError)])
def test_of_two_runs_that_race_for_what_is_left_one_is_refused(dataset, monkeypatch, total, once, refusal):
    create = Dataset.commit

    def reserve():
        return budget.reserve(Dataset(locate(dataset)), Request(1, Mechanism(1, 1, 0.01, 1000), 1e-6, total), once=once)

    def overtaken(place, document):
        monkeypatch.undo()
        reserve()
        return create(place, document)

    monkeypatch.setattr(Dataset, "commit", overtaken)
    with pytest.raises(refusal):
        reserve()
    assert len(Dataset(locate(dataset)).reservations()) == 1
