"""What the Spark benchmark runs in a process of its own."""

from __future__ import annotations

import json
import statistics
import sys
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from resource import RUSAGE_SELF, getrusage
from typing import Any
from unittest import mock

from pyspark.sql import Window
from pyspark.sql import functions as f

from benchmarks.local_engine import CAPACITY
from benchmarks.measure import WORK
from contribution_bounding.connect.backends import backend_on
from contribution_bounding.core.storage import locate
from contribution_bounding.options import Options
from contribution_bounding.pipeline import bound as bounding
from contribution_bounding.spark import backend, selection
from contribution_bounding.spark.packed import remainder
from contribution_bounding.spark.session import Cluster

PHASES = {
    "packing": (selection, "pack_frame"),
    "numbering users": (selection, "build_graph"),
    "ranking records": (selection, "shuffle_records"),
    "rounds": (selection, "run_order"),
    "summary": (selection, "summarise"),
    "listing kept ids": (selection, "kept_rows"),
    "joining and writing": (backend, "write_table"),
}


def bound(source: str, order: str = "random", capacities: str | None = None) -> tuple[float, int]:
    """Bound a file on Spark. Return the seconds and the number of kept records."""
    started, options = time.perf_counter(), Options.parse(capacity=CAPACITY, order=order)
    request = bounding.BoundRequest(
        locate(source), options, locate(WORK) / "spark.parquet", capacities and locate(capacities)
    )
    kept = bounding.bound(request, backend_on(Cluster())).summary.records_kept
    return time.perf_counter() - started, kept


def cap_first_owner(spark: Any, source: str) -> float:
    """Cap only each record's first owner, with one window. Return the seconds."""
    started = time.perf_counter()
    place = f.row_number().over(Window.partitionBy(f.col("owners")[0]).orderBy(f.xxhash64("record_id")))
    kept = spark.read.parquet(source).withColumn("place", place).where(f.col("place") <= CAPACITY).drop("place")
    kept.write.mode("overwrite").parquet(f"{WORK}/spark-peer.parquet")
    return time.perf_counter() - started


def speed(spark: Any, numbers: str, addresses: str, with_busy_user: str) -> dict[str, Any]:
    """Time our jobs. Each has the seconds, the records kept, and the seconds of what it is compared with."""
    cap_first_owner(spark, numbers)  # warms the JVM up
    windows, found = [cap_first_owner(spark, numbers)], {}
    with mock.patch.object(remainder, "HANDOVER_ENTRIES", 0):
        found["`random`, every round distributed"] = bound(numbers)
    for order in ("optimal", "random"):
        windows.append(cap_first_owner(spark, numbers))
        found[f"`{order}`"] = bound(numbers, order)
    busy = bound(with_busy_user)
    windows_on_text = [cap_first_owner(spark, addresses)]
    on_text = bound(addresses)
    windows_on_text.append(cap_first_owner(spark, addresses))
    return {name: (*ours, "one window", statistics.median(windows)) for name, ours in found.items()} | {
        "`random`, e-mail addresses": (*on_text, "one window on them", min(windows_on_text)),
        "`random`, one user owns a tenth": (*busy, "`random`", found["`random`"][0]),
    }


def phases(spark: Any, *sources: str) -> list[dict[str, Any]]:
    """Measure the seconds and the shuffled bytes of each phase."""
    bound(sources[0])  # warms the JVM up
    found = []
    for source in sources:
        with _measuring_phases(spark) as measured:
            seconds, kept = bound(source)
        entries = spark.read.parquet(source).agg(f.sum(f.size("owners"))).collect()[0][0]
        found.append({"phases": measured, "seconds": seconds, "kept": kept, "entries": entries})
    return found


def capacities(spark: Any, small: str, source: str, limits: str) -> list[list[float]]:
    """Bound without these capacities and with them. Each run has its seconds, its records, and this process's peak."""
    bound(small)  # warms the JVM up
    return [
        [*bound(source, capacities=given), getrusage(RUSAGE_SELF).ru_maxrss * 1024 / 1e9] for given in (None, limits)
    ]


@contextmanager
def _measuring_phases(spark: Any) -> Iterator[dict[str, list[float]]]:
    measured: dict[str, list[float]] = defaultdict(lambda: [0.0, 0.0])

    def shuffled() -> int:
        context = spark.sparkContext._jsc.sc()
        context.listenerBus().waitUntilEmpty()
        return int(context.statusStore().executorList(True).head().totalShuffleWrite())

    def measuring(phase: str, function: Any) -> Any:
        def run(*arguments: Any) -> Any:
            started, before = time.perf_counter(), shuffled()
            result = function(*arguments)
            measured[phase][0] += time.perf_counter() - started
            measured[phase][1] += shuffled() - before
            return result

        return run

    with ExitStack() as patches:
        for phase, (module, name) in PHASES.items():
            patches.enter_context(mock.patch.object(module, name, measuring(phase, getattr(module, name))))
        yield measured


if __name__ == "__main__":
    name, driver_memory, *paths = sys.argv[1:]
    with Cluster(
        settings={"spark.ui.liveUpdate.period": "0", "spark.driver.memory": driver_memory}
    ).session() as session:
        print(json.dumps(globals()[name](session, *paths)))
