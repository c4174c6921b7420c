"""What the benchmark runs in processes of their own: the peers, and us in memory."""

from __future__ import annotations

import json
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any


def generate(path: str, records: int, text_ids: bool, content_bytes: int) -> None:
    from benchmarks import graphs

    graphs.write_skewed(Path(path), records, text_ids=text_ids, content_bytes=content_bytes)


def duckdb_first_owner(source: str, output: str, capacity: int) -> dict[str, int]:
    """An easier job, whose result leaves other owners over the cap."""
    import duckdb

    database = duckdb.connect(config={"autoinstall_known_extensions": False})
    database.execute("SET enable_progress_bar = false")
    query = """
        COPY (SELECT * FROM read_parquet($source)
              QUALIFY row_number() OVER (PARTITION BY owners[1] ORDER BY hash(record_id)) <= $capacity) TO $output
    """
    row = database.execute(query, {"source": source, "capacity": capacity, "output": output}).fetchone()
    assert row is not None
    return {"records_kept": row[0]}


def python_greedy(source: str, output: str, capacity: int) -> dict[str, int]:
    import random

    import pyarrow.parquet as pq

    records = pq.read_table(source)
    owners = records["owners"].to_pylist()
    order = list(range(len(owners)))
    random.Random(0).shuffle(order)
    used: dict[Any, int] = {}
    kept = []
    for row in order:
        if all(used.get(user, 0) < capacity for user in owners[row]):
            kept.append(row)
            for user in set(owners[row]):
                used[user] = used.get(user, 0) + 1
    pq.write_table(records.take(sorted(kept)), output)
    return {"records_kept": len(kept)}


def in_memory(count: int, capacity: int) -> dict[str, Any]:
    """`bound()` from an Arrow table with raw ids, beside HeiHGM from a hypergraph that is already built."""
    import numpy as np
    from chszlablib import HyperGraph, IndependenceProblems

    from benchmarks import graphs
    from contribution_bounding import bound
    from contribution_bounding.engine.hypergraph import Hypergraph

    records = graphs.skewed(count)
    lists = records["owners"].combine_chunks()
    users, numbers = np.unique(lists.flatten(), return_inverse=True)
    rows = np.array(lists.value_parent_indices(), np.int32)
    graph = Hypergraph.from_links(rows, numbers.astype(np.int32), count, len(users))
    theirs = HyperGraph(len(users), count)
    for record, owners in enumerate(np.split(graph.owners, graph.offsets[1:-1])):
        theirs.set_edge(record, owners.tolist())
    theirs.set_capacities(np.full(len(users), capacity))
    theirs.finalize()
    return _alternate(
        ours=lambda: len(bound(records, capacity, order="optimal").records),
        peer=lambda: int(IndependenceProblems.bmatching(theirs, algorithm="greedy_degree_asc").num_matched),
    )


def hard(records: int, users: int, capacity: int) -> dict[str, Any]:
    from benchmarks import graphs
    from contribution_bounding import bound

    table = graphs.hard(records, users)
    started = time.perf_counter()
    summary = bound(table, capacity, order="optimal").summary
    return summary | {"seconds": time.perf_counter() - started}


def shares_of_orders(source: str, capacity: int) -> dict[str, Any]:
    from contribution_bounding import bound

    orders = ("fewest_owners", "least_contested")
    return {order: bound(source, capacity, order=order).summary["records_kept"] for order in orders}


def task(step: str, source: str, folder: str, capacity: int) -> Any:
    """One task of the shipped DAG, without Airflow around it."""
    from datetime import UTC, datetime

    from contribution_bounding.data.storage import locate
    from contribution_bounding.options import Options

    options, now = Options.parse(capacity=capacity, order="optimal"), datetime.now(UTC)
    extract, bounded, passed_on = (
        locate(folder) / "records.parquet",
        locate(folder) / "bounded.parquet",
        Path(folder, "result"),
    )
    result: Any
    if step == "extract":
        from contribution_bounding.data.window import Window
        from contribution_bounding.steps.extract import ExtractRequest, extract_files

        result = extract_files(ExtractRequest(locate(source), extract, options.columns, None, None, Window(None, now)))
    elif step == "bound":
        from contribution_bounding.steps.bound import BoundRequest, bound_records

        result = bound_records(BoundRequest(extract, options, bounded))
    elif step == "check":
        from contribution_bounding.steps.check import CheckRequest, check_bounded, describe_checked

        request = CheckRequest(bounded, options, extract=extract)
        result = describe_checked(json.loads(passed_on.read_text()), request, check_bounded(request))
    else:
        from contribution_bounding.publishing.dataset import Dataset
        from contribution_bounding.publishing.publish import Run, publish

        checked = json.loads(passed_on.read_text())
        result = publish(Dataset(locate(folder) / "dataset"), checked, bounded, None, Run("", "", ""), now)
    passed_on.write_text(json.dumps(result))
    return result


def publish_for_training(source: str, folder: str, cases: list[tuple[int, str, int]]) -> None:
    """Hold out a tenth as the public test data, then publish one dataset for each capacity, order and seed."""
    from datetime import UTC, datetime

    import numpy as np
    import pyarrow.parquet as pq

    from contribution_bounding.data.storage import locate
    from contribution_bounding.options import Options
    from contribution_bounding.publishing.dataset import Dataset
    from contribution_bounding.publishing.publish import Run, publish
    from contribution_bounding.steps.bound import BoundRequest, bound_records
    from contribution_bounding.steps.check import CheckRequest, check_bounded, describe_checked

    papers = pq.read_table(source, columns=["record_id", "owners", "title", "label"])
    held_out = np.random.default_rng(0).random(len(papers)) < 0.1
    pq.write_table(papers.filter(held_out), Path(folder, "test.parquet"))
    pq.write_table(papers.filter(~held_out), Path(folder, "train.parquet"))
    records, bounded = locate(folder) / "train.parquet", locate(folder) / "bounded.parquet"
    for capacity, order, seed in cases:
        options = Options.parse(capacity=capacity, order=order, seed=seed)
        before, request = bound_records(BoundRequest(records, options, bounded)), CheckRequest(bounded, options)
        checked = describe_checked(before, request, check_bounded(request))
        dataset = Dataset(locate(folder) / f"dataset-{capacity}-{order}-{seed}")
        publish(dataset, checked, bounded, None, Run("", "", ""), datetime.now(UTC))


def chart(folder: str) -> str:
    from benchmarks.chart import draw

    return str(draw(Path(folder)))


def _alternate(**contenders: Callable[[], int]) -> dict[str, Any]:
    kept = {name: run() for name, run in contenders.items()}  # also warms both up
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(5):
        for name, run in contenders.items():
            started = time.perf_counter()
            run()
            times[name].append(time.perf_counter() - started)
    return {name: {"records_kept": kept[name], "seconds": statistics.median(times[name])} for name in contenders}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*json.loads(sys.argv[2]))))
