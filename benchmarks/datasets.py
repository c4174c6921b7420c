"""The DAG's tasks and the commands on a dataset. Each part returns the rows of a table."""

from __future__ import annotations

import shutil
import statistics
import tempfile
from collections.abc import Sequence
from itertools import chain
from pathlib import Path

from benchmarks.local_engine import CAPACITY, RECORDS, Rows
from benchmarks.measure import WORK, Measured, dataset_job, job, measure, side_by_side, standard_input

STEPS = ("extract", "bound", "check", "publish")


def _run_tasks(source: Path, folder: str, capacity: int, day: int, tables: Path | None = None) -> list[Measured]:
    return [measure(*dataset_job("task", step, source, folder, capacity, day, tables)) for step in STEPS]


def _in_all(runs: Sequence[Measured]) -> Measured:
    return Measured(sum(run.seconds for run in runs), max(run.gigabytes for run in runs), None)


def _typical(runs: Sequence[Measured]) -> Measured:
    return Measured(statistics.median(run.seconds for run in runs), max(run.gigabytes for run in runs), None)


def _run_days(source: Path, tables_by_day: Sequence[Path | None]) -> list[Measured]:
    with tempfile.TemporaryDirectory(dir=WORK) as folder:
        return [_in_all(_run_tasks(source, folder, CAPACITY, day, tables)) for day, tables in enumerate(tables_by_day)]


def _duckdb() -> tuple[object, ...]:
    return job("duckdb_first_owner", standard_input(RECORDS), WORK / "peer.parquet", CAPACITY)


def tasks() -> Rows:
    """The work of each task of the DAG, 10M records, `optimal`, 64-bit ids"""
    with tempfile.TemporaryDirectory(dir=WORK) as folder:
        days = [[*_run_tasks(standard_input(RECORDS), folder, CAPACITY, day), measure(*_duckdb())] for day in range(3)]
    *runs, duckdb = map(_typical, zip(*days, strict=True))
    return [["task", "seconds", "peak GB", "time / DuckDB's"]] + [
        [name, f"{run.seconds:.1f}", f"{run.gigabytes:.2f}", f"{run.seconds / duckdb.seconds:.1f}"]
        for name, run in zip((*STEPS, "all four", "DuckDB"), (*runs, _in_all(runs), duckdb), strict=True)
    ]


def requests() -> Rows:
    """`lookup` and `withdraw` for 100 users, on a version of 10M records"""
    with tempfile.TemporaryDirectory(dir=WORK) as folder:
        _run_tasks(standard_input(RECORDS), folder, RECORDS, 0)
        measure(*job("some_users", standard_input(RECORDS), f"{folder}/users.csv", 100))
        request = (f"{folder}/dataset", "--users", f"{folder}/users.csv", "--json")
        lookup, duckdb = side_by_side(("contribution_bounding", "lookup", *request), _duckdb())
        withdraw = measure("contribution_bounding", "withdraw", *request)
    counts = sum(len(row["records"]) for row in lookup.answer), withdraw.answer["records_withdrawn"]
    return [["command", "seconds", "peak GB", "records found or withdrawn", "time / DuckDB's"]] + [
        [name, f"{run.seconds:.1f}", f"{run.gigabytes:.2f}", f"{count:,}", f"{run.seconds / duckdb.seconds:.1f}"]
        for name, run, count in zip(("lookup", "withdraw"), (lookup, withdraw), counts, strict=True)
    ]


def many_versions() -> Rows:
    """`withdraw` of 10,000 records that every version of an append dataset holds"""
    rows = [["versions", "seconds", "peak GB", "records withdrawn"]]
    for versions in (2, 365):
        with tempfile.TemporaryDirectory(dir=WORK) as folder:
            measure(*dataset_job("append_after_large_day", folder, versions))
            Path(folder, "records.csv").write_text("record_id\n" + "".join(f"{number}\n" for number in range(10_000)))
            request = (f"{folder}/dataset", "--records", f"{folder}/records.csv", "--json")
            run = measure("contribution_bounding", "withdraw", *request)
        rows.append(
            [str(versions), f"{run.seconds:.1f}", f"{run.gigabytes:.2f}", f"{run.answer['records_withdrawn']:,}"]
        )
    return rows


