"""The private step by its definition, on seeded models, losses, types and optimisers, and on both paths."""

import logging
import random
import re
import warnings

import numpy as np
import pyarrow as pa
import pytest
import torch
from randomgen import AESCounter
from torch import nn
from torch.nn import functional

from bounded_training import open_version, train_private
from bounded_training.gradients import batched, randomness, sums
from bounded_training.gradients.clipping import Dense, add_clipped

LIMIT, RECORDS, WORDS = 0.5, 7, 11


class Tied(nn.Module):
    def __init__(self):
        super().__init__()
        self.words, self.places, self.norm = nn.Embedding(WORDS, 4, padding_idx=0), nn.Embedding(9, 4), nn.LayerNorm(4)

    def forward(self, words):
        hidden = self.norm(self.words(words) + self.places(torch.arange(words.shape[1])))
        return functional.linear(hidden.mean(1), self.words.weight)


class Reused(nn.Module):
    def __init__(self):
        super().__init__()
        self.words, self.layer, self.unused = nn.Embedding(WORDS, 4, sparse=True), nn.Linear(4, 4), nn.Linear(1, 1)

    def forward(self, words):
        return self.layer(self.layer(self.words(words)).tanh().sum(1))


class Convolved(nn.Module):
    def __init__(self):
        super().__init__()
        self.words, self.layer, self.scale = nn.Embedding(WORDS, 3), nn.Conv1d(3, 4, 2), nn.Parameter(torch.ones(()))

    def forward(self, words):
        return self.layer(self.words(words).mT).amax(2) * self.scale


class Attending(nn.Module):
    def __init__(self):
        super().__init__()
        self.words, self.layer = nn.Embedding(WORDS, 4), nn.TransformerEncoderLayer(4, 2, 8, 0, batch_first=True)

    def forward(self, words):
        return self.layer(self.words(words))[:, 0]


def bagged():
    return nn.Sequential(nn.EmbeddingBag(WORDS, 5), nn.Linear(5, 6), nn.ReLU(inplace=True), nn.Linear(6, 4))


MODELS = [Tied, Reused, Convolved, Attending, bagged]
LOSSES = [
    lambda logits, label: functional.cross_entropy(logits, label[None]),
    lambda logits, label: (logits[0, :3] - label).square().mean(),
    lambda logits, label: ((logits - logits.mean(0)).square().sum() + logits.sum()) * (label + 1),  # it tries to couple
]
OPTIMISERS = [torch.optim.SGD, torch.optim.Adam, torch.optim.AdamW, torch.optim.RMSprop, torch.optim.Adafactor]


def make_records(seed):
    chance = random.Random(seed)
    return [
        {
            "words": chance.choices(range(WORDS), k=chance.choice([3, 5])),
            "label": chance.randrange(3),
            "weight": 10.0 ** chance.randint(-3, 8),
        }
        for _ in range(RECORDS)
    ]


def prepare(row):
    return {"words": torch.tensor(row["words"][:9]), "label": torch.tensor(row["label"]), "weight": row["weight"]}


@pytest.fixture
def clipped_sum(dataset, publish, monkeypatch):
    """The sum to which one step over all records adds its noise, with the same key each time."""
    monkeypatch.setattr(randomness, "AESCounter", lambda key: AESCounter(key=1))
    monkeypatch.setattr(randomness.Randomness, "poisson_sample", lambda self, count, rate: list(range(count)))

    def find(records, model, loss, optimiser=torch.optim.SGD, **more):
        totals = []
        monkeypatch.setattr(randomness.Randomness, "noised", lambda self, total, _: totals.append(total) or total * 0)
        publish(pa.Table.from_pylist(records))
        optimizer = optimiser(model.parameters(), 0.1)
        settings = {"epsilon": 1, "delta": 1e-6, "sample_rate": 1, "steps": 1, "max_grad_norm": LIMIT}
        train_private(open_version(dataset), model, optimizer, loss, **settings, **more)
        return torch.cat([total.double().flatten() for total in totals])

    return find


@pytest.mark.parametrize("seed", range(30))
def test_blanking_a_record_moves_the_sum_by_at_most_the_limit_and_both_paths_agree(clipped_sum, seed, monkeypatch):
    chance, records, pieces = random.Random(seed), make_records(seed), []
    kind, of_logits = [torch.float32, torch.float64, torch.bfloat16][seed % 3], chance.choice(LOSSES)
    monkeypatch.setattr(
        sums, "find_gradients", lambda *given: pieces.append(batched.find_gradients(*given)) or pieces[-1]
    )

    def find(records, **more):
        torch.manual_seed(seed)
        model = MODELS[seed % len(MODELS)]().to(kind)

        def loss(model, record):
            return of_logits(model(record["words"][None]).float(), record["label"]) * record["weight"]

        return clipped_sum(records, model, loss, chance.choice(OPTIMISERS), prepare=prepare, **more)

    in_pieces, one_by_one = find(records), find(records, piece_size=1)
    assert bool(pieces) == (kind != torch.bfloat16)
    assert in_pieces.norm() > LIMIT / 10
    assert (in_pieces - one_by_one).norm() < 1e-4
    heaviest = max(range(RECORDS), key=lambda number: records[number]["weight"])
    for blank in ({"weight": 0.0}, {"weight": float("nan")}, {"words": [WORDS] * 3}, {"words": None}):
        blanked = [record | blank if number == heaviest else record for number, record in enumerate(records)]
        assert LIMIT * 0.9 < (in_pieces - find(blanked)).norm() <= LIMIT + 1e-5
    assert (one_by_one - find(blanked, piece_size=1)).norm() <= LIMIT + 1e-6


