"""What the benchmark runs in processes of their own: the peers, and us in memory."""

from __future__ import annotations

import json
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from contribution_bounding.options import Order


def generate(path: str, records: int, text_ids: bool, content_bytes: int) -> None:
    """Write the standard input."""
    from benchmarks import graphs

    graphs.write_skewed(Path(path), records, text_ids=text_ids, content_bytes=content_bytes)


def add_busy_user(source: str, path: str) -> None:
    """Write the standard input again, with one more user."""
    from benchmarks import graphs

    graphs.write_with_busy_user(Path(source), Path(path))


def generate_mails(path: str, records: int) -> None:
    """Write mails as CSV or JSON Lines."""
    from benchmarks import graphs

    graphs.write_mails(Path(path), records)


def duckdb_first_owner(source: str, output: str, capacity: int) -> dict[str, int]:
    """Cap only each record's first owner: an easier job, whose result leaves other owners over the cap."""
    import duckdb

    database = duckdb.connect(config={"autoinstall_known_extensions": False})
    database.execute("SET enable_progress_bar = false")
    reader = {".parquet": "read_parquet", ".csv": "read_csv", ".jsonl": "read_json"}[Path(source).suffix]
    first = "split_part(owners, ';', 1)" if reader == "read_csv" else "owners[1]"
    query = f"""
        COPY (SELECT * FROM {reader}($source)
              QUALIFY row_number() OVER (PARTITION BY {first} ORDER BY hash(record_id)) <= $capacity) TO $output
    """
    row = database.execute(query, {"source": source, "capacity": capacity, "output": output}).fetchone()
    assert row is not None
    return {"records_kept": row[0]}


def python_greedy(source: str, output: str, capacity: int) -> dict[str, int]:
    """Keep records greedily in plain Python, as a peer."""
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
    """Time `bound()` on an Arrow table with raw ids, beside HeiHGM on a hypergraph that is already built."""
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
    """Time `optimal` on a graph whose users are all equally busy."""
    from benchmarks import graphs
    from contribution_bounding import bound

    table = graphs.hard(records, users)
    started = time.perf_counter()
    summary = bound(table, capacity, order="optimal").summary
    return summary | {"seconds": time.perf_counter() - started}


def chain(records: int) -> dict[str, Any]:
    """Time `optimal` with weights on a chain."""
    from benchmarks import graphs
    from contribution_bounding import bound

    for table in (graphs.chain(1000), graphs.chain(records)):  # the first loads the kernels
        started = time.perf_counter()
        summary = bound(table, 1, order="optimal", weight_column="weight").summary
    return summary | {"seconds": time.perf_counter() - started}


def shares_of_orders(source: str, capacity: int) -> dict[str, Any]:
    """Count what the two simple scored orders keep."""
    from contribution_bounding import bound

    orders: tuple[Order, ...] = ("fewest_owners", "least_contested")
    return {order: bound(source, capacity, order=order).summary["records_kept"] for order in orders}


def heaviest(source: str, capacity: int) -> dict[str, Any]:
    """Compare the orders `weight` and `optimal` on weighted records."""
    import pyarrow.parquet as pq

    from contribution_bounding import bound

    records = pq.read_table(source, columns=["record_id", "owners"])
    records = records.append_column("weight", [1 + records["record_id"].to_numpy() % 10])
    by_weight = bound(records, capacity, order="weight", weight_column="weight").records["weight"].to_numpy().sum()
    started = time.perf_counter()
    summary = bound(records, capacity, order="optimal", weight_column="weight").summary
    return summary | {"by_weight": int(by_weight), "seconds": time.perf_counter() - started}


def second_look(source: str, capacity: int) -> Any:
    """Time the search for suspect ids among an input's users, beside reading and selecting with it."""
    from contribution_bounding import bound
    from contribution_bounding.selection import problem

    real, spent = problem.find_suspect_ids, []  # type: ignore[attr-defined]

    def timed(*arguments: Any) -> Any:
        started = time.perf_counter()
        doubts = real(*arguments)
        spent.append(time.perf_counter() - started)
        return doubts

    problem.find_suspect_ids = timed  # type: ignore[attr-defined,assignment]
    started = time.perf_counter()
    summary = bound(source, capacity).summary
    return {"share": sum(spent) / (time.perf_counter() - started), **summary}