def reading_again() -> Rows:
    """Reading an older dataset's owners again, beside one `check` of each of its two snapshots of 5M records"""
    rows = [["late owners", "seconds", "peak GB", "both checks, seconds", "their peak GB", "ratio"]]
    with tempfile.TemporaryDirectory(dir=WORK) as folder:
        source, dataset = Path(folder, "source.parquet"), f"{folder}/dataset"
        measure(*dataset_job("add_unread_owners", standard_input(RECORDS // 2), source, 100))
        for day in range(2):
            _run_tasks(source, folder, RECORDS, day)
        commands = [("contribution_bounding", "check", dataset, "--json", "--dataset-version", day) for day in (1, 2)]
        checks = _in_all(side_by_side(*commands))
        for columns in (["owners"], ["owners", "cc"]):
            runs = [measure(*dataset_job("read_again", dataset, columns)) for _ in range(3)]
            run = _typical(runs)
            figures = (f"{side.seconds:.1f} {side.gigabytes:.2f}".split() for side in (run, checks))
            rows.append([f"{runs[0].answer:,}", *chain(*figures), f"{run.seconds / checks.seconds:.2f}"])
    return rows


def rules() -> Rows:
    """The four tasks on a snapshot, with a personal limit and an alias for every user"""
    rows = [["records", "users", "run", "seconds", "peak GB", "time / without", "memory / without"]]
    for records in (RECORDS // 5, RECORDS):
        source, tables = standard_input(records), WORK / "rules"
        users = measure(*dataset_job("write_rules", source, tables)).answer
        given = {"without": None, "first with them": tables, "next": tables}
        turns = [_run_days(source, [None, *given.values()])[1:] for _ in range(3)]  # each follows a snapshot
        runs = dict(zip(given, map(_typical, zip(*turns, strict=True)), strict=True))
        for name, run in runs.items():
            ratios = run.seconds / runs["without"].seconds, run.gigabytes / runs["without"].gigabytes
            figures = f"{run.seconds:.1f}", f"{run.gigabytes:.2f}", *(f"{ratio:.2f}" for ratio in ratios)
            rows.append([f"{records:,}", f"{users:,}", name, *figures])
    return rows


def ageing() -> Rows:
    """Asking whether a version is closed, after a run and a withdrawal on every day"""
    with tempfile.TemporaryDirectory(dir=WORK) as work:
        for years in (1, 3):
            measure(*dataset_job("age_dataset", f"{work}/{years}", 365 * years))
        turns = [[measure(*dataset_job("time_closed", f"{work}/{years}")).answer for years in (1, 3)] for _ in range(5)]
    rows = [["asked", "seconds after one year", "after three years", "ratio"]]
    for index, name in enumerate(("as the version is opened", "again, as a trainer does")):
        one, three = (statistics.median(turn[age][index] for turn in turns) for age in (0, 1))
        rows.append([name, f"{one:.3f}", f"{three:.3f}", f"{three / one:.1f}"])
    return rows


def appending() -> Rows:
    """365 daily appends of 1,000 records of 300 bytes, on a disk"""
    folder = WORK / "appending"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    days = measure(*job("daily_appends", folder, 365, 1000, [10, 16, 100, 365])).answer
    shutil.rmtree(folder)
    return [
        ["run", "CPU seconds", "time / time of run 10", "latest version, MB", "dataset, MB", "dataset / latest"]
    ] + [
        [
            str(day),
            f"{seconds:.1f}",
            f"{seconds / days[0][1]:.1f}",
            f"{latest / 1e6:.1f}",
            f"{whole / 1e6:.1f}",
            f"{whole / latest:.2f}",
        ]
        for day, seconds, latest, whole in days
    ]


def retention() -> Rows:
    """365 daily appends of 1,000 records of 300 bytes, with retain_for="90d" and keep_versions=3"""
    shown, runs, sizes = (120, 365), [], []
    with tempfile.TemporaryDirectory(dir=WORK) as work:
        Path(work, "growing").mkdir()
        for first, day in zip((1, shown[0]), shown, strict=True):
            measure(*dataset_job("retained_appends", f"{work}/growing", first, day - 1, 1000))
            shutil.copytree(f"{work}/growing", f"{work}/before-{day}")
        for day in shown * 5:  # in turns, and each in a process of its own
            shutil.rmtree(folder := Path(work, "once"), ignore_errors=True)
            shutil.copytree(f"{work}/before-{day}", folder)
            runs.append(measure(*dataset_job("retained_appends", folder, day, day, 1000)))
            sizes.append([_megabytes_in(folder / "dataset" / area) for area in ("versions", "_ledger", "manifests")])
    seconds = [statistics.median(run.answer for run in runs[side::2]) for side in (0, 1)]
    peaks = [max(run.gigabytes for run in runs[side::2]) for side in (0, 1)]
    figures = [[seconds[side], peaks[side], *sizes[side]] for side in (0, 1)]
    figures.append([late / early for early, late in zip(*figures, strict=True)])
    header = ["run", "CPU seconds", "peak GB", "versions, MB", "ledger, MB", "manifests, MB"]
    names = [*map(str, shown), "365 / 120"]
    return [header, *([name, *(f"{value:.2f}" for value in row)] for name, row in zip(names, figures, strict=True))]


def _megabytes_in(folder: Path) -> float:
    """Return the size of a folder's files, with each that several versions share counted in each."""
    return sum(file.stat().st_size for file in folder.rglob("*.*")) / 1e6
