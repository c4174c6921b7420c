"""What the benchmark of a registry runs in the trainer's environment, each in a process of its own."""

from __future__ import annotations

import json
import math
import resource
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
from msgspec.structs import replace

from bounded_training import commands, noise_for, open_version
from bounded_training.core.dataset import Dataset
from bounded_training.core.documents import Reservation
from bounded_training.core.people import store_counts
from bounded_training.core.registry import RUN_COPIES, Registry
from bounded_training.core.storage import locate
from bounded_training.privacy.accounting import Mechanism, composed_epsilon
from bounded_training.privacy.requests import Request, charge_of, own_epsilon
from bounded_training.privacy.statements import reserve_on

RUN: dict[str, Any] = {"epsilon": 3, "delta": 1e-6, "sample_rate": 0.05, "steps": 200}


def three_runs(capacity: int) -> float:
    """Return the epsilon of three runs together, rounded up to a tenth."""
    run = Mechanism(capacity, noise_for(capacity=capacity, **RUN), RUN["sample_rate"], RUN["steps"])
    return math.ceil(composed_epsilon([run] * 3, RUN["delta"]) * 10) / 10


def train(dataset: str, output: str) -> float:
    """Train the shipped classifier, and return the highest epsilon of any person."""
    statement, _ = commands.train(dataset=dataset, output=output, text_column="title", **RUN)
    return float(statement["composed_epsilon"])


def copy_runs(registry: str, dataset: str) -> None:
    """Give a dataset without a registry the same runs, and no limit."""
    for run in Dataset(locate(registry)).reservations():
        own = replace(run, format_version=1, member=None, counts=None, total_epsilon=None, max_epsilon=None)
        Dataset(locate(dataset)).commit(own)


def time_last_charge(folder: str) -> dict[str, Any]:
    """Take the last run back, and charge it again. Its own epsilon is known by then, from the search for its noise."""
    store = Dataset(locate(folder) / ("registry" if (locate(folder) / "registry").exists() else "dataset"))
    last = store.reservations()[-1]
    store.file_of(Reservation, last.run).remove()
    (locate(folder) / "dataset" / RUN_COPIES).remove()
    version, request = (
        open_version(f"{folder}/dataset", last.version),
        Request(last.version, charge_of(last), last.delta),
    )
    own_epsilon(request.charge, request.delta)
    return _measure(lambda: reserve_on(version, request)[1], "composed_epsilon")


def time_spent(registry: str) -> dict[str, Any]:
    """Run `spent`, which composes every person."""
    return _measure(lambda: commands.spent(registry)[0], "people")


def invent_runs(folder: str, people: int, runs: int, share: float) -> None:
    """Give a member runs on random people, so that nearly no two have the same history. The last is on version 1."""
    registry, chance = Registry.at(Dataset(locate(folder) / "registry")), np.random.default_rng(0)
    assert registry is not None
    member, pseudonyms = registry.present[0], chance.integers(1, 2**64, people, np.uint64)
    for number in range(1, runs + 1):
        name = open_version(f"{folder}/dataset")._stored.counts_name if number == runs else f"{number:08d}-invented"
        chosen = pseudonyms[chance.random(people) < share]
        counts = pa.table({"person": chosen, "records": chance.integers(1, 5, len(chosen), np.uint16)})
        store_counts(registry, (member, name), len(registry.entries) + 1, counts)
        run = Request(1, Mechanism(4, 15 + number / 20, 0.05, 200), 1e-6).write_down(number, 1.0)
        registry.store.commit(replace(run, format_version=4, member=member, counts=name))


def _measure(work: Callable[[], dict[str, Any]], field: str) -> dict[str, Any]:
    started = time.perf_counter()
    value = work()[field]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    return {"seconds": time.perf_counter() - started, "gigabytes": peak, field: value}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*json.loads(sys.argv[2]))))
