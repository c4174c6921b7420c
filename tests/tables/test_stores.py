"""Stores that lack what publication relies on, or that keep what was deleted."""

import errno
import json
import os
import subprocess
import sys
import uuid

import fsspec
import pytest
from botocore.exceptions import ClientError
from fsspec.implementations.dirfs import DirFileSystem

from contribution_bounding import BoundingError, bound
from contribution_bounding.core.storage import Location, locate
from contribution_bounding.core.stores import erase
from tests.support.helpers import PROJECT, table, write
from tests.support.pipeline import Attempt

RECORDS = table(["a"])


def test_a_mount_without_hard_links_is_refused_before_the_copy(tmp_path, monkeypatch):
    def link(*arguments):
        raise OSError(errno.EPERM, "no")

    attempt = Attempt(tmp_path, RECORDS, capacity=1).bound().check()
    monkeypatch.setattr(os, "link", link)
    with pytest.raises(BoundingError, match="has no hard links"):
        attempt.publish()
    assert not list((tmp_path / "dataset").iterdir())


def test_a_container_is_not_taken_for_a_connection(monkeypatch):
    from contribution_bounding.operators import dataset_asset
    from contribution_bounding.operators.connections import locate_with_connection

    monkeypatch.setattr(fsspec, "filesystem", lambda scheme, **given: (scheme, given["account_name"]))
    uri = "abfss://box@lake.dfs.core.windows.net/mail"
    place = locate_with_connection(uri) / "a"
    assert (place.fs, place.path, place.uri, place.without_connection) == (
        ("abfs", "lake"),
        "box/mail/a",
        *[f"{uri}/a"] * 2,
    )
    assert (
        dataset_asset(uri.replace("://", "://login@")) == dataset_asset(uri) != dataset_asset(uri.replace("box", "bag"))
    )


def test_another_cloud_than_azure_s_public_one_is_reached_at_its_own_host(monkeypatch):
    monkeypatch.setattr(fsspec, "filesystem", lambda scheme, **given: given.get("account_host"))
    assert locate("abfss://box@lake.dfs.core.usgovcloudapi.net/a").fs == "lake.blob.core.usgovcloudapi.net"
    assert locate("abfss://box@lake.dfs.core.windows.net/a").fs is None


def test_folders_go_with_their_files_on_a_store_that_keeps_them(tmp_path):
    class WithRealFolders(DirFileSystem):
        def rm_file(self, path):
            (os.rmdir if self.isdir(path) else os.remove)(tmp_path / path)

    write(tmp_path / "box/versions/v1/inner/a.parquet", RECORDS)
    store = WithRealFolders(str(tmp_path), fsspec.filesystem("file"))
    Location(store, "box/versions/v1", "abfss://", account="lake.dfs.core.windows.net").remove()
    assert list((tmp_path / "box/versions").iterdir()) == []


@pytest.mark.slow
@pytest.mark.system
@pytest.mark.parametrize(
    "pins",
    ["adlfs==2024.12.0 azure-storage-blob==12.26.0", "adlfs==2026.8.0 azure-storage-blob==12.31.1"],
    ids=["as Airflow 3.0.6 pins", "newest"],
)
def test_one_of_two_racers_creates_a_file_on_azure(azurite, tmp_path, pins):
    install = [PROJECT / ".venv/bin/uv", "pip", "install", "--quiet", "--python", sys.executable, "--target", tmp_path]
    subprocess.run([*install, "-c", "constraints.txt", *pins.split()], cwd=PROJECT, check=True)
    command = [sys.executable, "-m", "tests.tables.azure_race", azurite, uuid.uuid4().hex, "60"]
    environment = os.environ | {"PYTHONPATH": f"{tmp_path}:{PROJECT}/plugins"}
    printed = subprocess.check_output(command, cwd=PROJECT, env=environment, timeout=120)
    races = [json.loads(line) for line in printed.splitlines()]
    assert len(races) == 60
    assert sum(race["winners"] != [race["stored"]] for race in races) == 0


@pytest.mark.slow
class TestS3:
    @pytest.fixture
    def writes(self, bucket, monkeypatch):
        """Lets a test change the conditional writes on their way to the server."""

        def intercept(change):
            real = type(bucket.fs)._call_s3

            async def call(self, method, *lists, **given):
                return await real(self, method, *lists, **(change(given) if "IfNoneMatch" in given else given))

            monkeypatch.setattr(type(bucket.fs), "_call_s3", call)
            monkeypatch.setattr(bucket.fs, "call_s3", fsspec.asyn.sync_wrapper(bucket.fs._call_s3, bucket.fs))

        return intercept

    def test_a_store_that_ignores_the_condition_is_refused_before_the_copy(self, tmp_path, bucket, writes):
        writes(lambda given: {name: value for name, value in given.items() if name != "IfNoneMatch"})
        with pytest.raises(BoundingError, match="does not honour conditional writes"):
            Attempt(tmp_path, RECORDS, root=bucket / "set", capacity=1).complete()
        assert bucket.fs.find(bucket.path) == []

    @pytest.mark.parametrize(("status", "code"), [(409, "ConditionalRequestConflict"), (412, "PreconditionFailed")])
    def test_every_answer_to_a_lost_race_is_one(self, tmp_path, bucket, writes, status, code):
        from s3fs.errors import translate_boto_error

        answers = [{"Error": {"Code": code}, "ResponseMetadata": {"HTTPStatusCode": status}}]

        def lose_once(given):
            if "manifests" in given["Key"] and answers:
                raise translate_boto_error(ClientError(answers.pop(), "PutObject"))
            return given

        writes(lose_once)
        assert (Attempt(tmp_path, RECORDS, root=bucket / "set", capacity=1).complete()["version"], answers) == (1, [])

    def test_staging_leaves_no_old_version_and_no_upload(self, bucket):
        call, where = bucket.fs.call_s3, {"Bucket": bucket.path}
        call("put_bucket_versioning", VersioningConfiguration={"Status": "Enabled"}, **where)
        for name in ("run/a", "run/a", "run-2/a"):
            bucket.fs.pipe_file(f"{bucket.path}/{name}", b"x")
        call("create_multipart_upload", Key="run/b", **where)
        erase(bucket / "run")
        left = call("list_object_versions", **where)
        assert ([item["Key"] for item in left["Versions"]], left.get("DeleteMarkers")) == (["run-2/a"], None)
        assert not call("list_multipart_uploads", **where).get("Uploads")

    def test_one_file_is_read_with_no_right_to_list_its_bucket(self, tmp_path, bucket, monkeypatch):
        bucket.fs.pipe_file(f"{bucket.path}/in.csv", b"record_id,owners\n1,a\n2,a\n")
        real = bucket.fs._call_s3

        async def only_get_object(method, *arguments, **given):
            if method not in ("get_object", "head_object") or given["Key"] != "in.csv":
                raise PermissionError("Access Denied")  # also for an absent key, as S3 answers such a caller
            return await real(method, *arguments, **given)

        monkeypatch.setattr(bucket.fs, "_call_s3", only_get_object)
        bucket.fs.invalidate_cache()
        assert bound(bucket / "in.csv", 1).summary["records_kept"] == 1
