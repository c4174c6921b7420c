"""An empirical lower bound on epsilon, from canary users who each own b records.

The dataset has the columns `canary` and `is_in`. A record that is in pushes its own canary's weight, and no other, as
hard as clipping allows; one that is out is blank. So each weight is an independent trial of one user's presence.
"""

from __future__ import annotations

import json
import math
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any
from unittest import mock

import numpy as np
import torch
from dp_accounting import get_epsilon_gaussian
from scipy import stats

from bounded_training import Version, open_version, train_private
from bounded_training.gradients import clipping
from bounded_training.gradients.randomness import Randomness
from bounded_training.privacy import accounts
from bounded_training.privacy.accounting import MOST_SHIFT

CONFIDENCE, EPSILON, DELTA = 0.999, 1.0, 1e-6
FAULTS = ("none", "no noise", "half the noise", "no clipping", "b ignored")


def _broken(fault: str) -> AbstractContextManager[Any]:
    if fault == "no noise":
        return mock.patch.object(Randomness, "noised", lambda self, total, deviation: total)
    if fault == "half the noise":
        noised = Randomness.noised
        return mock.patch.object(
            Randomness, "noised", lambda self, total, deviation: noised(self, total, deviation / 2)
        )
    if fault == "no clipping":
        return mock.patch.object(clipping, "JUST_BELOW_ONE", math.inf)
    return _ignoring_b() if fault == "b ignored" else nullcontext()


@contextmanager
def _ignoring_b() -> Iterator[None]:
    with (
        mock.patch.object(Version, "max_contribution", 1),
        mock.patch.object(accounts, "true_max_contributions", return_value={}),
    ):
        yield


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
    guessed_in = scores[~choosing] > best
    return max(_bound(guessed_in, is_in[~choosing]), _bound_if_gaussian(scores, is_in, sample_rate))


def _bound_if_gaussian(scores: np.ndarray, is_in: np.ndarray, sample_rate: float) -> float:
    """Return the epsilon of the shift between the two kinds of canary, in standard deviations of the noise.

    A test on thresholds would need millions of canaries to reach the tails that delta speaks of. This uses the shape of
    the noise instead: at a sample rate of 1, each weight is exactly one Gaussian mechanism.
    """
    present, blank = scores[is_in].astype(np.float64), scores[~is_in].astype(np.float64)
    if sample_rate < 1 or not blank.std():
        return 0.0
    doubt = (1 - CONFIDENCE) / 2
    deviation = blank.std() * math.sqrt(len(blank) / stats.chi2.ppf(doubt, len(blank) - 1))
    error = stats.norm.isf(doubt) * math.sqrt(1 / len(present) + 1 / len(blank))
    shift = min((present.mean() - blank.mean()) / deviation - error, MOST_SHIFT)
    return float(get_epsilon_gaussian(1 / shift, DELTA)) if shift > 0 else 0.0


def _bound(guessed_in: np.ndarray, is_in: np.ndarray) -> float:
    """Any test of presence has a true positive rate of at most e^epsilon times its false one, plus delta."""
    true, false = (
        stats.binomtest(int(guessed_in[side].sum()), int(side.sum())).proportion_ci(CONFIDENCE)
        for side in (is_in, ~is_in)
    )
    return math.log(max(1.0, (true.low - DELTA) / false.high))


if __name__ == "__main__":
    torch.set_num_threads(1)
    print(json.dumps({fault: lower_bound(sys.argv[1], fault, 1, 2) for fault in FAULTS}))
