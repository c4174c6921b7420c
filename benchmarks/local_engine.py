"""The local engine beside its peers. Each part returns the rows of a table."""

from __future__ import annotations

import csv
import shutil

from benchmarks.measure import PUBLIC_DATA, WORK, Measured, job, measure, ours, side_by_side, standard_input

RECORDS, CAPACITY = 10_000_000, 4
Rows = list[list[str]]


def _cells(run: Measured) -> list[str]:
    return [f"{run.seconds:.1f}", f"{run.gigabytes:.2f}", f"{run.answer['records_kept']:,}"]


def speed() -> Rows:
    """File to file, 10M records, b = 4"""
    rows = [["ids", "tool", "seconds", "peak GB", "records kept", "time of ours / time of this"]]
    for ids in ("64-bit", "e-mail"):
        source = standard_input(RECORDS, text_ids=ids == "e-mail")
        peer = (source, WORK / "peer.parquet", CAPACITY)
        commands = [ours(source, CAPACITY), ours(source, CAPACITY, "--order=optimal"), job("duckdb_first_owner", *peer)]
        random, optimal, duckdb = side_by_side(*commands)
        greedy = measure(*job("python_greedy", *peer))
        rows += [
            [ids, "ours, `random`", *_cells(random), ""],
            [ids, "ours, `optimal`", *_cells(optimal), ""],
            [ids, "DuckDB, first owner only", *_cells(duckdb), f"{random.seconds / duckdb.seconds:.2f}"],
            [ids, "greedy in plain Python", *_cells(greedy), f"1 / {greedy.seconds / random.seconds:.1f}"],
        ]
    return rows


def scaling() -> Rows:
    """Growth with records and with contents, `random`, 64-bit ids"""
    small, large = side_by_side(*(ours(standard_input(count), CAPACITY) for count in (RECORDS // 10, RECORDS)))
    heavy_input = standard_input(RECORDS, content_bytes=1024)
    heavy = measure(*ours(heavy_input, CAPACITY))
    heavy_input.unlink()  # 10 GB
    return [
        ["input", "seconds", "peak GB", "records kept", "ratio"],
        ["1M records", *_cells(small), ""],
        ["10M records", *_cells(large), f"{large.seconds / small.seconds:.1f}x the time of 1M"],
        ["10M records of 1 KB", *_cells(heavy), f"{heavy.gigabytes / large.gigabytes:.2f}x the memory of 10M"],
    ]


def memory() -> Rows:
    """In memory, 1M records, b = 4"""
    answer = measure(*job("in_memory", RECORDS // 10, CAPACITY)).answer
    names = {"ours": "ours, `optimal`", "peer": "HeiHGM, `greedy_degree_asc`"}
    return [["tool", "seconds", "records kept", "time / time of ours"]] + [
        [name, f"{run['seconds']:.2f}", f"{run['records_kept']:,}", f"{run['seconds'] / answer['ours']['seconds']:.1f}"]
        for key, name in names.items()
        for run in [answer[key]]
    ]


def hard() -> Rows:
    """Hard graph: 1M records, 200,000 equally busy users, `optimal`"""
    rows = [["b", "records kept", "upper bound", "share of the bound", "seconds"]]
    for capacity in (2, 8):
        found = measure(*job("hard", RECORDS // 10, 200_000, capacity)).answer
        kept, bound = found["records_kept"], found["upper_bound"]
        rows.append([str(capacity), f"{kept:,}", f"{bound:,}", f"{kept / bound:.2%}", f"{found['seconds']:.0f}"])
    return rows


def optimum() -> Rows:
    """Public data: share of the known optimum, and time of the whole command"""
    rows = [
        ["data", "b", "optimum", "random", "fewest_owners", "least_contested", "optimal", "proven", "time / random"]
    ]
    if not (PUBLIC_DATA / "optimum.csv").exists():
        print("Set BENCH_DATA to the folder with optimum.csv and its data sets.")
        return rows
    for case in csv.DictReader((PUBLIC_DATA / "optimum.csv").read_text().splitlines()):
        source, capacity, best = PUBLIC_DATA / f"{case['dataset']}.parquet", int(case["capacity"]), int(case["optimum"])
        random, optimal = side_by_side(ours(source, capacity), ours(source, capacity, "--order=optimal"))
        others = measure(*job("shares_of_orders", source, capacity)).answer
        kept = [random.answer["records_kept"], *others.values(), optimal.answer["records_kept"]]
        proven, ratio = "yes" if optimal.answer["proven_optimal"] else "no", optimal.seconds / random.seconds
        rows.append(
            [case["dataset"], str(capacity), f"{best:,}", *(f"{n / best:.1%}" for n in kept), proven, f"{ratio:.1f}"]
        )
    return rows


def tasks() -> Rows:
    """The work of each task of the DAG, 10M records, `optimal`, 64-bit ids"""
    folder, rows = WORK / "tasks", [["task", "seconds", "peak GB"]]
    shutil.rmtree(folder, ignore_errors=True)
    for step in ("extract", "bound", "check", "publish"):
        run = measure(*job("task", step, standard_input(RECORDS), folder, CAPACITY))
        rows.append([step, f"{run.seconds:.1f}", f"{run.gigabytes:.2f}"])
    shutil.rmtree(folder)
    return rows


def warm_up() -> None:
    """Kernels are compiled once for each installation, which is not what is measured."""
    measure(*job("hard", 2000, 400, 2))
    measure(*ours(standard_input(1000, text_ids=True), CAPACITY))
