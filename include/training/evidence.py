"""The training halves of `make bench`: `evidence.py PART FOLDER` prints its figures as JSON."""

from __future__ import annotations

import json
import math
import operator
import sys
import time
from pathlib import Path
from statistics import fmean
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
import torch

from bounded_training import AccuracyByClass, Auc, evaluate_private, noise_for, open_version
from bounded_training.gradients.randomness import Randomness
from bounded_training.job import Settings
from bounded_training.models import classifier, language
from bounded_training.privacy.plan import Plan
from bounded_training.trainer import train

EPSILONS, REPEATS, TEST_TITLES = (1, 3, 10), 8, 300
RATE, STEPS, SCORES = 0.03, 200, 100
FEW_RECORDS = 15_000  # with more, the AUC varies little from run to run


def examples(table: Any, label: str = "label") -> list[classifier.Example]:
    """Turn papers into the classifier's examples."""
    return list(map(classifier.Task("title", label).example, table.select(["title", label]).to_pylist()))


def without_privacy(table: Any, test: list[classifier.Example]) -> float:
    """Train the same model on the same batches and steps, with no clipping and no noise."""
    (model, optimizer), rows, randomness = classifier.new_model(0.05), examples(table), Randomness()
    for _ in range(STEPS):
        batch = [rows[index] for index in randomness.poisson_sample(len(rows), RATE)]
        model.weight.grad = classifier.clipped_sum(model, batch, math.inf).float()
        optimizer.step()
    return classifier.area_under_curve(model, test)


def with_noise(
    rows: list[classifier.Example],
    test: list[classifier.Example],
    noise: float,
    limit: float = classifier.CLIPPING_NORM,
    intercept: float = classifier.INTERCEPT,
    learning_rate: float = classifier.LEARNING_RATE,
) -> float:
    """Train as `loop.run` does, without a reservation for each repeat, and return the AUC."""
    (model, optimizer), randomness = classifier.new_model(learning_rate), Randomness()
    for _ in range(STEPS):
        batch = [rows[index] for index in randomness.poisson_sample(len(rows), RATE)]
        total = randomness.noised(classifier.clipped_sum(model, batch, limit, intercept), noise * limit)
        model.weight.grad = (total / (RATE * len(rows))).float()
        optimizer.step()
    return classifier.area_under_curve(model, test)


def every_capacity(folder: Path) -> Any:
    """Measure several AUCs for each task, epsilon and capacity that `benchmarks/capacity_tasks.py` has written."""
    torch.set_num_threads(1)
    found = []
    for number in range(len(list(folder.glob("*-test.parquet")))):
        test = examples(pq.read_table(folder / f"{number}-test.parquet"))
        for file in folder.glob(f"{number}-kept-*.parquet"):
            rows, capacity = examples(pq.read_table(file)), int(file.stem.rpartition("-")[2])
            for epsilon in EPSILONS:
                noise = noise_for(capacity=capacity, epsilon=epsilon, sample_rate=RATE, steps=STEPS, delta=1e-6)
                repeats = REPEATS if len(rows) < FEW_RECORDS else REPEATS // 2
                found.append([number, epsilon, capacity, [with_noise(rows, test, noise) for _ in range(repeats)]])
    return found


def capacities(folder: Path) -> Any:
    """Measure the AUC at each capacity and epsilon."""
    public, everything = folder / "test.parquet", pq.read_table(folder / "train.parquet")
    test = examples(pq.read_table(public))
    results = {"unbounded": [len(everything), without_privacy(everything, test)]}
    for dataset in sorted(folder.glob("dataset-*")):
        version, common = open_version(dataset), (str(dataset), str(folder / "models"))
        runs = [train(Settings(*common, epsilon, text_column="title", public_test=str(public))) for epsilon in EPSILONS]
        aucs = [run["public_test_auc"] for run in runs]
        results[dataset.name] = [version.records, *aucs, without_privacy(version.to_arrow(), test)]
    return results


def defaults(folder: Path) -> Any:
    """Compare the classifier's settings with plain ones, on two tasks."""
    version, held_out = open_version(next(folder.glob("dataset-*"))), pq.read_table(folder / "test.parquet")
    settings = {
        "plain": (1.0, 1.0, 0.05),
        "ours": (classifier.CLIPPING_NORM, classifier.INTERCEPT, classifier.LEARNING_RATE),
    }

    def quality(rows: list[classifier.Example], test: list[classifier.Example], epsilon: float, name: str) -> float:
        noise = Plan.of(version, epsilon, 1e-6, RATE, STEPS, 1).mechanism.noise_multiplier
        return with_noise(rows, test, noise, *settings[name])

    tasks = {
        label: (examples(version.to_arrow(), label), examples(held_out, label)) for label in ("label", "is_recent")
    }
    return [
        [label, epsilon, *([quality(*data, epsilon, name) for _ in range(REPEATS)] for name in settings)]
        for label, data in tasks.items()
        for epsilon in EPSILONS[:2]
    ]


