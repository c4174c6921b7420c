"""What people really write around `make_private`."""

import pickle
from dataclasses import dataclass

import pyarrow as pa
import pytest
import torch
import transformers
from conftest import texts
from test_private import SETTINGS, start, step
from test_private_step import Tied

from bounded_training import AlreadyTrainedError, TrainingError, make_private, open_version
from bounded_training.core.dataset import Dataset
from bounded_training.core.storage import Location, locate

pytestmark = pytest.mark.filterwarnings("ignore:Full backward hook is firing")


def test_no_other_optimiser_and_no_update_by_hand_learns_anything(dataset, publish):
    publish()
    private = start(dataset, model=(model := torch.nn.Linear(1, 1)), steps=1)
    private.model(next(private.batches)).mean().backward()
    for other in (private.optimizer.original_optimizer, second := torch.optim.SGD(model.parameters(), 1)):
        with pytest.raises(TrainingError, match="would add no noise"):
            other.step()
    assert not model.weight.grad.any()
    torch.optim.SGD(torch.nn.Linear(1, 1).parameters(), 1).step()
    private.optimizer.step()
    assert list(private.batches) == []
    second.step()
    pickle.dumps(private.model.to_standard_module())


def test_drawing_all_batches_ahead_does_not_end_the_guard(dataset, publish):
    publish()
    private = start(dataset)
    private.model(list(private.batches)[0]).mean().backward()  # noqa: RUF015
    with pytest.raises(TrainingError, match="would add no noise"):
        private.optimizer.original_optimizer.step()


@pytest.mark.parametrize("skips", [False, True])
def test_one_batch_may_come_in_pieces_but_not_several_in_one_step(dataset, publish, skips):
    publish()
    private = start(dataset, examples=[torch.ones(1)] * 100, sample_rate=1)
    weight, optimizer = next(private.model.parameters()), private.optimizer
    for number, piece in enumerate(next(private.batches).split(40)):
        private.model(piece).mean().backward()
        if skips and number < 2:
            optimizer.signal_skip_step()
            optimizer.step()
            optimizer.zero_grad()
    optimizer.step()
    assert (weight.summed_grad.item(), weight.grad.item()) == (pytest.approx(100, 1e-3), pytest.approx(1, abs=0.5))

    optimizer.zero_grad()
    private.model(next(private.batches)).mean().backward()
    if skips:
        optimizer.signal_skip_step()
        optimizer.step()
        optimizer.zero_grad()
    with pytest.raises(TrainingError, match="exactly one fresh batch"):
        next(private.batches)


@pytest.mark.parametrize("value", [float("nan"), float("inf")])
def test_a_gradient_that_is_not_finite_counts_as_zero_and_a_user_s_hook_runs_too(dataset, publish, value):
    publish(2)
    private, calls = start(dataset, examples=[torch.tensor([value]), torch.tensor([0.25])], sample_rate=1), []
    private.optimizer.attach_step_hook(calls.append)
    step(private, batch := next(private.batches))
    weight = next(private.model.parameters())
    assert (weight.summed_grad.item(), bool(weight.isfinite()), len(calls)) == (0.25, True, 1)
    with pytest.raises(TrainingError, match="fresh batch"):
        step(private, batch)


def test_what_would_fail_or_leak_later_is_refused_before_anything_is_spent(dataset, publish):
    publish(pa.table({"text": ["a", None]}))
    embedding = torch.nn.Embedding(2, 1, max_norm=1).requires_grad_(False)
    with pytest.raises(TrainingError, match="max_norm"):
        start(dataset, model=torch.nn.Sequential(embedding, torch.nn.Linear(1, 1)))
    with pytest.raises(TrainingError, match="perhaps for a null value"):
        start(dataset, examples=open_version(dataset).to_torch(lambda row: torch.tensor([len(row["text"])])))
    assert not (dataset / "privacy").exists()


@pytest.mark.parametrize("rate", [1, 1e-9])
def test_a_transformer_with_default_positions_and_an_empty_batch(dataset, publish, rate):
    publish(3)
    config = transformers.GPT2Config(
        vocab_size=9, n_positions=4, n_embd=4, n_layer=1, n_head=1, bos_token_id=0, eos_token_id=0
    )
    model, examples = transformers.GPT2Model(config), [torch.tensor([1, 2, 3])] * 3
    optimizer = torch.optim.SGD(model.parameters(), 1)
    private = make_private(open_version(dataset), model, optimizer, examples, **SETTINGS | {"sample_rate": rate})
    private.model(next(private.batches)).last_hidden_state[..., 0].mean().backward()
    private.optimizer.step()
    assert bool(model.wpe.weight.summed_grad.any()) == (rate == 1)


def test_a_large_delta_is_warned_of_also_in_the_statement(dataset, publish, caplog):
    publish(users=100)
    assert start(dataset).statement["warnings"] == []
    assert start(dataset, delta=0.1).statement["warnings"] == caplog.messages != []


