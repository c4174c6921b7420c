"""What the benchmark runs on datasets, each in a process of its own. A step imports only what its task would."""

from __future__ import annotations

import json
import statistics
import sys
import tempfile
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from contribution_bounding.connect.backends import backend_on
from contribution_bounding.core.dataset import Dataset
from contribution_bounding.core.documents import Publisher, StatedCeiling, to_json
from contribution_bounding.core.storage import Location, locate
from contribution_bounding.options import Options
from contribution_bounding.options.times import RunTimes, Window
from contribution_bounding.results.steps import StepResult, read_result

STEPS = ("extract", "bound", "check", "publish")
FIRST_DAY = datetime(2020, 1, 1, tzinfo=UTC)


class Run:
    """One run of the task group in `folder`, without Airflow around it. Each step opens the dataset for itself."""

    def __init__(self, folder: Location, source: Location, day: int, options: Options, **more: Any) -> None:
        self.folder, self.source, self.options, self.more = folder, source, options, more
        self.records, self.bounded = folder / "records.parquet", folder / "bounded.parquet"
        self.times, self.mode = RunTimes(FIRST_DAY + timedelta(days=day + 1)), more.get("mode", "replace")

    def complete(self) -> None:
        """Do all four steps."""
        result = None
        for step in STEPS:
            result = getattr(self, step)(result)

    def extract(self, before: None) -> StepResult:
        """Copy the source, or in append mode its day."""
        from msgspec.structs import replace

        from contribution_bounding.pipeline.extract import ExtractRequest, extract
        from contribution_bounding.pipeline.target import note_position

        position, is_daily = note_position(self._dataset(), before_reading=True), self.mode == "append"
        window = Window(self.times.of_run - timedelta(days=1) if is_daily else None, self.times.of_run)
        request = ExtractRequest(
            self.source, self.records, self.options, window, "at" if is_daily else None, is_staged=True
        )
        return replace(extract(request, backend_on(None)), log_position=position)

    def bound(self, before: StepResult) -> StepResult:
        """Select under the dataset's rules."""
        from contribution_bounding.pipeline.bound import BoundRequest, bound

        given = {"capacities": self.more.get("capacities"), "target": self._target(before), "before": before}
        given["within_budget"] = "registry" in self.more
        request = BoundRequest(self.records, self.options, self.bounded, as_folder=self.mode == "append", **given)
        return bound(request, backend_on(None))

    def check(self, before: StepResult) -> StepResult:
        """Count again, against the extract too."""
        from contribution_bounding.pipeline.check import CheckRequest, check

        given = {"capacities": self.more.get("capacities"), "target": self._target(before)}
        return check(CheckRequest(self.bounded, self.options, before, extract=self.records, **given), backend_on(None))

    def publish(self, before: StepResult) -> StepResult:
        """Commit the version."""
        from contribution_bounding.pipeline.publish import PublishRequest, publish

        publisher, keep = Publisher.of("", self.times.of_run.isoformat(), ""), self.more.get("keep_versions")
        request = PublishRequest(before, self._dataset(), publisher, self.times, locate, keep_versions=keep)
        published = publish(request, backend_on(None))
        self.bounded.remove()
        return published

    def _dataset(self) -> Dataset:
        return Dataset(self.folder / "dataset")

    def _target(self, before: StepResult) -> Any:
        from contribution_bounding.publishing.plan import Target

        rules: dict[str, Any] = {name: self.more.get(name) for name in ("ceiling", "retain_for", "registry")}
        return Target(self._dataset(), self.mode, self.times.of_run, before.log_position, **rules)


def _snapshot(source: str, folder: str, capacity: int, day: int, tables: str | None) -> Run:
    aliases, capacities = (locate(tables) / name if tables else None for name in ("aliases.parquet", "limits.parquet"))
    options = Options.parse(capacity=capacity, order="optimal", aliases=aliases)
    return Run(locate(folder), locate(source), day, options, capacities=capacities)


def task(
    step: str,
    source: str,
    folder: str,
    capacity: int,
    day: int,
    tables: str | None = None,
    ceiling: float | None = None,
) -> Any:
    """Run one task of the shipped DAG. `tables` is a folder from `write_rules`.

    With a `ceiling` the dataset is in a registry, and is bounded within the budget.
    """
    passed_on = Path(folder, "result")
    before = None if step == "extract" else read_result(json.loads(passed_on.read_text()))
    run = _snapshot(source, folder, capacity, day, tables)
    run.more |= {"registry": locate(folder) / "registry", "ceiling": StatedCeiling(ceiling)} if ceiling else {}
    result = to_json(getattr(run, step)(before))
    passed_on.write_text(json.dumps(result))
    return result


def publish_years(source: str, folder: str, first: int, last: int, capacity: int, ceiling: float | None) -> Any:
    """Publish the papers of some years in one process, leave them as `window.parquet`, and return the summary."""
    import pyarrow.parquet as pq

    Path(folder).mkdir(exist_ok=True)
    window = f"{folder}/window.parquet"
    pq.write_table(pq.read_table(source, filters=[("year", ">=", first), ("year", "<=", last)]), window)
    return [task(step, window, folder, capacity, last - 2000, None, ceiling) for step in STEPS][-1]["summary"]