def personal_names(path: str, records: int, users: int) -> None:
    """Distinct names in the forms of many languages, with their titles and particles, as owners."""
    import numpy as np
    import pyarrow as pa
    import pyarrow.parquet as pq
    from faker import Faker

    Faker.seed(0)
    languages = "en_US en_IN de_DE fr_FR es_MX pt_BR it_IT nl_NL pl_PL tr_TR ru_RU ar_SA hi_IN zh_CN ja_JP ko_KR vi_VN"
    maker = Faker(languages.split())
    names = pa.array(sorted({maker.name() for _ in range(users)}))
    owners = names.take(np.random.default_rng(0).integers(0, len(names), 2 * records))
    lists = pa.ListArray.from_arrays(np.arange(0, 2 * records + 1, 2), owners)
    pq.write_table(pa.table({"record_id": np.arange(records), "owners": lists}), path)


def some_users(source: str, path: str, count: int) -> None:
    """Write a list of users to look up and withdraw."""
    import pyarrow.parquet as pq

    owners = next(pq.ParquetFile(source).iter_batches(count, columns=["owners"])).column(0).flatten().unique()
    Path(path).write_text("".join(f"{line}\n" for line in ["user_id", *owners[:count].to_pylist()]))


def run_step(
    step: str,
    before: Any,
    source: str,
    folder: str,
    dataset: str,
    options: Any,
    target: Any = None,
    capacities: Any = None,
) -> Any:
    """Run one step of the pipeline on the result of the one before."""
    from datetime import UTC, datetime

    from contribution_bounding.connect.backends import backend_on
    from contribution_bounding.core.dataset import Dataset
    from contribution_bounding.core.documents import Publisher
    from contribution_bounding.core.storage import locate
    from contribution_bounding.options.times import RunTimes

    backend, times = backend_on(None), RunTimes(datetime.now(UTC))
    records, bounded = locate(folder) / "records.parquet", locate(folder) / "bounded.parquet"
    if step == "extract":
        from contribution_bounding.pipeline.extract import ExtractRequest, extract

        return extract(ExtractRequest(locate(source), records, options, times.window("replace")), backend)
    if step == "bound":
        from contribution_bounding.pipeline.bound import BoundRequest, bound

        return bound(BoundRequest(records, options, bounded, capacities, before=before), backend)
    if step == "check":
        from contribution_bounding.pipeline.check import CheckRequest, check
        from contribution_bounding.publishing.plan import NO_TARGET

        return check(
            CheckRequest(bounded, options, before, capacities, extract=records, target=target or NO_TARGET), backend
        )
    from contribution_bounding.pipeline.publish import PublishRequest, publish

    return publish(
        PublishRequest(
            before, Dataset(locate(folder) / dataset), Publisher.of("", times.of_run.isoformat(), ""), times, locate
        ),
        backend,
    )


def paced(group_capacity: int | None) -> list[int]:
    """Count the records that each month of the sample adds to an append dataset."""
    from datetime import UTC, datetime

    import pandas as pd

    from contribution_bounding.connect.backends import backend_on
    from contribution_bounding.core.dataset import Dataset
    from contribution_bounding.core.storage import locate
    from contribution_bounding.options import Options
    from contribution_bounding.pipeline.bound import BoundRequest, bound
    from contribution_bounding.pipeline.target import note_position
    from contribution_bounding.publishing.plan import Target
    from include import sample

    groups = {"group_column": group_capacity and "month", "group_capacity": group_capacity}
    options, added = Options.parse(capacity=6, order="optimal", **groups), []
    with tempfile.TemporaryDirectory() as folder:
        sample.write_files(Path(folder))
        messages, records = pd.read_parquet(f"{folder}/messages.parquet"), locate(folder) / "records.parquet"
        for month, rows in messages.groupby(messages["sent_at"].dt.month):
            rows.assign(month=month).to_parquet(records.path, index=False)
            stored = Dataset(locate(folder) / "dataset")
            target = Target(stored, "append", datetime.now(UTC), note_position(stored))
            request = BoundRequest(records, options, locate(folder) / "bounded.parquet", target=target)
            bounded = bound(request, backend_on(None))
            added.append(bounded.summary.records_kept)
            run_step(
                "publish", run_step("check", bounded, "", folder, "", options, target), "", folder, "dataset", options
            )
    return added


