"""Write the tasks on which the recommended capacity is judged: `capacity_tasks.py FOLDER`. It was fitted to none."""

from __future__ import annotations

import json
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.measure import PUBLIC_DATA
from contribution_bounding import bound
from contribution_bounding.options import Options
from contribution_bounding.ownership.opening import Inputs
from contribution_bounding.pipeline.sweep import sweep

CAPACITIES, EPSILONS = (1, 2, 4, 8, 16, 32, 64), (1, 3, 10)


def list_tasks() -> dict[str, pa.Table]:
    """Return each task's records, with `owners`, `title` and `label`."""
    papers = pq.read_table(PUBLIC_DATA / "acl-anthology.parquet")
    years = papers["year"].to_numpy().astype(int)

    def task(rows: np.ndarray, labels: np.ndarray, graph: str | None = None) -> pa.Table:
        owners = papers["owners"].take(rows)
        if graph:  # these have no contents, so their first records get the papers' titles, in a random order
            rows = np.random.default_rng(1).permutation(rows)
            owners = pq.read_table(PUBLIC_DATA / f"{graph}.parquet")["owners"][: len(rows)]
        return pa.table(
            {"record_id": rows, "owners": owners, "title": papers["title"].take(rows), "label": labels[rows]}
        )

    everything = np.arange(len(papers))
    return {
        "papers: from 2019 on?": task(everything, years >= 2019),
        "papers before 2016: from 2008 on?": task(np.flatnonzero(years < 2016), years >= 2008),
        "the same titles on `threads-math-sx`": task(everything, years >= 2019, "threads-math-sx"),
        "the same titles on `email-enron`": task(everything, years >= 2019, "email-enron"),
    }


def write_tasks(folder: Path) -> dict[str, dict[int, int | None]]:
    """Write each task's test records and what each capacity keeps. Return the recommendations, by epsilon."""
    recommended = {}
    for number, (name, records) in enumerate(list_tasks().items()):
        held_out = np.random.default_rng(0).random(len(records)) < 0.1
        pq.write_table(records.filter(held_out), folder / f"{number}-test.parquet")
        options = Options.parse(capacity=1, order="optimal")
        inputs = Inputs.open(training := records.filter(~held_out), None, None, options)
        advice = {epsilon: sweep(inputs, options, [], epsilon=epsilon).recommendation for epsilon in EPSILONS}
        recommended[name] = {epsilon: found.capacity if found else None for epsilon, found in advice.items()}
        for capacity in {*CAPACITIES, *filter(None, recommended[name].values())}:
            kept = bound(training, capacity, order="optimal").records
            pq.write_table(kept, folder / f"{number}-kept-{capacity}.parquet")
    return recommended


if __name__ == "__main__":
    print(json.dumps(write_tasks(Path(sys.argv[1]))))
