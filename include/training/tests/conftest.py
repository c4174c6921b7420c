import hashlib
import json
import random

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from bounded_training.cli import main
from bounded_training.core.dataset import Dataset
from bounded_training.core.documents import MATCHING_VERSION, Ceiling, LogEntry, ReaderManifest
from bounded_training.core.storage import locate


def texts(count, seed=0):
    chance = random.Random(seed)
    labels = [chance.random() < 0.5 for _ in range(count)]
    words = [f"{'red' if label else 'blue'} word{chance.randrange(20)}" for label in labels]
    return pa.table({"text": pa.array(words, pa.string()), "label": pa.array(labels, pa.bool_())})


@pytest.fixture
def dataset(tmp_path):
    return tmp_path / "dataset"


@pytest.fixture
def publish(dataset):
    """Write a version as the published format is described. The provider's tests feed in real ones."""

    def publish(records=100, day=1, **changes):
        number = len(list(dataset.glob("manifests/*"))) + 1
        path = f"versions/v{number}/part-00000.parquet"
        for folder in (f"versions/v{number}", "manifests"):
            (dataset / folder).mkdir(parents=True, exist_ok=True)
        table = texts(records, seed=number - 1) if isinstance(records, int) else records
        records = len(table)
        pq.write_table(table, dataset / path)
        data = (dataset / path).read_bytes()
        manifest = {
            "format_version": 1,
            "version": number,
            "mode": "replace",
            "data_time": f"2026-01-{day:02d}T00:00:00+00:00",
            "files": [{"path": path, "rows": records, "bytes": len(data), "sha256": hashlib.sha256(data).hexdigest()}],
            "records": records,
            "max_contribution": 1,
            "records_missing_owner": 0,
            "matching_version": MATCHING_VERSION,
            "graph_hash": str(number),
            "withdrawn_since_version": None,
            "checks": [{"passed": True}],
        }
        (dataset / f"manifests/{number:08d}.json").write_text(json.dumps(manifest | changes))
        return dataset / path

    return publish


@pytest.fixture
def set_ceiling(dataset):
    """Add the entry to the log with which the provider stores `max_epsilon`."""

    def set_ceiling(epsilon, delta=1e-6):
        add_entry(dataset, by="run", ceiling=Ceiling(epsilon, delta))

    return set_ceiling


def add_entry(dataset, **fields):
    stored = Dataset(locate(dataset))
    plain = {"users": (), "records": (), "versions_holding": (), "data_time": None, "exact_ids": False}
    numbers = {"number": stored.last_number(LogEntry) + 1, "versions_seen": stored.last_number(ReaderManifest)}
    assert stored.commit(
        LogEntry(format_version=3, recorded_at="2026-01-01T00:00:00+00:00", **numbers, **plain | fields)
    )


def with_ids(table, start=0):
    return table.add_column(0, "record_id", pa.array(range(start, start + len(table)), pa.int64()))


def runs_on(dataset):
    return Dataset(locate(dataset)).reservations()


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run the command. Return its JSON, or else its exit code and all that it printed."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        code = main(line.split())
        output, error = capsys.readouterr()
        return json.loads(output) if "--json" in line and not code else f"{code} {output}{error}"

    return run
