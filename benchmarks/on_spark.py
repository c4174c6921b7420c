"""The Spark engine on this machine's cores."""

from __future__ import annotations

import itertools

from benchmarks.local_engine import CAPACITY, RECORDS, Rows
from benchmarks.measure import WORK, measure, standard_input

SIZES = (300_000, 1_000_000, 3_000_000)


def spark() -> Rows:
    """On Spark, file to file, 10M records, b = 4, one warm session"""
    found = measure("benchmarks.spark_jobs", "speed", standard_input(RECORDS), WORK, CAPACITY).answer
    return [["job", "seconds", "records kept", "time / first owner"]] + [
        [name, f"{seconds:.0f}", f"{kept:,}", f"{seconds / found['first owner only'][0]:.1f}"]
        for name, (seconds, kept) in found.items()
    ]


def shuffle() -> Rows:
    """MB shuffled on Spark, with every round distributed and nothing broadcast, as at a large scale"""
    found = [measure("benchmarks.spark_jobs", "shuffle", standard_input(size), WORK, CAPACITY).answer for size in SIZES]
    rounds = itertools.zip_longest(*(run["rounds"] for run in found), fillvalue=0)
    stages = [(f"round {number}", sizes) for number, sizes in enumerate(rounds, 1)]
    stages = [("reading and counting", tuple(run["before"] for run in found)), *stages]
    stages.append(("summary and output", tuple(run["after"] for run in found)))
    rows = [[name, *(f"{size / 1e6:.1f}" for size in sizes)] for name, sizes in stages]
    totals = [sum(sizes) for sizes in zip(*(sizes for _, sizes in stages), strict=True)]
    per_record = [f"{total / size:.0f}" for total, size in zip(totals, SIZES, strict=True)]
    return [["stage", *(f"{size:,} records" for size in SIZES)], *rows, ["bytes per record, in all", *per_record]]
