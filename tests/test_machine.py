"""Cores, memory and compiled kernels."""

import multiprocessing
import os
import subprocess
import sys
import warnings

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from benchmarks import graphs
from contribution_bounding import BoundingError, bound
from contribution_bounding.engine.hashing import hash_integers, hash_texts
from contribution_bounding.runtime import machine, threads
from contribution_bounding.tables.conversion import utf8_and_offsets
from tests.support.helpers import kept_ids, write

V1, V2 = "4:memory:/pod/task\n1:cpu,cpuacct:/pod/task\n", "0::/pod/task\n"


@pytest.mark.parametrize(
    ("groups", "files", "cores", "memory"),
    [
        (V2, {"cpu.max": "250000 100000", "memory.max": "5000"}, 3, 5000),
        (V2, {"pod/task/cpu.max": "max 100000", "pod/cpu.max": "50000 100000", "pod/task/memory.max": "max"}, 1, 10240),
        (V1, {"cpu/cpu.cfs_quota_us": "200000", "cpu/cpu.cfs_period_us": "100000"}, 2, 10240),
        (
            V1,
            {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "1", "memory/pod/memory.limit_in_bytes": "9"},
            64,
            9,
        ),
    ],
)
def test_a_container_s_limits(tmp_path, monkeypatch, groups, files, cores, memory):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": groups, "proc/meminfo": "MemTotal: 8 kB\nSwapTotal: 2 kB"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "ROOT", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(64), raising=False)
    assert (machine.usable_cores(), machine.usable_memory()) == (cores, memory)


@pytest.mark.parametrize("order", ["random", "least_contested", "optimal"])
def test_the_number_of_threads_changes_nothing(tmp_path, monkeypatch, order):
    records = graphs.skewed(5000)
    expected = bound(records, 2, order=order)
    pq.write_table(records, tmp_path / "in.parquet", row_group_size=300)
    monkeypatch.setattr(threads, "SLICE", 97)
    for count in ("1", "2", "7"):
        monkeypatch.setenv("BOUNDING_THREADS", count)
        result = bound(tmp_path / "in.parquet", 2, order=order)
        assert (kept_ids(result), result.summary) == (kept_ids(expected), expected.summary)


def test_a_forked_child_can_work_after_its_parent_has(monkeypatch):
    monkeypatch.setattr(threads, "SLICE", 97)
    bound(records := graphs.skewed(2000), 2)
    child = multiprocessing.get_context("fork").Process(target=bound, args=(records, 2))
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # about pytest's own threads
        child.start()
    child.join(120)
    assert child.exitcode == 0


def test_integers_hash_as_their_text():
    numbers = np.array([-(2**63), 2**63 - 1, 0, -1, *(sign * 10**n - 1 for n in range(19) for sign in (1, -1))])
    assert (hash_integers(numbers, 3) == hash_texts(*utf8_and_offsets(pa.array(numbers)), 3)).all()


@pytest.mark.parametrize(("gigabytes", "estimate"), [("0.1", "0.26"), ("0.3", "0.31")])
def test_a_job_that_cannot_fit_is_refused_with_the_estimate(monkeypatch, gigabytes, estimate):
    """The second is seen only from the owners of the first batch."""
    owners = pa.FixedSizeListArray.from_arrays(np.zeros(40_000_000, np.int8), 100)
    monkeypatch.setenv("BOUNDING_MEMORY_GB", gigabytes)
    with pytest.raises(BoundingError, match=rf"400,000 rows need at least {estimate} GB.*BOUNDING_ENGINE .* to spark"):
        bound(pa.table({"owners": owners}), 1)


@pytest.mark.slow
@pytest.mark.system
def test_after_warm_up_no_run_compiles(tmp_path):
    def run(*arguments):
        command = [sys.executable, "-m", "contribution_bounding", *map(str, arguments)]
        subprocess.run(command, check=True, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")})
        return sorted(path.name for path in (tmp_path / "cache").rglob("*.nbc"))

    compiled = run("warm-up")
    assert len(compiled) > 20
    hard = graphs.hard(600, 150).append_column("weight", [np.arange(600) % 7 / 3])
    output, groups = f"--output={tmp_path}/out.parquet", ["--group-column=weight", "--group-capacity=1"]
    for records, flags in (
        (graphs.skewed(3000, text_ids=True), ["--order=least_contested"]),
        (graphs.skewed(3000), ["--order=optimal"]),
        (hard.slice(0, 200), ["--order=optimal", "--weight-column=weight", *groups]),
    ):
        assert run("bound", write(tmp_path / "in.parquet", records), output, "--capacity=2", *flags) == compiled


@pytest.mark.parametrize(("gigabytes", "count"), [("0.28", 1), ("0.4", 0)])
def test_a_job_that_may_not_fit_gets_one_warning_and_goes_on(monkeypatch, caplog, gigabytes, count):
    owners = pa.FixedSizeListArray.from_arrays(np.zeros(4_000_000, np.int8), 10)
    monkeypatch.setenv("BOUNDING_MEMORY_GB", gigabytes)
    assert bound(pa.table({"record_id": np.arange(400_000), "owners": owners}), 1).summary["records_kept"] == 1
    assert sum("rows may need 0.30 GB" in line and "to spark" in line for line in caplog.messages) == count
