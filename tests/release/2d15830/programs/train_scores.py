"""A split, scores and another mechanism under a stored ceiling, and the sign-off of a stored model."""

import contextlib
import io
import json
from pathlib import Path

import torch

from bounded_training import (
    AccuracyByClass,
    Auc,
    BudgetError,
    evaluate_private,
    open_version,
    reserve_run,
    train_private,
)
from bounded_training.cli import main


def spent(*flags):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert main(["spent", "scored/dataset", "--json", *flags]) == 0
    return json.loads(printed.getvalue())


def prepare(record):
    return torch.tensor([len(record["text"]) / 10]), torch.tensor(record["label"])


def loss(model, prepared):
    return torch.nn.functional.cross_entropy(model(prepared[0]), prepared[1])


def chance(model, record):
    return model(prepare(record)[0]).softmax(0)[1].item()


(stored_model,) = Path("scored/models").glob("version-*")
print([spent("--verify", str(stored_model))["statement"][key] for key in ("run", "name", "epsilon")])

version = open_version("scored/dataset")
training, test = version.split(0.25)
print(version.records, version.max_contribution, sorted(test.to_arrow()["record_id"].to_pylist()))

model, settings = torch.nn.Linear(1, 2), {"epsilon": 0.5, "delta": 1e-6}
optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
train_private(training, model, optimizer, loss, prepare=prepare, sample_rate=0.2, steps=3, name="mine", **settings)
curve = Auc(lambda model, record: (record["label"] == 1, chance(model, record)))
classes = AccuracyByClass(lambda model, record: (record["label"], chance(model, record) > 0.5), labels=[0, 1])
print(round(evaluate_private(test, model, chance, name="mean", **settings)["noise_std"], 3))
print("auc" in evaluate_private(test, model, curve, name="curve", **settings))
print(sorted(evaluate_private(test, model, classes, name="classes", **settings)["by_class"]))
try:
    reserve_run(version, epsilon=5, delta=0, total_epsilon=50)
except BudgetError as error:
    print(type(error).__name__)

account = spent()
print([(run["name"], run["kind"], run["epsilon"]) for run in account["runs"]])
print(round(account["composed_epsilon"], 2), account["max_epsilon"])
