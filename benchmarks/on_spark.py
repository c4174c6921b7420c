"""The Spark engine on this machine's cores."""

from __future__ import annotations

from benchmarks.local_engine import RECORDS, Rows
from benchmarks.measure import WORK, dataset_job, job, measure, standard_input


def spark() -> Rows:
    """On Spark, file to file, 10M records, b = 4, one warm session"""
    numbers, addresses, busy = standard_input(RECORDS), standard_input(RECORDS, text_ids=True), WORK / "busy.parquet"
    if not busy.exists():
        measure(*job("add_busy_user", numbers, busy))
    found = measure("benchmarks.spark_jobs", "speed", "4g", numbers, addresses, busy).answer
    return [["job", "seconds", "records kept", "beside", "its seconds", "ratio"]] + [
        [name, f"{seconds:.0f}", f"{kept:,}", peer, f"{theirs:.0f}", f"{seconds / theirs:.2f}"]
        for name, (seconds, kept, peer, theirs) in found.items()
    ]


def spark_large() -> Rows:
    """On Spark with 1 GB for the driver, `random`: seconds, and bytes shuffled for each owner entry"""
    runs = measure(
        "benchmarks.spark_jobs", "phases", "1g", standard_input(RECORDS), standard_input(10 * RECORDS)
    ).answer
    small, large = runs
    for run in runs:
        run["phases"]["in all"] = run["seconds"], sum(size for _, size in run["phases"].values())
    rows = [
        [
            phase,
            *(f"{run['phases'][phase][0]:.1f}" for run in runs),
            f"{large['phases'][phase][0] / small['phases'][phase][0]:.1f}",
            *(f"{run['phases'][phase][1] / run['entries']:.1f}" for run in runs),
        ]
        for phase in small["phases"]
    ]
    return [
        ["phase", "10M", "100M", "ratio", "bytes at 10M", "bytes at 100M"],
        *rows,
        ["records kept", *(f"{run['kept']:,}" for run in runs), "", "", ""],
    ]


def spark_capacities() -> Rows:
    """On Spark with 1 GB for the driver, `random`: 100M records, with and without a capacity for every user"""
    source, tables = standard_input(10 * RECORDS), WORK / "rules"
    users = measure(*dataset_job("write_rules", source, tables)).answer
    paths = standard_input(RECORDS // 10), source, tables / "limits.parquet"
    without, with_them = measure("benchmarks.spark_jobs", "capacities", "1g", *paths).answer
    return [["capacities", "seconds", "records kept", "peak GB of the driver's Python", "time / without"]] + [
        [f"{count:,}", f"{seconds:.0f}", f"{kept:,}", f"{gigabytes:.2f}", f"{seconds / without[0]:.2f}"]
        for count, (seconds, kept, gigabytes) in ((0, without), (users, with_them))
    ]
