"""A budget for each person: how long training can go on, and what that costs."""

from __future__ import annotations

import json
import shutil
import statistics
import subprocess
import tempfile
from pathlib import Path
from typing import Any

from benchmarks.datasets import STEPS
from benchmarks.local_engine import RECORDS, Rows
from benchmarks.measure import PROJECT, PUBLIC_DATA, WORK, dataset_job, measure, standard_input

YEARS, CAPACITY, TURNS = range(2005, 2025), 4, 3


def yearly() -> Rows:
    """20 yearly runs on the last three years of acl-anthology, b = 4, with a ceiling worth three runs"""
    rows = [["year", "usual records", "share kept within budget", "people lowered", "left out", "highest epsilon"]]
    if not (source := PUBLIC_DATA / "acl-anthology.parquet").exists():
        print("Set BENCH_DATA to the folder with acl-anthology.parquet.")
        return rows
    ceiling = _in_trainer("three_runs", CAPACITY)
    with tempfile.TemporaryDirectory(dir=WORK) as work:
        member, alone = Path(work, "member"), Path(work, "alone")
        for year in YEARS:
            usual, kept = (
                measure(*dataset_job("publish_years", source, folder, year - 2, year, CAPACITY, limit)).answer
                for folder, limit in ((alone, None), (member, ceiling))
            )
            highest = _in_trainer("train", member / "dataset", f"{work}/models")
            counts = (f"{kept[name]:,}" for name in ("users_lowered_for_budget", "users_out_of_budget"))
            share = f"{kept['records_kept'] / usual['records_kept']:.0%}"
            rows.append([str(year), f"{usual['records_kept']:,}", share, *counts, f"{highest:.4f} of {ceiling}"])
        _in_trainer("copy_runs", member / "registry", alone / "dataset")
        # The usual versions hold more people. That dataset joins a registry too, and has one more run.
        joined = Path(shutil.copytree(alone, Path(work, "joined")))
        measure(*dataset_job("publish_years", source, joined, year - 2, year, CAPACITY, 1000))
        _in_trainer("train", joined / "dataset", f"{work}/models")
        for folder in (member, joined):
            charges = [[_in_trainer("time_last_charge", place) for place in (alone, folder)] for _ in range(TURNS)]
            people = _in_trainer("time_spent", folder / "registry")["people"]
            print(f"The last charge, with {people:,} people: {_compare(charges)}")
        print(f"The four tasks of a run: {_time_tasks(member / 'window.parquet', alone, member, ceiling)}\n")
    return rows


def member() -> Rows:
    """The four tasks on a snapshot, alone and as a member of a registry"""
    rows = [["records", "alone, and as a member"]]
    for records in (RECORDS // 5, RECORDS):
        with tempfile.TemporaryDirectory(dir=WORK) as alone, tempfile.TemporaryDirectory(dir=WORK) as joined:
            rows.append([f"{records:,}", _time_tasks(standard_input(records), Path(alone), Path(joined), 10)])
    return rows


def many_people() -> Rows:
    """A registry of 1M people and 100 runs, each with its own noise, and on a random fifth or all of them"""
    rows = [["people in a run", "work", "seconds", "peak GB"]]
    for share in (0.2, 1):
        with tempfile.TemporaryDirectory(dir=WORK) as work:
            Path(work, "source.csv").write_text("record_id,owners\n" + "".join(f"{n},a\n" for n in range(CAPACITY)))
            for step in STEPS:
                measure(*dataset_job("task", step, f"{work}/source.csv", work, CAPACITY, 0, None, 1000))
            _in_trainer("invent_runs", work, 1_000_000, 100, share)
            for name, call in (("charge", ("time_last_charge", work)), ("spent", ("time_spent", f"{work}/registry"))):
                found = _in_trainer(*call)
                rows.append([f"{share:.0%}", name, f"{found['seconds']:.0f}", f"{found['gigabytes']:.2f}"])
    return rows


def _time_tasks(source: Path, alone: Path, joined: Path, ceiling: float) -> str:
    def run(folder: Path, day: int, limit: float | None) -> dict[str, float]:
        tasks = (measure(*dataset_job("task", step, source, folder, CAPACITY, day, None, limit)) for step in STEPS)
        return {"seconds": sum(task.seconds for task in tasks)}

    return _compare([[run(alone, day, None), run(joined, day, ceiling)] for day in range(100, 100 + TURNS)])


def _compare(turns: list[list[dict[str, float]]]) -> str:
    alone, joined = (statistics.median(run["seconds"] for run in side) for side in zip(*turns, strict=True))
    return f"{alone:.2f} s without a registry and {joined:.2f} s in one, a ratio of {joined / alone:.2f}"


def _in_trainer(name: str, *arguments: object) -> Any:
    command = [PROJECT / ".venv-training/bin/python", PROJECT / "include/training/registry_jobs.py"]
    return json.loads(subprocess.check_output([*command, name, json.dumps(arguments, default=str)]))
