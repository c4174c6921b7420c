"""Ordinary loops around `make_private`, with saving, skipping and a look at one record on the way."""

import pickle

import torch

from bounded_training import BudgetError, make_private, open_version


class Classifier(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.words = torch.nn.Embedding(7, 3)
        self.head = torch.nn.Linear(3, 2)

    def encode(self, words):
        return self.words(words).mean(1)

    def forward(self, words):
        return self.head(self.encode(words))


def example(row):
    return torch.tensor([int(row["text"][-1])] * 2), row["label"]


version = open_version("replace")
dataset = pickle.loads(pickle.dumps(version.to_torch(example)))  # as loader workers do on macOS
print(version.number, version.max_contribution, len(dataset), dataset[3], version.manifest["mode"])


def start(**settings):
    model = Classifier()
    optimizer = torch.optim.SGD(model.parameters(), 0.1)
    return model, make_private(version, model, optimizer, dataset, epsilon=2, delta=1e-6, **settings)


def step(run, words, labels):
    run.optimizer.zero_grad()
    torch.nn.functional.cross_entropy(run.model(words), labels).backward()
    run.optimizer.step()


def is_saved(model):
    torch.save(model, "model.pt")
    return torch.equal(torch.load("model.pt", weights_only=False).head.weight, model.head.weight)


model, run = start(sample_rate=0.9, steps=3)
for _, (words, labels) in zip(range(3), run.batches, strict=False):
    step(run, words, labels)
    with torch.no_grad():
        print("saved in the loop:", is_saved(model), "rows:", len(model.encode(torch.tensor([[1, 2]]))))
print("saved after it:", is_saved(model), sorted(run.model.state_dict()))

model, run = start(sample_rate=0.03, steps=60)
skipped = 0
for words, labels in run.batches:
    if len(words):
        step(run, words, labels)
    else:
        skipped += 1
print("skipped some:", skipped > 0, [run.statement[key] for key in ("run", "steps", "epsilon", "noise_multiplier")])

try:
    start(sample_rate=0.5, steps=3, total_epsilon=2)
except BudgetError as error:
    print(type(error).__name__, isinstance(error, ValueError))