def test_a_write_that_was_sent_twice_is_recognised_and_the_same_records_are_not_trained_on_again(
    dataset, publish, monkeypatch
):
    publish(texts(5))
    write = Location.write
    monkeypatch.setattr(Location, "write", lambda *given, **named: [write(*given, **named), write(*given, **named)])
    assert start(dataset, once=True).statement["run"] == len(Dataset(locate(dataset)).reservations()) == 1
    publish(texts(5), day=2, graph_hash="1")
    with pytest.raises(AlreadyTrainedError, match="same records as version 1"):
        start(dataset, once=True)


@pytest.mark.parametrize("clears", ["before", "after"])
def test_an_empty_batch_that_the_loop_skips_still_gets_its_noise(dataset, publish, clears):
    publish(2)
    private = start(dataset, width=5000, sample_rate=0.2, steps=60)
    weight, sizes, moves = next(private.model.parameters()), [], []
    private.optimizer.attach_step_hook(lambda _: moves.append(weight.grad.std().item()))
    for batch in private.batches:
        sizes.append(len(batch))
        if not len(batch):
            continue
        if clears == "before":
            private.optimizer.zero_grad()
        private.model(batch * 0).mean().backward()
        private.optimizer.step()
        if clears == "after":
            private.optimizer.zero_grad()
    assert 0 < sizes.count(0) < 60
    assert moves == pytest.approx([private.statement["noise_multiplier"] / 0.4] * 60, rel=0.1)


@pytest.mark.parametrize("kind", [torch.bfloat16, torch.float16])
def test_half_precision_is_clipped_and_summed_in_full(dataset, publish, kind):
    publish(3001)
    model = torch.nn.Linear(1, 1, bias=False).to(kind)
    private = start(
        dataset, model=model, examples=[torch.full([1], 3, dtype=kind)] * 3001, sample_rate=1, loss_reduction="sum"
    )
    private.model(next(private.batches)).sum().backward()
    private.optimizer.step()
    assert model.weight.summed_grad.item() == pytest.approx(3001, abs=0.1)


def test_a_withdrawal_stops_the_loop(dataset, publish):
    publish()
    private = start(dataset)
    step(private, next(private.batches))
    publish(withdrawn_since_version=1)
    with pytest.raises(TrainingError, match=r"is closed.* stays spent"):
        next(private.batches)


@pytest.mark.parametrize("mode", ["sum", "mean", "max"])
@pytest.mark.parametrize("has_offsets", [False, True])
def test_a_bag_s_gradients_are_right(dataset, publish, mode, has_offsets):
    publish(3)
    words, bag = torch.tensor([[1, 1, 2], [0, 2, 2], [3, 3, 3]]), torch.nn.EmbeddingBag(4, 2, mode=mode)
    expected = [torch.autograd.grad(bag(row[None]).square().sum(), bag.weight)[0] for row in words]
    private = start(dataset, model=bag, examples=list(words), sample_rate=1, loss_reduction="sum")
    batch = next(private.batches)
    pooled = private.model(batch.flatten(), offsets=torch.tensor([0, 3, 6])) if has_offsets else private.model(batch)
    pooled.square().sum().backward()
    for row, found in zip(batch.tolist(), bag.weight.grad_sample, strict=True):
        assert torch.allclose(found, expected[words.tolist().index(row)])
    private.optimizer.step()


def test_weights_that_are_tied_around_their_layer_are_refused_before_anything_is_spent(dataset, publish):
    publish()
    with pytest.raises(TrainingError, match=r"uses words\.weight outside its own layer"):
        start(dataset, model=Tied(), examples=[(torch.tensor([1, 2]), 0)] * 100)
    assert not (dataset / "privacy").exists()


@dataclass
class Batch:
    features: torch.Tensor


class OnBatches(torch.nn.Sequential):
    def forward(self, batch):
        return super().forward(batch.features)


def test_a_dataclass_may_be_the_batch_also_an_empty_one(dataset, publish):
    publish(2)
    model = OnBatches(torch.nn.Linear(1, 1))
    private, sizes = start(dataset, model=model, steps=40, collate_fn=lambda rows: Batch(torch.stack(rows))), set()
    for batch in private.batches:
        sizes.add(len(batch.features))
        step(private, batch)
    assert sizes >= {0, 1}


def test_a_layer_that_is_unfrozen_later_is_refused_with_that_cause(dataset, publish):
    publish()
    model = torch.nn.Sequential(torch.nn.Linear(1, 1).requires_grad_(False), torch.nn.Linear(1, 1))
    private = start(dataset, model=model)
    model.requires_grad_(True)
    with pytest.raises(TrainingError, match=r"0\.weight was frozen when make_private was called"):
        step(private, next(private.batches))