def test_no_record_changes_the_random_draws_of_another_or_of_what_runs_afterwards(clipped_sum):
    def draws_with(first_length):
        draws = []

        def loss(model, row):
            count = len(row["words"])
            draws.append(
                [torch.rand(count)[0].item(), np.random.rand(count)[0], random.choices(range(999), k=count)[0]]
            )
            return model.weight.sum()

        torch.manual_seed(0), np.random.seed(0), random.seed(0)
        clipped_sum([{"words": [1] * length} for length in (first_length, 2, 3)], nn.Linear(1, 1), loss)
        return draws[-2:], [torch.rand(1).item(), np.random.rand(), random.random()]

    (of_others, afterwards), neighbour = draws_with(1), draws_with(9)
    assert (of_others, afterwards) == neighbour
    assert all(one != other for one, other in zip(*of_others, strict=True))


def test_in_a_piece_each_record_has_its_own_dropout_which_no_other_changes(clipped_sum):
    def masks_with(first_weight):
        def loss(model, record):
            return (functional.dropout(model[0][record["number"]]) * record["weight"]).sum()

        records = [{"number": number, "weight": 0.01 if number else first_weight} for number in range(3)]
        model = nn.ParameterList([torch.ones(3, 40)])
        total = clipped_sum(
            records, model, loss, prepare=lambda row: {"number": torch.tensor([row["number"]]), "weight": row["weight"]}
        )
        return (total.view(3, 40)[1:] != 0).tolist()

    assert masks_with(1.0) == masks_with(0.0)
    assert masks_with(1.0)[0] != masks_with(1.0)[1]


def reversed_by_a_hook(model, record):
    if (hidden := model(record["x"])).requires_grad:
        hidden.register_hook(torch.neg)
    return hidden.sum()


@pytest.mark.parametrize(
    ("loss", "cause"),
    [
        (lambda model, record: model.weight.sum() * record["x"].item(), "item"),
        (lambda model, record: model(record["x"] + float(np.random.rand())).sum(), "draws from NumPy"),
        (lambda model, record: model(record["x"] + random.random()).sum(), "draws from NumPy"),
        (lambda model, record: functional.linear(record["x"].half(), model.weight.half()).sum(), "half precision"),
        (reversed_by_a_hook, "another gradient"),
    ],
)
def test_a_loss_that_is_not_fit_for_pieces_falls_back_and_says_so(clipped_sum, caplog, loss, cause):
    more = {"prepare": lambda row: {"x": torch.tensor([[row["x"], 0]])[:, 0]}, "example": {"x": 1.0}}
    total = clipped_sum([{"x": 1.0}] * 4, nn.Linear(1, 1, bias=False), loss, **more)
    assert abs(total.item()) == pytest.approx(4 * LIMIT)
    assert re.search(f"taken one by one.*{cause}", caplog.text)


def test_an_index_outside_a_derived_table_reaches_no_other_record(clipped_sum):
    def find(first):
        def loss(model, words):
            return functional.embedding(words, model[0] * 2).sum() * (words[0].abs() + 1)

        records = [{"words": words} for words in ([1, 2], first, [3, 4])]
        return clipped_sum(
            records, nn.ParameterList([torch.ones(5, 2)]), loss, prepare=lambda row: torch.tensor(row["words"][:2])
        )

    assert torch.allclose(find([-1, 9]), find(None))


def test_no_warning_or_log_line_about_a_record_gets_out(clipped_sum, caplog, recwarn):
    def noisy(value):
        if value == -5:
            warnings.warn("a secret", stacklevel=1)
            logging.getLogger("library").error("a secret")
        return torch.tensor([value])

    clipped_sum([{"x": -5.0}], nn.Linear(1, 1), lambda model, row: model(noisy(row["x"])).sum())
    clipped_sum([{"x": -5.0}], nn.Linear(1, 1), lambda model, x: model(x).sum(), prepare=lambda row: noisy(row["x"]))
    assert "a secret" not in caplog.text + str([item.message for item in recwarn])


def test_memory_does_not_grow_with_the_sample(clipped_sum, monkeypatch):
    counts = []
    monkeypatch.setattr("bounded_training.gradients.pieces.BYTES_OF_A_PIECE", 40_000)
    monkeypatch.setattr(
        sums, "find_gradients", lambda *given: counts.append(given[2]) or batched.find_gradients(*given)
    )
    records = [{"x": 1.0}] * 300
    clipped_sum(
        records, nn.Linear(1, 100), lambda model, x: model(x).sum(), prepare=lambda row: torch.tensor([row["x"]])
    )
    assert sum(counts) == 300
    assert 2 < max(counts) <= 40_000 / 400


def test_a_very_long_gradient_is_not_clipped_too_little():
    total = torch.zeros(60_000_000)
    add_clipped([total], [Dense(torch.full([1], 0.001).expand(1, len(total)))], 1)
    assert 0.9999 < total[0].item() * len(total) ** 0.5 <= 1
