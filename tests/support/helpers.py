import json
import os
import socket
import time
from collections import Counter
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

ORDERS = ("random", "weight", "preference", "fewest_owners", "least_contested", "optimal")
PROJECT = Path(__file__).resolve().parents[2]
SHARED = PROJECT.parent / "shared" / "data"
MARKER = "marker-4711@secret.example"
# With its quick compiler alone, Java shrinks its code cache to less than Spark needs, and compiles over and over.
QUICK_JAVA = "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=256m -XX:+UseSerialGC"


def table(owners, ids=None, **columns):
    return pa.table({"record_id": list(range(len(owners))) if ids is None else ids, "owners": owners, **columns})


def write(path, records):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(records, path)
    return path


def kept_ids(result):
    return result.records["record_id"].to_pylist()


def contributions(owner_lists):
    return Counter(owner for owners in owner_lists for owner in set(owners))


def manifests(dataset):
    return [json.loads(path.read_text()) for path in sorted(Path(dataset).glob("manifests/*.json"))]


def read_version(dataset, manifest):
    return pq.read_table(Path(dataset) / manifest["path"])


def public_data(name):
    if not (SHARED / name).exists():
        pytest.skip(f"the public data set {name} is not beside the checkout")
    return SHARED / name


def need(found, what):
    """Skip on a machine without a program, but fail in CI."""
    if not found:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{what} is not installed")
    return found


def need_trainer():
    command = PROJECT / ".venv-training/bin/bounded-training"
    need(command.exists(), "the training environment, which `make test` sets up,")
    return command


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def wait_for(condition, what, seconds=240):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.2)
    return value


def call_of(task):
    """Return the call of a task's step outside any run, to open what `on_kill` must stop."""
    return task._describe_call(task, vars(task), vars(task).get, context={})
