"""A private score by its definition: a sum that one user moves by at most b bounds, with the noise that is stated."""

import collections
import itertools
import json
import logging
import math
import random
import warnings
from unittest import mock

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch
from conftest import add_entry, runs_on, texts, with_ids
from scipy import stats

from bounded_training import AccuracyByClass, Auc, TrainingError, evaluate_private, open_version
from bounded_training.gradients.one_by_one import passing_over_failure
from bounded_training.gradients.randomness import Randomness
from bounded_training.scores.metrics import Mean

PRIVACY = {"epsilon": 1, "delta": 1e-6}
MARKER = "marker-secret"


@pytest.fixture
def noise():
    """Switch the noise off. The mock keeps the sum and the deviation that it was given."""
    with mock.patch.object(Randomness, "noised", side_effect=lambda total, deviation: total) as noised:
        yield noised


def value(model, record):
    return record["value"]


def gaussian_delta(epsilon, shift):
    """The closed form of Balle and Wang (2018), for a shift in standard deviations."""
    return stats.norm.cdf(shift / 2 - epsilon / shift) - math.exp(epsilon) * stats.norm.cdf(
        -shift / 2 - epsilon / shift
    )


@pytest.mark.parametrize(
    ("metric", "bounds", "sensitivity"),
    [
        (value, None, 1),
        (value, (-5, 2), 5),
        (value, (10, 11), 11),
        (lambda model, record: [record["value"]] * 4, None, 2),
        (Auc(lambda model, record: (True, 0.5)), None, 1),
        (AccuracyByClass(lambda model, record: (0, 1), [0, 1]), None, 1),
    ],
)
def test_the_noise_is_that_of_b_records_at_their_bound(dataset, publish, noise, metric, bounds, sensitivity):
    publish(pa.table({"value": [0.5] * 10}), max_contribution=3)
    score = evaluate_private(open_version(dataset), None, metric, bounds=bounds, **PRIVACY)
    shift = math.hypot(*(3 * sensitivity / call.args[1] for call in noise.call_args_list))
    assert 0.95e-6 < gaussian_delta(1, shift) <= 1e-6
    assert score["epsilon"] == pytest.approx(1, abs=0.002)
    assert len(runs_on(dataset)) == 1


ODD = [
    0,
    1,
    2,
    -1,
    0.5,
    1e308,
    10**400,
    math.nan,
    -math.inf,
    None,
    True,
    "1",
    "x",
    [],
    [1],
    torch.ones(2),
    np.ones((2, 2)),
]


@pytest.mark.parametrize("first", ODD, ids=lambda first: type(first).__name__)
def test_whatever_a_metric_returns_one_record_stays_within_the_bound(first):
    def metric(model, record):
        return record["result"]

    cases = [(Mean(metric, (-1, 3)), 0), (Mean(metric, (1, 2)), [0, 0]), (Auc(metric), (1, 0.5))]
    for measure, made_up in [*cases, (AccuracyByClass(metric, [0, 1]), (0, 0))]:
        measure.try_on(None, {"result": made_up})
        for result in [first, *((first, second) for second in ODD)]:
            total = np.zeros(measure.size)
            with passing_over_failure():
                total += measure.vector_of(None, {"result": result})
            assert np.linalg.norm(total) <= measure.bound * (1 + 1e-12)


def test_the_stated_error_is_the_real_one_and_no_seed_decides_the_noise(dataset, publish):
    publish(pa.table({"value": [0.25] * 20}), max_contribution=2)
    torch.manual_seed(0), np.random.seed(0), random.seed(0)
    scores = [
        evaluate_private(open_version(dataset), None, lambda model, row: [row["value"]] * 4000, **PRIVACY)
        for _ in range(2)
    ]
    errors = [(np.array(score["mean"]) - 0.25) / score["noise_std"] for score in scores]
    assert stats.kstest(errors[0], "norm").pvalue > 1e-6
    assert errors[0].std() == pytest.approx(1, abs=0.06)
    assert abs(np.corrcoef(errors)[0, 1]) < 0.1


