"""What the Spark benchmark runs in a process of its own."""

from __future__ import annotations

import itertools
import json
import statistics
import sys
import time
from typing import Any
from unittest import mock

from contribution_bounding.backends import backend_on
from contribution_bounding.core.storage import locate
from contribution_bounding.options import Options
from contribution_bounding.pipeline import bound as bounding
from contribution_bounding.spark.session import Cluster


def bound(source: str, folder: str, capacity: int, order: str = "random") -> int:
    """Bound a file on Spark, and return the number of kept records."""
    options = Options.parse(capacity=capacity, order=order)
    request = bounding.BoundRequest(locate(source), options, locate(folder) / "spark.parquet")
    return bounding.bound(request, backend_on(Cluster())).summary.records_kept


def speed(spark: Any, source: str, folder: str, capacity: int) -> dict[str, Any]:
    """Time our orders beside one window by first owner."""
    from pyspark.sql import Window
    from pyspark.sql import functions as f

    from contribution_bounding.spark import rounds

    def first_owner() -> float:
        started = time.perf_counter()
        place = f.row_number().over(Window.partitionBy(f.col("owners")[0]).orderBy(f.xxhash64("record_id")))
        kept = spark.read.parquet(source).withColumn("place", place).where(f.col("place") <= capacity).drop("place")
        kept.write.mode("overwrite").parquet(f"{folder}/spark-peer.parquet")
        return time.perf_counter() - started

    def ours(order: str) -> tuple[float, int]:
        started = time.perf_counter()
        kept = bound(source, folder, capacity, order)
        seconds = time.perf_counter() - started
        peer.append(first_owner())
        return seconds, kept

    first_owner()  # warms the JVM up
    peer = [first_owner()]
    found = {f"ours, `{order}`": ours(order) for order in ("random", "optimal")}
    with mock.patch.object(rounds, "REMAINDER_ENTRIES", 0):
        started = time.perf_counter()
        kept = bound(source, folder, capacity)
        found["ours, `random`, every round distributed"] = (time.perf_counter() - started, kept)
    peer_kept = spark.read.parquet(f"{folder}/spark-peer.parquet").count()
    return {"first owner only": (statistics.median(peer), peer_kept), **found}


def shuffle(spark: Any, source: str, folder: str, capacity: int) -> dict[str, Any]:
    """Measure the bytes that are shuffled before, in and after each round."""
    from contribution_bounding.spark import rounds, selection

    totals = [0]

    def marking(function: Any) -> Any:
        def marked(*arguments: Any) -> Any:
            context = spark.sparkContext._jsc.sc()
            context.listenerBus().waitUntilEmpty()
            totals.append(context.statusStore().executorList(True).head().totalShuffleWrite())
            return function(*arguments)

        return marked

    spark.conf.set("spark.sql.autoBroadcastJoinThreshold", "-1")
    with (
        mock.patch.multiple(rounds, REMAINDER_ENTRIES=0, BROADCAST_BYTES=0, _unanimous=marking(rounds._unanimous)),
        mock.patch.object(selection, "_summarise", marking(selection._summarise)),
    ):
        bound(source, folder, capacity)
    marking(lambda: None)()
    before, *each_round, after = (later - earlier for earlier, later in itertools.pairwise(totals))
    return {"before": before, "rounds": each_round, "after": after}


if __name__ == "__main__":
    name, source_path, work, limit = sys.argv[1:]
    with Cluster(settings={"spark.ui.liveUpdate.period": "0"}).session() as session:
        print(json.dumps({"speed": speed, "shuffle": shuffle}[name](session, source_path, work, int(limit))))