def write_rules(source: str, folder: str) -> int:
    """Write a limit and an alias for every user of an input. Return their number."""
    import numpy as np
    import pyarrow as pa
    import pyarrow.compute as pc
    import pyarrow.parquet as pq

    batches = pq.ParquetFile(source).iter_batches(1 << 21, columns=["owners"])
    users = pa.array(np.unique(np.concatenate([np.unique(batch.column(0).flatten()) for batch in batches])))
    aliases = pc.binary_join_element_wise("old", users.cast(pa.string()), "-")
    Path(folder).mkdir(exist_ok=True)
    pq.write_table(pa.table({"user_id": users, "capacity": 2 + np.arange(len(users)) % 5}), f"{folder}/limits.parquet")
    pq.write_table(pa.table({"alias": aliases, "user_id": users}), f"{folder}/aliases.parquet")
    return len(users)


def add_unread_owners(source: str, destination: str, every: int) -> None:
    """Copy an input with the column `cc`, in which one of so many records names an owner of another."""
    import numpy as np
    import pyarrow as pa
    import pyarrow.compute as pc
    import pyarrow.parquet as pq

    records = pq.read_table(source)
    others = pc.list_element(records["owners"], 0).to_numpy()[::-1]
    cc = pa.array(others, mask=np.arange(len(records)) % every > 0)
    pq.write_table(records.append_column("cc", cc), destination)


def read_again(folder: str, owner_columns: list[str]) -> int:
    """Make a dataset look as if an earlier release had read it, and had seen no owner but in `owners`.

    Then read its owners again, and return how many late ones it has.
    """
    from contribution_bounding.pipeline.late_owners import record_owners_read_again
    from contribution_bounding.pipeline.local import LocalWorkspace

    dataset = Dataset(locate(folder))
    for entry in dataset.log_entries([]):
        (dataset.root / "_ledger" / str(entry.folder_name)).remove()
    (dataset.root / "opt_outs").remove()
    for path in Path(folder).glob("manifests/0*.json"):
        stored = json.loads(path.read_text())
        stored["options"]["owner_columns"] = owner_columns
        path.write_text(json.dumps(stored | {"matching_version": 2}))
    record_owners_read_again(dataset, LocalWorkspace())
    return sum(file.rows for file in dataset.log_entries([])[-1].late_owners)


def _append_day(root: Location, day: int, records: int, users: int, **more: Any) -> float:
    """Append a day of records of 300 bytes. Return the CPU seconds of its run."""
    import numpy as np
    import pyarrow as pa
    import pyarrow.parquet as pq

    ids, chance = np.arange(records) + day * records, np.random.default_rng(day)
    columns = {"record_id": ids, "owners": ids % users, "at": [FIRST_DAY + timedelta(days=day)] * records}
    Path(root.path).mkdir(exist_ok=True)
    pq.write_table(pa.table(columns | {"contents": [chance.bytes(300) for _ in ids]}), (root / "source.parquet").path)
    started = time.process_time()
    Run(root, root / "source.parquet", day, Options.parse(capacity=4), mode="append", **more).complete()
    return time.process_time() - started


def retained_appends(folder: str, first: int, last: int, records_a_day: int) -> float:
    """Run these days of a dataset that retains 90 days and keeps 3 versions. Return the seconds of the last day."""

    def run(root: str, day: int) -> float:
        return _append_day(locate(root), day, records_a_day, 50 * records_a_day, retain_for=90 * 86400, keep_versions=3)

    with tempfile.TemporaryDirectory(dir=folder) as other:
        for day in (1, 2):  # which loads the libraries and the kernels
            run(other, day)
    return [run(folder, day) for day in range(first, last + 1)][-1]


def append_after_large_day(folder: str, days: int) -> None:
    """Append 20,000 records on the first day, and one on each of the others."""
    _append_day(locate(folder), 0, 20_000, 10**9)
    for day in range(20_000, 20_000 + days - 1):  # a day's ids follow from its number
        _append_day(locate(folder), day, 1, 10**9)


def age_dataset(folder: str, days: int) -> None:
    """Store the documents of so many days, each with a run and then a withdrawal that closes all earlier versions.

    Two real days are run, and their documents are the pattern for the others: real ones would take hours.
    """
    from msgspec.structs import replace

    from contribution_bounding.core.documents import LogEntry
    from contribution_bounding.pipeline.requests import Request
    from contribution_bounding.pipeline.withdraw import withdraw

    root = locate(folder)
    dataset = Dataset(root / "dataset")
    for day in (0, 1):
        _append_day(root, day, 100, 100)
        (root / "users.csv").write(f"user_id\n{day}\n".encode())
        withdraw(Request(dataset, root / "users.csv"))
    of_run, of_withdrawal = dataset.manifests()[-2:]
    entry = dataset.read_all(LogEntry)[-1]
    for day in range(3, days + 1):
        version = 2 * day - 1
        dataset.commit(replace(of_run, version=version, opt_outs_read=day - 1))
        holding = tuple(range(1, version + 1))
        dataset.commit(replace(entry, number=day, versions_seen=version, versions_holding=holding))
        dataset.commit(replace(of_withdrawal, version=version + 1, opt_outs_read=day))


def time_closed(folder: str) -> list[float]:
    """Return the seconds to ask whether the last version is closed: as it is opened, and again as a trainer does."""
    from contribution_bounding.core.access import require_not_closed
    from contribution_bounding.core.documents import Manifest

    dataset, seconds = Dataset(locate(folder) / "dataset"), []
    for _ in range(21):  # one answer takes less time than one pass of Python's garbage collector
        started = time.perf_counter()
        require_not_closed(dataset, dataset.last_number(Manifest))
        seconds.append(time.perf_counter() - started)
    return [seconds[0], statistics.mean(seconds[1:])]


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*json.loads(sys.argv[2]))))