def test_a_record_that_fails_counts_as_zero_in_silence(dataset, publish, noise, caplog, capfd):
    outcomes = {"nan": math.nan, "inf": math.inf, "none": None, "two": [1, 1], "high": 7, "low": -7, "fine": 0.25}

    def metric(model, record):
        if record["text"] == MARKER:
            logging.getLogger("theirs").error(MARKER)
            warnings.warn(MARKER, stacklevel=1)
            raise KeyError(MARKER)
        return outcomes.get(record["text"], 0.5)

    scores = []
    for column in ([*outcomes, MARKER], ["fine"] * 8):
        publish(pa.table({"text": column}))
        scores.append(evaluate_private(open_version(dataset), None, metric, **PRIVACY))
    assert scores[0]["mean"] == 1.25 / 8
    differing = {key for key in scores[0] if scores[0][key] != scores[1][key]}
    assert differing == {"mean", "run", "version", "reserved_at", "composed_epsilon"}
    assert caplog.text + "".join(capfd.readouterr()) == ""


HABITS = {
    "attribute": lambda model: setattr(model, "last", 1),
    "list": lambda model: model.seen.append(1),
    "deque": lambda model: model.queue.append(1),
    "array": lambda model: model.array.fill(1),
    "parameter": lambda model: model.weight.data.add_(1),
    "buffer": lambda model: setattr(model, "count", model.count + 1),
    "cache made on first use": lambda model: model.cache.add_(1),
    "large tensor": lambda model: model.large.add_(1),
    "large tensor replaced": lambda model: setattr(model.large, "data", torch.ones(99_999)),
}


class Remembering(torch.nn.Module):
    """Keeps a marked record in the place that `habit` names, and gives it away with every later one."""

    def __init__(self, habit):
        super().__init__()
        self.habit, self.last, self.seen, self.queue, self.array = habit, 0, [], collections.deque(), np.zeros(1)
        self.weight, self.large = (torch.nn.Parameter(torch.zeros(size)) for size in (1, 99_999))
        self.register_buffer("count", torch.zeros(1), persistent=False)
        self.drop = torch.nn.Dropout(0.9)

    def forward(self, is_marked):
        cache = vars(self).setdefault("cache", torch.zeros(1))
        known = self.last + len(self.seen) + len(self.queue) + float(self.array[0])
        known += self.weight + self.count + cache + self.large[0]
        if is_marked:
            HABITS[self.habit](self)
        return self.drop(known + 0.5)


@pytest.mark.parametrize("habit", HABITS)
def test_no_record_reaches_the_model_or_the_next_record(dataset, publish, noise, habit):
    publish(pa.table({"text": [MARKER, "a", "b", "c"]}))
    model = Remembering(habit)
    score = evaluate_private(open_version(dataset), model, lambda model, row: model(row["text"] == MARKER), **PRIVACY)
    assert score["mean"] == 0.5
    assert model.training
    assert model.eval()(False).item() == 0.5


def test_no_value_and_no_words_in_a_record_cause_an_error(dataset, publish, noise):
    publish(pa.table({"text": ["out of memory", "fine"], "day": pa.array([2**30, 0], pa.date32())}))

    def metric(model, record):
        if "memory" in (record["text"] or ""):
            raise RuntimeError(f"cannot parse {record['text']}")
        return 1

    assert evaluate_private(open_version(dataset), None, metric, **PRIVACY)["mean"] == 0.5


def test_a_record_s_random_draws_do_not_depend_on_the_records_before_it(dataset, publish):
    publish(pa.table({"value": [3, 1]}))
    draws, last_draws, state = [], set(), random.getstate()

    def metric(model, record):
        draws.extend(random.random() for _ in range(record["value"] or 0))
        return 0

    for _ in range(2):
        evaluate_private(open_version(dataset), None, metric, **PRIVACY)
        last_draws.add(draws[-1])
    assert len(last_draws) == 2  # from one shared state, both would be its fourth number
    assert random.getstate() == state


def counting(counter=itertools.count()):  # noqa: B008
    return lambda model, record: next(counter) / 100