def daily_appends(folder: str, days: int, records_a_day: int, shown: list[int]) -> list[list[float]]:
    """Append records of 300 bytes each day, as the task group does. Return the time and the sizes on some days."""
    from datetime import UTC, datetime

    import numpy as np
    import pyarrow as pa
    import pyarrow.parquet as pq

    from contribution_bounding.connect.backends import backend_on
    from contribution_bounding.core.dataset import Dataset
    from contribution_bounding.core.storage import locate
    from contribution_bounding.options import Options
    from contribution_bounding.pipeline.bound import BoundRequest, bound
    from contribution_bounding.pipeline.target import note_position
    from contribution_bounding.publishing.plan import Target

    options, chance, rows = Options.parse(capacity=4), np.random.default_rng(0), []
    dataset, records, bounded = (locate(folder) / name for name in ("dataset", "records.parquet", "bounded.parquet"))
    for day in range(1, days + 1):
        ids = np.arange(records_a_day) + day * records_a_day
        contents = [chance.bytes(300) for _ in ids]
        pq.write_table(pa.table({"record_id": ids, "owners": ids // 2, "contents": contents}), records.path)
        started = time.process_time()
        target = Target(Dataset(dataset), "append", datetime.now(UTC), note_position(Dataset(dataset)))
        result = bound(BoundRequest(records, options, bounded, target=target, as_folder=True), backend_on(None))
        for step in ("check", "publish"):
            result = run_step(step, result, "", folder, "dataset", options, target)
        bounded.remove()
        if day in shown:
            seconds = time.process_time() - started
            sizes = {file.stat().st_ino: file.stat().st_size for file in Path(dataset.path).rglob("*.*")}
            latest = sum(file.stat().st_size for file in Path(result.uri).iterdir())
            rows.append([day, seconds, latest, sum(sizes.values())])
    return rows


def with_busiest_exempt(source: str, count: int) -> list[int]:
    """Return the records kept at b = 4, then with the busiest owners exempt, and how many of those nobody protects."""
    import pyarrow.parquet as pq

    from contribution_bounding import bound

    records = pq.read_table(source, columns=["record_id", "owners"])
    busiest = records["owners"].to_pandas().map(set).explode().value_counts().index[:count].tolist()
    capped, freed = (bound(records, 4, order="optimal", exempt=exempt).summary for exempt in (None, busiest))
    return [len(records), capped["records_kept"], freed["records_kept"], freed["records_without_protected_owner"]]


def publish_for_training(source: str, folder: str, cases: list[tuple[int, str, int]]) -> None:
    """Hold out a tenth as the public test data, then publish one dataset for each capacity, order and seed."""
    import numpy as np
    import pyarrow.parquet as pq

    from contribution_bounding.options import Options

    papers = pq.read_table(source, columns=["record_id", "owners", "title", "label", "year"])
    papers = papers.append_column("is_recent", [papers["year"].to_numpy().astype(int) >= 2019])
    held_out = np.random.default_rng(0).random(len(papers)) < 0.1
    pq.write_table(papers.filter(held_out), Path(folder, "test.parquet"))
    pq.write_table(papers.filter(~held_out), Path(folder, "train.parquet"))
    for capacity, order, seed in cases:
        options, result = Options.parse(capacity=capacity, order=order, seed=seed), None
        for step in ("extract", "bound", "check", "publish"):
            result = run_step(
                step, result, f"{folder}/train.parquet", folder, f"dataset-{capacity}-{order}-{seed}", options
            )


def publish_canaries(folder: str, users: int, capacity: int) -> None:
    """Publish the dataset of the audit."""
    import numpy as np
    import pyarrow as pa
    import pyarrow.parquet as pq

    from contribution_bounding.options import Options

    canary, is_in = np.repeat(np.arange(users), capacity), np.random.default_rng(1).random(users) < 0.5
    columns = {"record_id": np.arange(len(canary)), "owners": canary, "canary": canary, "is_in": is_in[canary]}
    pq.write_table(pa.table(columns), source := f"{folder}/canaries.parquet")
    result = None
    for step in ("extract", "bound", "check", "publish"):
        result = run_step(step, result, source, folder, "dataset", Options.parse(capacity=capacity))


def chart(folder: str) -> str:
    """Draw the chart, and return its path."""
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
