"""Time and peak memory of a whole process."""

from __future__ import annotations

import json
import os
import statistics
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

PROJECT = Path(__file__).resolve().parents[1]
WORK = PROJECT / ".bench"
PUBLIC_DATA = Path(os.environ.get("BENCH_DATA") or PROJECT.parent / "shared" / "data")


@dataclass(frozen=True)
class Measured:
    """The time and the peak memory of one process, and what it printed."""

    seconds: float
    gigabytes: float
    answer: Any


def measure(*arguments: object) -> Measured:
    """Run `python -m ...`, which prints JSON. A child starts with its parent's peak, so the parent must stay small."""
    started = time.perf_counter()
    process = subprocess.Popen([sys.executable, "-m", *map(str, arguments)], stdout=subprocess.PIPE, cwd=PROJECT)
    assert process.stdout is not None
    output = process.stdout.read()
    _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - started
    if status:
        raise SystemExit(f"failed: {' '.join(map(str, arguments))}")
    return Measured(seconds, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9, json.loads(output))


def side_by_side(*commands: tuple[object, ...], repeats: int = 3) -> list[Measured]:
    """Alternate the commands, so that a busy spell hits all alike. The median time and the highest peak of each."""
    rounds = [[measure(*command) for command in commands] for _ in range(repeats)]
    return [
        Measured(statistics.median(run.seconds for run in runs), max(run.gigabytes for run in runs), runs[0].answer)
        for runs in zip(*rounds, strict=True)
    ]


def job(name: str, *arguments: object) -> tuple[object, ...]:
    """Return the command that runs a function of `jobs.py`."""
    return ("benchmarks.jobs", name, json.dumps(arguments, default=str))


def dataset_job(name: str, *arguments: object) -> tuple[object, ...]:
    """Return the command that runs a function of `dataset_jobs.py`."""
    return ("benchmarks.dataset_jobs", name, json.dumps(arguments, default=str))


def ours(source: Path, capacity: int, *flags: object) -> tuple[object, ...]:
    """Return the command that bounds a file."""
    return (
        "contribution_bounding",
        "bound",
        source,
        "--output",
        WORK / "out.parquet",
        "--capacity",
        capacity,
        "--json",
        *flags,
    )


def standard_input(records: int, *, text_ids: bool = False, content_bytes: int = 0) -> Path:
    """Return the generated input of this size, and write it if it is absent."""
    path = WORK / f"skewed-{records}-{'text' if text_ids else 'integer'}-{content_bytes}.parquet"
    if not path.exists():
        measure(*job("generate", path, records, text_ids, content_bytes))
    return path