NORM, WORDS = torch.nn.BatchNorm1d(1), torch.nn.Embedding(9, 9, max_norm=0.1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"metric": lambda model, record: record["title"]},
            r"made-up record \(KeyError.* read are: text \(str\), label",
        ),
        ({"metric": lambda model, record: math.nan}, "a finite number"),
        ({"metric": lambda model, record: [0, 1][len(record["text"]) // 999]}, "'text' is long"),
        ({"metric": counting()}, "keeps state"),
        ({"model": NORM, "metric": lambda model, record: NORM(torch.ones(2, 1)).sum()}, "a layer .BatchNorm1d"),
        ({"model": lambda: WORDS(torch.tensor(1)), "metric": lambda model, record: model()}, "a layer .Embedding"),
        ({"model": (number for number in ())}, "cannot be copied"),
        ({"metric": "accuracy"}, "must be a function"),
        ({"metric": Auc(lambda model, record: (1, 3.2))}, "a probability from 0 to 1"),
        ({"metric": Auc(lambda model, record: 0.5)}, "must return a pair"),
        ({"metric": AccuracyByClass(lambda model, record: ("a", 0), ["a", "b"])}, "none of labels"),
        ({"metric": Auc(lambda model, record: (1, 1)), "bounds": (0, 1)}, "not for Auc"),
        ({"bounds": (1, 0)}, "lower number first"),
        ({"bounds": (0, math.inf)}, "bounds must be a number"),
        ({"bounds": 1}, "two numbers"),
        ({"epsilon": 0}, "epsilon must be"),
        ({"delta": 0}, "delta must be"),
        ({"total_epsilon": 0.5}, "past its total"),
        ({"name": "two\nlines"}, "name must be"),
        ({"columns": ["title"]}, "no column 'title'"),
        ({"part": ()}, "one of the two parts"),
    ],
)
def test_a_mistake_is_refused_before_a_record_is_seen_or_anything_is_spent(dataset, publish, changes, message):
    publish(pa.table({"text": [MARKER], "label": [1]}))
    arguments = {"part": open_version(dataset), "model": None, "metric": lambda model, record: 1, **PRIVACY}
    with (
        mock.patch("bounded_training.scores.evaluation._add_up") as add_up,
        pytest.raises(TrainingError, match=message),
    ):
        evaluate_private(**arguments | changes)
    assert not add_up.called
    assert runs_on(dataset) == []


def test_the_budget_is_charged_before_the_first_record_and_an_opt_out_withholds_the_score(dataset, publish):
    publish(pa.table({"text": [MARKER]}))
    charged = []

    def metric(model, record):
        if record["text"] == MARKER:
            charged.append(len(runs_on(dataset)))
            add_entry(dataset, by="withdraw", versions_holding=(1,))
        return 1

    with pytest.raises(TrainingError, match=r"is closed.* stays spent"):
        evaluate_private(open_version(dataset), None, metric, **PRIVACY)
    assert charged == [1]


def scored_records(count):
    chance = np.random.default_rng(0)
    labels = chance.random(count) < 0.3
    return pa.table({"label": labels, "value": stats.norm.cdf(chance.normal(labels - 0.5))})


def test_without_noise_the_figures_are_the_exact_ones(dataset, publish, noise):
    publish(table := scored_records(3000))
    labels, values = table["label"].to_numpy(), table["value"].to_numpy()
    is_right = (values >= 0.5) == labels
    version, privacy = open_version(dataset), {"epsilon": 5, "delta": 1e-6}

    score = evaluate_private(version, None, Auc(lambda model, row: (row["label"], row["value"])), **privacy)
    exact_auc = stats.mannwhitneyu(values[labels], values[~labels]).statistic / labels.sum() / (~labels).sum()
    assert score["auc"] == pytest.approx(exact_auc, abs=0.003)
    assert score["mean"] == pytest.approx(is_right.mean())

    measure = AccuracyByClass(lambda model, row: (row["label"], torch.tensor(row["value"]).round()), [False, True, 2])
    score = evaluate_private(version, None, measure, **privacy)
    assert score["mean"] == pytest.approx(is_right.mean())
    assert score["by_class"]["true"]["accuracy"] == pytest.approx(is_right[labels].mean())
    assert score["by_class"]["false"]["records"] == (~labels).sum()
    assert score["by_class"]["2"]["accuracy"] is None


def test_the_stated_errors_of_auc_and_of_a_class_are_those_that_the_noise_causes():
    rows, chance = scored_records(3000).to_pylist(), np.random.default_rng(1)

    def add_noise(sums, share):
        return chance.normal(sums, 10 / share**0.5), 10 / share**0.5

    auc = Auc(lambda model, row: (row["label"], row["value"]))
    by_class = AccuracyByClass(lambda model, row: (row["label"], row["value"] > 0.5), [0, 1])
    for measure, pick in (
        (auc, lambda found: (found["auc"], found["auc_noise_std"])),
        (auc, lambda found: (found["mean"], found["noise_std"])),
        (by_class, lambda found: (found["mean"], found["noise_std"])),
        (by_class, lambda found: (found["by_class"]["1"]["accuracy"], found["by_class"]["1"]["noise_std"])),
    ):
        exact = sum(measure.vector_of(None, row) for row in rows)
        draws = [pick(measure.release(exact, add_noise, len(rows))) for _ in range(2000)]
        figures, stated = np.array(draws).T
        assert figures.std() == pytest.approx(stated.mean(), rel=0.06)
        without_noise = measure.release(exact, lambda sums, share: (sums, 1), len(rows))
        assert figures.mean() == pytest.approx(pick(without_noise)[0], abs=0.003)


@pytest.mark.parametrize(
    ("predict", "warning"),
    [
        (lambda model, row: (True, 0.5), "no AUC"),
        (lambda model, row: (row["label"], 0.51), "share one bin"),
        (
            lambda model, row: (row["label"], 1 / (not row["text"].endswith(("1", "2", "3")))),
            "% of the records are in no class",
        ),
    ],
)
def test_an_auc_that_says_little_has_a_warning(dataset, publish, noise, predict, warning):
    publish(1000)
    score = evaluate_private(open_version(dataset), None, Auc(predict), epsilon=3, delta=1e-6)
    assert warning in " ".join(score["warnings"])


def test_a_metric_outside_its_bounds_gets_a_warning(dataset, publish):
    publish()
    assert "is clipped" in evaluate_private(open_version(dataset), None, lambda *_: 87, **PRIVACY)["warnings"][0]


def test_the_classifier_s_auc_holds_where_its_probabilities_crowd(run, publish, noise):
    def rare(count, seed):
        chance = np.random.default_rng(seed)
        labels = chance.random(count) < 0.1
        words = chance.integers(0, 300, (count, 8)) + 60 * labels[:, None]
        return with_ids(pa.table({"text": [" ".join(f"w{word}" for word in row) for row in words], "label": labels}))

    publish(rare(6000, 0))
    pq.write_table(rare(6000, 1), "public.parquet")
    flags = "--epsilon 9 --score-epsilon 9 --test-share 0.5 --steps 10 --public-test public.parquet --json"
    statement = run(f"train dataset --output models {flags}")
    assert statement["score"]["auc"] == pytest.approx(statement["public_test_auc"], abs=0.03)
    assert statement["warnings"] == []


def test_a_job_trains_on_one_part_and_scores_on_the_other(run, dataset, publish):
    publish(with_ids(texts(4000)))
    statement = run("train dataset --output models --epsilon 3 --score-epsilon 1 --name first --once --json")
    score, (trained, scored) = statement["score"], runs_on(dataset)
    assert statement["records"] + score["records"] == 4000
    assert score["auc"] > 1 - 6 * score["auc_noise_std"] > 0.5
    assert (trained.part, scored.part, scored.name) == ((0.2, 1), (0, 0.2), "first")
    assert statement["composed_epsilon"] == scored.composed_epsilon > trained.composed_epsilon
    (card,) = dataset.parent.glob("models/*/README.md")
    assert f"AUC {score['auc']:.3f} ± " in card.read_text()
    stored = "".join(file.read_text() for file in [card, *dataset.glob("privacy/**/*.json")])
    assert json.loads((dataset / "manifests/00000001.json").read_text())["files"][0]["sha256"] not in stored


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--score-epsilon 2 --total-epsilon 3.1", "This run and its score would take"),
        ("--score-epsilon 0", "score_epsilon must be"),
        ("--score-epsilon 1 --test-share 20", "test_share must be"),
        ("--score-epsilon 1 --test-share 0.001", "has none of its 50 records"),
    ],
)
def test_a_job_whose_score_cannot_be_had_does_not_start(run, dataset, publish, flags, message):
    publish(with_ids(texts(50)))
    assert message in run(f"train dataset --output models --epsilon 3 {flags}")
    assert runs_on(dataset) == []


def test_a_model_is_kept_when_another_run_takes_the_budget_for_its_score(run, dataset, publish, set_ceiling):
    publish(with_ids(texts(50)))
    with mock.patch("bounded_training.our_loop.loop.take_step", side_effect=lambda *_: set_ceiling(3)):
        statement = run("train dataset --output models --epsilon 3 --steps 1 --score-epsilon 1 --json")
    assert statement["score"] is None
    assert "there is none. This run would take" in statement["warnings"][-1]
