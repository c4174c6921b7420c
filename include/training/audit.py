"""An empirical lower bound on epsilon, from canary users who each own b records.

The dataset has the columns `canary` and `is_in`. A record that is in pushes its own canary's weight, and no other, as
hard as clipping allows; one that is out is blank. So each weight is an independent trial of one user's presence.
"""

from __future__ import annotations

import json
import math
import sys
from contextlib import AbstractContextManager, nullcontext
from typing import Any
from unittest import mock

import numpy as np
import torch
from scipy import stats

from bounded_training import Version, open_version, train_private
from bounded_training.randomness import Randomness

CONFIDENCE, EPSILON, DELTA = 0.999, 1.0, 1e-6
FAULTS = ("none", "no noise", "b ignored")


def _broken(fault: str) -> AbstractContextManager[Any]:
    if fault == "no noise":
        return mock.patch.object(Randomness, "noised", lambda self, total, deviation: total)
    return mock.patch.object(Version, "max_contribution", 1) if fault == "b ignored" else nullcontext()


def lower_bound(dataset: str, fault: str, sample_rate: float, steps: int) -> float:
    """Train with this fault, and return the epsilon that an attack on the canaries proves."""
    version = open_version(dataset)
    rows = version.to_arrow(["canary", "is_in"])
    is_in = np.zeros(rows["canary"].to_numpy().max() + 1, np.bool_)
    is_in[rows["canary"].to_numpy()] = rows["is_in"].to_numpy()
    model = torch.nn.ParameterList([torch.zeros(len(is_in))])
    with _broken(fault):
        train_private(
            version,
            model,
            torch.optim.SGD(model.parameters(), 1),
            lambda model, row: -1000.0 * row["is_in"] * model[0][row["canary"]],
            epsilon=EPSILON,
            delta=DELTA,
            sample_rate=sample_rate,
            steps=steps,
        )
    scores = model[0].detach().numpy()
    # The threshold is chosen on one half of the canaries, and judged on the other.
    choosing = np.random.default_rng(0).random(len(scores)) < 0.5
    candidates = np.quantile(scores[choosing], np.linspace(0, 1, 200))
    best = max(candidates, key=lambda threshold: _bound(scores[choosing] > threshold, is_in[choosing]))
    return _bound(scores[~choosing] > best, is_in[~choosing])


def _bound(guessed_in: np.ndarray, is_in: np.ndarray) -> float:
    """Any test of presence has a true positive rate of at most e^epsilon times its false one, plus delta."""
    true, false = (
        stats.binomtest(int(guessed_in[side].sum()), int(side.sum())).proportion_ci(CONFIDENCE)
        for side in (is_in, ~is_in)
    )
    return math.log(max(1.0, (true.low - DELTA) / false.high))


if __name__ == "__main__":
    torch.set_num_threads(1)
    print(json.dumps({fault: lower_bound(sys.argv[1], fault, 0.1, 20) for fault in FAULTS}))
