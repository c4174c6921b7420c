"""Publication under faults, on a disk and on S3."""

import hashlib
import itertools
import os
import shutil
import signal
from contextlib import contextmanager

import pandas as pd
import pytest

from contribution_bounding import BoundingError
from contribution_bounding.core.dataset import latest
from contribution_bounding.core.storage import Location, locate
from contribution_bounding.pipeline.local import LocalBackend
from contribution_bounding.publishing.versions import open_version
from tests.support.helpers import MARKER, read_version, table, write
from tests.support.pipeline import Attempt

RECORDS = table([["a"], ["a", MARKER], ["b"]], text=["x", "y", "z"])


@pytest.fixture(params=["disk", pytest.param("s3", marks=[pytest.mark.slow, pytest.mark.system])])
def root(request, tmp_path):
    return locate(tmp_path / "dataset") if request.param == "disk" else request.getfixturevalue("bucket") / "data[1]"


def whole_versions(dataset):
    """What a reader sees, having verified every checksum."""
    return [open_version(dataset, manifest).row_count for manifest in dataset.manifests()]


def folders(dataset):
    return {f"versions/{folder.name}" for folder in (dataset.root / "versions").children()}


def test_a_version_is_the_checked_bytes_and_opens_in_plain_readers(tmp_path):
    attempt = Attempt(tmp_path, RECORDS, capacity=2, capacities={MARKER: 1}, missing_values=[MARKER + "x"], seed=3)
    manifest, data = attempt.complete(), attempt.bounded_path.read_bytes()
    (entry,) = manifest["files"]
    assert (tmp_path / "dataset" / entry["path"]).read_bytes() == data
    assert (entry["rows"], entry["bytes"], entry["sha256"]) == (3, len(data), hashlib.sha256(data).hexdigest())
    assert (manifest["format_version"], manifest["max_contribution"], manifest["options"]["seed"]) == (3, 2, 3)
    assert len(manifest["capacities_sha256"]) == 64
    assert "marker" not in str(manifest)
    assert read_version(tmp_path / "dataset", manifest).to_pylist() == RECORDS.to_pylist()
    assert list(pd.read_parquet(tmp_path / "dataset" / manifest["path"])["owners"][1]) == ["a", MARKER]


def test_a_file_that_changes_after_its_check_is_refused(tmp_path, root):
    attempt = Attempt(tmp_path, RECORDS, root=root, capacity=1).bound().check()
    write(attempt.bounded_path, RECORDS)
    with pytest.raises(BoundingError, match="changed after it was checked"):
        attempt.publish()
    assert (attempt.dataset.manifests(), folders(attempt.dataset)) == ([], set())


@pytest.mark.parametrize("mode", ["replace", "append"])
def test_an_error_around_any_write_and_a_retry_give_exactly_one_version(tmp_path, root, mode, monkeypatch):
    attempt = Attempt(tmp_path, RECORDS, root=root, mode=mode, capacity=1).bound().check()
    create = Location.create
    for fail_at in itertools.count():
        root.remove()
        steps = itertools.count()

        def step(fail_at=fail_at, steps=steps):
            if next(steps) == fail_at:
                raise ConnectionError

        @contextmanager
        def failing(self, step=step, **options):
            with create(self, **options) as stream:
                yield stream
                step()
            step()

        try:
            with monkeypatch.context() as patch:
                patch.setattr(Location, "create", failing)
                attempt.publish()
            break
        except ConnectionError:
            assert whole_versions(attempt.dataset) in ([], [2])
        manifest = attempt.publish()
        assert (whole_versions(attempt.dataset), folders(attempt.dataset)) == ([2], {manifest["path"]})
    assert fail_at == 15


@pytest.mark.parametrize("mode", ["replace", "append"])
@pytest.mark.slow
def test_a_kill_at_any_storage_call_and_a_retry_give_exactly_one_version(tmp_path, mode):
    attempt = Attempt(tmp_path, RECORDS, mode=mode, capacity=1).bound().check()
    seen = set()
    for kill_at in itertools.count():
        shutil.rmtree(tmp_path / "dataset", ignore_errors=True)
        if os.fork() == 0:
            try:
                die_at_storage_call(kill_at)
                attempt.publish()
            finally:
                os._exit(0)
        was_killed = os.WIFSIGNALED(os.wait()[1])
        seen.add((was_killed, *whole_versions(attempt.dataset)))
        manifest = attempt.publish()
        assert (whole_versions(attempt.dataset), folders(attempt.dataset)) == ([2], {manifest["path"]})
        if not was_killed:
            break
    assert seen == {(True,), (True, 2), (False, 2)}


