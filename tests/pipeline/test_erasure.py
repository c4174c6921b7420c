"""`withdraw --delete`."""

import itertools
import os
import shutil
import time

import pytest

from contribution_bounding.core.dataset import Dataset
from contribution_bounding.core.documents import Reservation
from contribution_bounding.core.storage import locate
from tests.pipeline.test_requests import MODES, ROWS, command, dataset, open_versions, run  # noqa: F401
from tests.publishing.test_versions import die_at_storage_call
from tests.support.helpers import MARKER, manifests, table, write

# ruff: noqa: F811


def reserve(dataset, number, version):
    mechanism = {"capacity": 2, "noise_multiplier": 1.0, "sample_rate": 0.1, "steps": 1, "epsilon": 3.0, "delta": 1e-6}
    spent = {"composed_epsilon": 3.0, "composed_delta": 1e-6, "total_epsilon": None}
    run = Reservation(format_version=1, run=number, version=version, reserved_at="2026-01-01", **mechanism, **spent)
    assert Dataset(locate(dataset)).commit(run)


def stored_versions(dataset):
    return [item["version"] for item in manifests(dataset) if (dataset / item["path"]).exists()]


@MODES
def test_it_deletes_what_holds_the_user_and_names_the_runs_that_saw_them(run, dataset, tmp_path, mode):
    for day, rows in enumerate(({3: ["c"]}, ROWS, ROWS | {4: [MARKER]}), 1):
        run(rows, day, mode).complete()
    reserve(dataset, 1, version=1)
    reserve(dataset, 2, version=2)
    killed = write(dataset / "versions/killed-for-4/part-00000.parquet", table([MARKER]))
    stale, in_use = (write(tmp_path / f"staging/run-{digit * 20}/records.parquet", table([MARKER])) for digit in "12")
    os.utime(stale, (time.time() - 25 * 3600,) * 2)

    receipt = command("withdraw", dataset, "--delete", f"--staging={tmp_path}/staging", users=[MARKER])["receipt"]
    assert receipt["records"] == 2
    assert (receipt["versions_deleted"], receipt["versions_left"]) == ([2, 3], [])
    assert [item["run"] for item in receipt["training_runs"]] == [2]
    assert (receipt["folders_deleted"], receipt["folders_left"]) == (2, 1)
    assert [file.exists() for file in (killed, stale, in_use)] == [False, False, True]
    assert open_versions(dataset) == {1: [3], 4: [2, 3]}
    assert stored_versions(dataset) == [1, 4]


def test_it_leaves_a_version_that_was_closed_for_somebody_else(run, dataset):
    run({3: ["c"]}, 1, "replace").complete()
    run(ROWS, 2, "replace").complete()
    assert "receipt" not in command("withdraw", dataset, users=["c"])
    assert command("withdraw", dataset, "--delete", users=[MARKER])["receipt"]["versions_deleted"] == [2, 3]
    assert stored_versions(dataset) == [1, 4]


@MODES
@pytest.mark.slow
def test_after_a_kill_at_any_write_repeating_it_finishes_and_gives_the_same_receipt(run, dataset, tmp_path, mode):
    run(ROWS, 1, mode).complete()
    reserve(dataset, 1, version=1)
    shutil.copytree(dataset, tmp_path / "before")
    for kill_at in itertools.count():
        shutil.rmtree(dataset)
        shutil.copytree(tmp_path / "before", dataset)
        if os.fork() == 0:
            try:
                die_at_storage_call(kill_at, ("link", "replace", "rmdir"))
                command("withdraw", dataset, "--delete", users=[MARKER])
            finally:
                os._exit(0)
        was_killed = os.WIFSIGNALED(os.wait()[1])
        receipt = command("withdraw", dataset, "--delete", users=[MARKER])["receipt"]
        assert (receipt["records"], receipt["versions_deleted"], len(receipt["training_runs"])) == (1, [1], 1)
        assert open_versions(dataset) == {2: [2, 3]}
        assert list(dataset.glob("versions/*")) == [dataset / manifests(dataset)[1]["path"]]
        if not was_killed:
            break
    assert kill_at > 5


def test_it_says_when_it_has_seen_no_staging(run, dataset, tmp_path):
    run(ROWS, 1).complete()
    done = command("withdraw", dataset, "--delete", f"--staging={tmp_path}/elsewhere", users=[MARKER])
    assert not done["receipt"]["staging_found"]
