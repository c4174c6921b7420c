"""`train_private` with a checkpoint, and the versions that a trainer may not open."""

import torch

from bounded_training import AlreadyTrainedError, TrainingError, open_version, train_private


def train(**more):
    model = torch.nn.Linear(1, 2)

    def loss(model, record):
        logits = model(torch.tensor([len(record["text"]) / 10]))
        return torch.nn.functional.cross_entropy(logits, torch.tensor(record["label"]))

    optimizer = torch.optim.Adam(model.parameters())
    settings = {"epsilon": 1, "delta": 1e-6, "sample_rate": 0.2, "steps": 4, "columns": ["text", "label"]}
    return train_private(open_version("erased"), model, optimizer, loss, once=True, **settings, **more)


for _ in range(2):
    statement = train(checkpoint="saved")
    print([statement[key] for key in ("run", "version", "capacity", "epsilon", "steps_taken", "owner_columns")])
try:
    train()
except AlreadyTrainedError as error:
    print(type(error).__name__)

for number in (1, 2, 3, 9):
    for allow_withdrawn in (False, True):
        try:
            version = open_version("erased", number, allow_withdrawn=allow_withdrawn)
            print(number, allow_withdrawn, len(version.to_pandas()), version.twins())
        except TrainingError:
            print(number, allow_withdrawn, "refused")