def language_model(folder: Path) -> Any:
    """Measure the perplexity before and after fine-tuning, with privacy and without."""
    dataset, public, name = next(folder.glob("dataset-*")), folder / "titles.parquet", "distilbert/distilgpt2"
    pq.write_table(
        pq.read_table(folder / "test.parquet").to_pandas().sample(TEST_TITLES, random_state=0).pipe(pa.table), public
    )
    started = time.monotonic()
    private = train(
        Settings(str(dataset), str(folder / "models"), 3, text_column="title", public_test=str(public), model=name)
    )
    minutes = (time.monotonic() - started) / 60

    plain = language.LanguageModel.load(Settings(str(dataset), "", 3, text_column="title", model=name))
    rows, model = open_version(dataset).to_torch(plain.prepare, ["title"]), plain.pretrained.model
    optimizer, randomness = plain.pretrained.optimizer(None), Randomness()
    for _ in range(private["steps"]):
        batch = [rows[index] for index in randomness.poisson_sample(len(rows), private["sample_rate"])]
        batch.sort(key=lambda record: len(record["tokens"]))
        for start in range(0, len(batch), 16):
            tokens, targets = (
                torch.nn.utils.rnn.pad_sequence([record[key] for record in batch[start : start + 16]], True, padding)
                for key, padding in (("tokens", 0), ("targets", language.NOT_LEARNT))
            )
            logits = model(input_ids=tokens, use_cache=False).logits
            loss: Any = torch.nn.functional.cross_entropy(logits.flatten(0, 1), targets.flatten(), reduction="sum")
            loss.backward()
        optimizer.step()
        optimizer.zero_grad()
    return private | {"minutes": minutes, "not_private": plain.perplexity(pq.read_table(public).to_pylist())}


def scores(folder: Path) -> Any:
    """Score one model again and again, and compare the spread of each figure with the error that is stated."""
    dataset = next(folder.glob("dataset-*"))
    training, test = open_version(dataset).split(0.2)
    trained = train(Settings(str(dataset), str(folder / "models"), 3, text_column="title", test_share=0.2))
    stored, (model, _) = json.loads(Path(trained["model"]).read_text()), classifier.new_model(1)
    model.weight.data[0] = torch.tensor([*stored["weights"], stored["bias"] / classifier.INTERCEPT])
    task, rows = classifier.Task("title"), examples(test.to_arrow())

    def probability(model: Any, row: dict[str, Any]) -> tuple[bool, float]:
        words, is_positive = task.example(row)
        return is_positive, classifier.probability_of(model, words)

    def labels(model: Any, row: dict[str, Any]) -> tuple[bool, bool]:
        is_positive, chance = probability(model, row)
        return is_positive, chance >= 0.5

    def repeat(metric: Any) -> list[dict[str, Any]]:
        settings: dict[str, Any] = {"epsilon": 1, "delta": 1e-6, "columns": task.columns}
        return [evaluate_private(test, model, metric, **settings) for _ in range(SCORES)]

    pairs = [(label, classifier.probability_of(model, words) >= 0.5) for words, label in rows]
    plain, by_class = repeat(lambda *given: operator.eq(*labels(*given))), repeat(AccuracyByClass(labels, [0, 1]))
    return {
        "records": [training.records, test.records],
        "positive": [fmean(part.to_arrow(["label"])["label"].to_pylist()) for part in (training, test)],
        "figures": {
            "accuracy": [
                fmean(one == other for one, other in pairs),
                [[item["mean"], item["noise_std"]] for item in plain],
            ],
            "accuracy of the positive class": [
                fmean(predicted for label, predicted in pairs if label),
                [[item["by_class"]["1"][key] for key in ("accuracy", "noise_std")] for item in by_class],
            ],
            "AUC": [
                classifier.area_under_curve(model, rows),
                [[item["auc"], item["auc_noise_std"]] for item in repeat(Auc(probability))],
            ],
        },
    }


if __name__ == "__main__":
    print(
        json.dumps(
            {part.__name__: part for part in (capacities, every_capacity, defaults, language_model, scores)}[
                sys.argv[1]
            ](Path(sys.argv[2]))
        )
    )
