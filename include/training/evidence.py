"""The training half of `make bench ONLY=training`: records and AUCs for each dataset in a folder, as JSON."""

from __future__ import annotations

import json
import sys
from pathlib import Path
from typing import Any

import pyarrow.parquet as pq
import torch

from bounded_training import classifier, open_version
from bounded_training.sampling import poisson_batches
from bounded_training.trainer import Settings, train

TASK = classifier.Task(text_column="title")


def examples(table: Any) -> list[classifier.Example]:
    return list(map(TASK.example, table.select(TASK.columns).to_pylist()))


def without_privacy(table: Any, test: list[classifier.Example]) -> float:
    """The same model, batches and steps, with no clipping and no noise."""
    model, optimizer = classifier.new_model(Settings.learning_rate)
    batches = poisson_batches(examples(table), Settings.sample_rate, Settings.steps, classifier.collate)
    classifier.fit(model, optimizer, (batch for _, batch in batches))
    return classifier.area_under_curve(model, test)


def main(folder: Path, epsilons: list[float]) -> None:
    torch.set_num_threads(1)
    public, everything = folder / "test.parquet", pq.read_table(folder / "train.parquet")
    test = examples(pq.read_table(public))
    results = {"unbounded": [len(everything), without_privacy(everything, test)]}
    for dataset in sorted(folder.glob("dataset-*")):
        print(f"Training on {dataset.name}", file=sys.stderr)
        version = open_version(dataset)
        runs = [
            train(Settings(str(dataset), str(folder / "models"), epsilon, text_column="title", public_test=str(public)))
            for epsilon in epsilons
        ]
        aucs = [run["public_test_auc"] for run in runs]
        results[dataset.name] = [version.records, *aucs, without_privacy(version.to_arrow(), test)]
    print(json.dumps(results))


if __name__ == "__main__":
    main(Path(sys.argv[1]), list(map(float, sys.argv[2:])))