def die_at_storage_call(number, names=("mkdir", "fsync", "link", "replace", "unlink")):
    calls = itertools.count()
    for name in names:

        def call(*arguments, real=getattr(os, name), **options):  # noqa: B008
            if next(calls) == number:
                os.kill(os.getpid(), signal.SIGKILL)
            return real(*arguments, **options)

        setattr(os, name, call)


def overtaken_by(other):
    """A backend during whose copying another publisher commits: a race with no sleep."""

    class Overtaken(LocalBackend):
        def copy_while_hashing(self, sources, targets):
            fingerprints = super().copy_while_hashing(sources, targets)
            other.publish()
            return fingerprints

    return Overtaken()


def test_two_snapshots_that_race_are_both_whole(tmp_path, root):
    slow, fast = (Attempt(tmp_path, RECORDS, root=root, capacity=capacity).bound().check() for capacity in (1, 2))
    assert slow.publish(overtaken_by(fast))["version"] == 2
    assert whole_versions(slow.dataset) == [3, 2]


def test_two_attempts_of_one_run_that_race_commit_once(tmp_path, root):
    attempt = Attempt(tmp_path, RECORDS, root=root, capacity=1).bound().check()
    manifest = attempt.publish(overtaken_by(attempt))
    assert (whole_versions(attempt.dataset), folders(attempt.dataset)) == ([2], {manifest["path"]})


def test_of_two_additions_that_race_one_wins_and_the_other_says_how_to_rerun(tmp_path, root):
    slow, fast = (
        Attempt(tmp_path, table([["a"], [str(day)]], [day, -day]), root=root, mode="append", capacity=1).bound().check()
        for day in (1, 2)
    )
    with pytest.raises(BoundingError, match="clear the bounding task"):
        slow.publish(overtaken_by(fast))
    assert (whole_versions(slow.dataset), len(folders(slow.dataset))) == ([2], 1)
    assert (slow.complete()["max_contribution"], whole_versions(slow.dataset)) == (1, [2, 3])


def test_a_backfilled_snapshot_does_not_become_the_latest(tmp_path):
    for day in (2, 1):
        (attempt := Attempt(tmp_path, RECORDS, capacity=1, day=day)).complete()
    assert latest(attempt.dataset.manifests()).version == 1


@pytest.mark.parametrize(
    ("second", "columns", "cause"),
    [("label=1/b.parquet", {}, "folder names"), ("b.parquet", {"label": [1]}, "columns or types differ")],
)
def test_a_folder_that_is_not_one_table_by_its_files_alone_is_refused(tmp_path, second, columns, cause):
    attempt = Attempt(tmp_path, table([["a"], ["b"]]), capacity=1).bound()
    attempt.bounded_path = tmp_path / "folder"
    write(attempt.bounded_path / "a.parquet", table([["a"]], [0]))
    write(attempt.bounded_path / second, table([["b"]], [1], **columns))
    assert not attempt.check().failed
    with pytest.raises(BoundingError, match=cause):
        attempt.publish()
    assert not list(tmp_path.glob("dataset/*/*"))


def test_the_hash_of_the_graph_follows_ids_and_owners_alone(tmp_path):
    def hash_of(owners, ids, text="a", folder=tmp_path):
        return Attempt(folder, table(owners, ids, text=[text] * 2), capacity=2).complete()["graph_hash"]

    first = hash_of([["a", "b"], ["c"]], [1, 2])
    assert hash_of([["C"], ["b", "a"]], ["2", "1"], text="other") == first
    others = [
        hash_of([["a"], ["b", "c"]], [1, 2]),
        hash_of([["a", "b"], ["c"]], [2, 1]),
        hash_of([["a", "b"], ["c"]], [1, 2], folder=tmp_path / "another key"),
    ]
    assert len({first, *others}) == 4
