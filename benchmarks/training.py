"""Does keeping more records give a better private model?"""

from __future__ import annotations

import itertools
import json
import shutil
import statistics
import subprocess

from benchmarks.measure import PROJECT, PUBLIC_DATA, WORK, job, measure

CAPACITIES, ORDERS, SEEDS, EPSILONS = (1, 2, 4, 8, 16), ("random", "optimal"), range(3), (1, 3, 10)


def training() -> list[list[str]]:
    """AUC on acl-anthology, title to label: mean and standard deviation over 3 seeds"""
    rows = [["b", "order", "records", *(f"epsilon {epsilon}" for epsilon in EPSILONS), "not private"]]
    source, folder = PUBLIC_DATA / "acl-anthology.parquet", WORK / "training"
    if not source.exists():
        print("Set BENCH_DATA to the folder with acl-anthology.parquet.")
        return rows
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    measure(*job("publish_for_training", source, folder, list(itertools.product(CAPACITIES, ORDERS, SEEDS))))
    command = [PROJECT / ".venv-training/bin/python", PROJECT / "include/training/evidence.py", folder]
    results = json.loads(subprocess.check_output([*command, *map(str, EPSILONS)]))
    for capacity, order in itertools.product(CAPACITIES, ORDERS):
        records, *columns = zip(*(results[f"dataset-{capacity}-{order}-{seed}"] for seed in SEEDS), strict=True)
        cells = [f"{statistics.mean(aucs):.3f} ± {statistics.stdev(aucs):.3f}" for aucs in columns]
        rows.append([str(capacity), order, f"{statistics.mean(records):,.0f}", *cells])
    records, auc = results["unbounded"]
    return [*rows, ["none", "", f"{records:,}", *[""] * len(EPSILONS), f"{auc:.3f}"]]
