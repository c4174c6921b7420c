"""An append dataset grows by what is added."""

import os
import random
import time
from types import SimpleNamespace
from unittest import mock

import pyarrow as pa
import pytest

from contribution_bounding import BoundingError
from contribution_bounding.core.storage import locate
from contribution_bounding.core.stores import is_idle
from contribution_bounding.pipeline import next_version
from tests.pipeline.test_requests import command
from tests.support.helpers import manifests, read_version, table, write
from tests.support.pipeline import Attempt


def append(folder, day, count=3, root=None, capacities=None, **columns):
    ids = list(range(day * count, (day + 1) * count))
    columns = columns or {"text": [random.Random(record).randbytes(150).hex() for record in ids]}
    records = table([[f"user{record}"] for record in ids], ids, **columns)
    attempt = Attempt(folder, records, root=root, mode="append", day=day, capacity=1, capacities=capacities)
    return attempt.bound(as_folder=True).check()


def files_of(dataset, version):
    return [(dataset / file["path"]).stat().st_ino for file in manifests(dataset)[version - 1]["files"]]


def ids_in(dataset, version):
    return read_version(dataset, manifests(dataset)[version - 1])["record_id"].to_pylist()


@pytest.mark.slow
def test_after_16_appends_the_dataset_is_little_more_than_its_latest_version(tmp_path):
    for day in range(16):
        manifest = append(tmp_path, day, count=1000).publish()
    on_disk = {file.stat().st_ino: file.stat().st_size for file in (tmp_path / "dataset").rglob("*") if file.is_file()}
    assert manifest["records"] == 16_000
    assert sum(on_disk.values()) < 1.2 * sum(file["bytes"] for file in manifest["files"])


@pytest.mark.parametrize("way", ["run", "withdraw"])
def test_only_a_file_that_loses_a_record_is_written_again_and_pruning_harms_no_other(tmp_path, way):
    dataset = tmp_path / "dataset"
    for day in range(3):
        append(tmp_path, day).publish()
    if way == "run":
        append(tmp_path, 3, capacities={"user4": 0}).publish()
    else:
        command("withdraw", dataset, users=["user4"])
    assert [file in files_of(dataset, 3) for file in files_of(dataset, 4)[:3]] == [True, False, True]
    command("prune", dataset, "--keep=1", "--yes")
    assert ids_in(dataset, 4) == [record for record in range(12 if way == "run" else 9) if record != 4]
    assert command("check", dataset)["passed"]


def test_a_new_column_rewrites_all_and_a_missing_one_nothing(tmp_path):
    dataset = tmp_path / "dataset"
    append(tmp_path, 0, label=[1.0, 2, 3]).publish()
    append(tmp_path, 1, label=[1.5, 2, 3], more=["a", "b", "c"]).publish()
    append(tmp_path, 2, label=pa.array([4, 5, 6], pa.int8())).publish()
    assert len(files_of(dataset, 2)) == 1
    assert files_of(dataset, 3)[0] == files_of(dataset, 2)[0]
    records = read_version(dataset, manifests(dataset)[2])
    assert records["label"].to_pylist() == [1, 2, 3, 1.5, 2, 3, 4, 5, 6]
    assert records["more"].to_pylist() == [None] * 3 + ["a", "b", "c"] + [None] * 3


def test_small_files_are_merged_and_keep_their_order(tmp_path, monkeypatch):
    monkeypatch.setattr(next_version, "FEWEST_MERGED", 4)
    counts = [len(append(tmp_path, day).publish()["files"]) for day in range(8)]
    assert counts == [1, 2, 3, 4, 2, 3, 4, 2]
    assert ids_in(tmp_path / "dataset", 8) == list(range(24))


@pytest.mark.parametrize("spread", [0.01, 0.9])
def test_in_ten_years_a_record_is_written_a_few_times_and_files_stay_few(spread):
    chance, files, written = random.Random(0), [], 0
    for _ in range(3650):
        groups = next_version._group_files(files)
        files = [SimpleNamespace(bytes=sum(files[index].bytes for index in group)) for group in groups]
        files.append(SimpleNamespace(bytes=1 + chance.uniform(-spread, spread)))
        written += files[-1].bytes + sum(
            file.bytes for file, group in zip(files, groups, strict=False) if len(group) > 1
        )
        assert len(files) < 80
    assert written < 3.5 * sum(file.bytes for file in files)


def test_a_shared_file_must_be_the_one_that_was_checked(tmp_path):
    first = append(tmp_path, 0).publish()
    checked = append(tmp_path, 1)
    write(tmp_path / "dataset" / first["files"][0]["path"], table([["a"]] * 3))
    with pytest.raises(BoundingError, match="changed after it was checked"):
        checked.publish()
    assert len(manifests(tmp_path / "dataset")) == 1


def test_a_folder_of_new_links_to_old_files_is_not_taken_for_a_leftover(tmp_path):
    old = write(tmp_path / "old/part.parquet", table([["a"]]))
    os.utime(old, (time.time() - 25 * 3600,) * 2)
    assert is_idle(locate(tmp_path / "old"))
    locate(old).share_with(locate(tmp_path / "new/part.parquet"))
    assert not is_idle(locate(tmp_path / "new"))


@pytest.mark.slow
def test_the_task_group_shares_files(airflow, tmp_path):
    dataset = tmp_path / "dataset"
    for day in range(2):
        source = write(tmp_path / "in.parquet", table([[f"user{day}"]], [day]))
        assert airflow.run(airflow.group(source=source, destination=dataset, capacity=1, mode="append")).message == ""
    assert files_of(dataset, 2)[0] == files_of(dataset, 1)[0]
    assert ids_in(dataset, 2) == [0, 1]


@pytest.mark.slow
def test_on_an_object_store_the_server_copies_them(tmp_path, bucket):
    root = bucket / "data[1]"
    first = append(tmp_path, 0, root=root).publish()
    checked = append(tmp_path, 1, root=root)
    with mock.patch.object(root.fs, "cp_file", wraps=root.fs.cp_file) as server_copy:
        second = checked.publish()
    server_copy.assert_called_once_with(*((root / item["files"][0]["path"]).path for item in (first, second)))
    assert [checked.dataset.verify_file(file).exists() for file in checked.dataset.manifests()[1].files] == [True, True]
