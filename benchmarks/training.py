"""Private training: its quality, and an audit of its epsilon."""

from __future__ import annotations

import itertools
import json
import statistics
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from benchmarks.measure import PROJECT, PUBLIC_DATA, WORK, job, measure

CAPACITIES, ORDERS, SEEDS, EPSILONS = (1, 2, 4, 8, 16), ("random", "optimal"), range(3), (1, 3, 10)


def training() -> list[list[str]]:
    """AUC on acl-anthology, title to label: mean and standard deviation over 3 seeds"""
    rows = [["b", "order", "records", *(f"epsilon {epsilon}" for epsilon in EPSILONS), "not private"]]
    if (results := _evidence("capacities", list(itertools.product(CAPACITIES, ORDERS, SEEDS)))) is None:
        return rows
    for capacity, order in itertools.product(CAPACITIES, ORDERS):
        records, *columns = zip(*(results[f"dataset-{capacity}-{order}-{seed}"] for seed in SEEDS), strict=True)
        rows.append([str(capacity), order, f"{statistics.mean(records):,.0f}", *map(_spread, columns)])
    records, auc = results["unbounded"]
    return [*rows, ["none", "", f"{records:,}", *[""] * len(EPSILONS), f"{auc:.3f}"]]


def recommended() -> list[list[str]]:
    """AUC at the capacity that `sweep --epsilon` recommends, beside the best of 1, 2, 4, ... 64"""
    rows = [["task", "epsilon", "recommended b", "its AUC", "best b", "its AUC", "shortfall"]]
    if not (PUBLIC_DATA / "acl-anthology.parquet").exists():
        print("Set BENCH_DATA to the folder with the public data.")
        return rows
    advice = measure("benchmarks.capacity_tasks", folder := _new_folder()).answer
    found = _in_trainer("evidence.py", "every_capacity", folder)
    (WORK / "every-capacity.json").write_text(json.dumps(found))
    for (number, task), epsilon in itertools.product(enumerate(advice), EPSILONS):
        aucs = {capacity: values for *case, capacity, values in found if case == [number, epsilon]}
        means = {capacity: statistics.fmean(values) for capacity, values in aucs.items()}
        ours, best = advice[task][str(epsilon)], max(means, key=means.__getitem__)
        figures = [str(ours), _spread(aucs[ours]), str(best), _spread(aucs[best]), f"{means[best] - means[ours]:.4f}"]
        rows.append([task, str(epsilon), *figures])
    return rows


def defaults() -> list[list[str]]:
    """AUC of the classifier's settings beside plain ones, b = 2: mean and standard deviation over 8 runs"""
    rows = [["task", "epsilon", "plain", "ours", "gain"]]
    for task, epsilon, plain, ours in _evidence("defaults", [(2, "optimal", 0)]) or ():
        rows.append(
            [
                task,
                str(epsilon),
                _spread(plain),
                _spread(ours),
                f"{statistics.mean(ours) - statistics.mean(plain):+.3f}",
            ]
        )
    return rows


def language() -> list[list[str]]:
    """Perplexity of distilgpt2 on acl-anthology titles, with LoRA, b = 2"""
    rows = [["untrained", "epsilon 3", "not private", "records", "noise multiplier", "minutes for the private run"]]
    if found := _evidence("language_model", [(2, "optimal", 0)]):
        keys = ("untrained_perplexity", "public_test_perplexity", "not_private", "records", "noise_multiplier")
        rows.append([*(f"{found[key]:,}" for key in keys), f"{found['minutes']:.1f}"])
    return rows


def scores() -> list[list[str]]:
    """Private scores at epsilon 1 on a fifth of acl-anthology, b = 4, each taken 100 times"""
    rows = [["figure", "exact", "mean of the scores", "stated error", "real error", "within twice the stated error"]]
    if (found := _evidence("scores", [(4, "optimal", 0)])) is None:
        return rows
    for side, records, positive in zip(("Training", "Test"), found["records"], found["positive"], strict=True):
        print(f"{side} part: {records:,} records, {positive:.1%} positive.")
    for name, (exact, draws) in found["figures"].items():
        values, stated = zip(*draws, strict=True)
        real = statistics.fmean((value - exact) ** 2 for value in values) ** 0.5
        covered = statistics.fmean(abs(value - exact) <= 2 * error for value, error in draws)
        figures = (exact, statistics.fmean(values), statistics.fmean(stated), real)
        rows.append([name, *(f"{figure:.4f}" for figure in figures), f"{covered:.1%}"])
    return rows


def steps() -> list[list[str]]:
    """Milliseconds for one training step, as the median of several turns"""
    found = _in_trainer("step_speed.py")
    names = list(next(iter(found.values())))
    rows = [["model", *names, "ours / without privacy", "ours / Opacus's best"]]
    for model, seconds in found.items():
        best = min(seconds["Opacus, hooks"], seconds["Opacus, ghost"])
        ratios = (f"{seconds['ours'] / other:.2f}" for other in (seconds["without privacy"], best))
        rows.append([model, *(f"{seconds[name] * 1000:,.1f}" for name in names), *ratios])
    return rows


def audit() -> list[list[str]]:
    """A lower bound on epsilon at 99.9% confidence, from 10,000 canary users with 8 records each; 1 is stated"""
    measure(*job("publish_canaries", folder := _new_folder(), 10_000, 8))
    found = _in_trainer("audit.py", folder / "dataset")
    return [["fault", "lower bound"], *([fault, f"{bound:.2f}"] for fault, bound in found.items())]


def _evidence(part: str, cases: list[tuple[int, str, int]]) -> Any:
    if not (source := PUBLIC_DATA / "acl-anthology.parquet").exists():
        print("Set BENCH_DATA to the folder with acl-anthology.parquet.")
        return None
    measure(*job("publish_for_training", source, folder := _new_folder(), cases))
    return _in_trainer("evidence.py", part, folder)


def _new_folder() -> Path:
    WORK.mkdir(exist_ok=True)
    return Path(tempfile.mkdtemp(prefix="training-", dir=WORK))


def _in_trainer(script: str, *arguments: str | Path) -> Any:
    command = [PROJECT / ".venv-training/bin/python", PROJECT / "include/training" / script, *arguments]
    return json.loads(subprocess.check_output(command))


def _spread(values: Sequence[float]) -> str:
    return f"{statistics.mean(values):.3f} ± {statistics.stdev(values):.3f}"
