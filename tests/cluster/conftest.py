"""A standalone Spark master, two workers and SeaweedFS as the S3 store, all on loopback."""

import json
import os
import shutil
import signal
import subprocess
import sys
import uuid
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil
import pyspark
import pytest
import s3fs

from contribution_bounding.core.storage import Location
from tests.spark.conftest import SMALL, no_struct_travels, remainder  # noqa: F401 (fixtures)
from tests.support.helpers import PROJECT, free_port, is_listening, need, wait_for

SPARK_BIN = Path(pyspark.__file__).parent / "bin"
KEY, SECRET = "tester", "secret-of-the-store"
ON_CLUSTER = SMALL | {
    "spark.driver.host": "127.0.0.1",
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.executor.memory": "1g",
    "spark.ui.enabled": "false",
    "spark.scheduler.minRegisteredResourcesRatio": "1",
    "spark.cores.max": "2",
    "spark.shuffle.readHostLocalDisk": "false",  # or each executor would look for the other's files on its own disk
}


@contextmanager
def running(command, port, folder, **environment):
    """Start a server, and in the end kill it with all that it has started."""
    folder.mkdir(exist_ok=True)
    with (folder.parent / f"{folder.name}.log").open("w") as log:
        options = {"stdout": log, "stderr": log, "cwd": folder, "start_new_session": True}
        with subprocess.Popen(list(map(str, command)), env=os.environ | environment, **options) as server:
            try:
                wait_for(lambda: server.poll() is not None or is_listening(port), folder.name)
                assert server.poll() is None, Path(log.name).read_text()
                yield psutil.Process(server.pid)
            finally:
                with suppress(ProcessLookupError):
                    os.killpg(server.pid, signal.SIGKILL)


@pytest.fixture(scope="session")
def store(tmp_path_factory):
    """The variables by which a process reaches the store."""
    weed = need(shutil.which("weed", path=f"{PROJECT}/.venv-seaweedfs/bin:{os.environ['PATH']}"), "SeaweedFS")
    folder, port = tmp_path_factory.mktemp("store"), free_port()
    identity = {"name": KEY, "credentials": [{"accessKey": KEY, "secretKey": SECRET}], "actions": ["Admin"]}
    (folder / "s3.json").write_text(json.dumps({"identities": [identity]}))
    command = [weed, "server", "-dir=.", "-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-master.telemetry=false"]
    command += ["-master.volumeSizeLimitMB=64", "-volume.max=500", "-volume.minFreeSpace=100MiB"]
    command += ["-s3", "-s3.config=s3.json", f"-s3.port={port}", f"-s3.port.grpc={free_port()}", "-s3.port.iceberg=0"]
    command += [f"-{part}.port{kind}={free_port()}" for part in ("master", "volume", "filer") for kind in ("", ".grpc")]
    with running(command, port, folder):
        yield {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
            "AWS_ACCESS_KEY_ID": KEY,
            "AWS_SECRET_ACCESS_KEY": SECRET,
            "AWS_DEFAULT_REGION": "us-east-1",
        }


@pytest.fixture
def bucket(store, monkeypatch):
    """An empty bucket behind the Airflow connection `lake`."""
    extra = {"endpoint_url": store["AWS_ENDPOINT_URL"], "region_name": store["AWS_DEFAULT_REGION"]}
    connection = {"conn_type": "aws", "login": KEY, "password": SECRET, "extra": extra}
    monkeypatch.setenv("AIRFLOW_CONN_LAKE", json.dumps(connection))
    filesystem = s3fs.S3FileSystem(key=KEY, secret=SECRET, endpoint_url=store["AWS_ENDPOINT_URL"])
    filesystem.mkdir(name := uuid.uuid4().hex)
    return Location(filesystem, name, "s3://lake@")


@dataclass
class Standalone:
    port: int
    workers: list
    shares_no_folder: bool

    @property
    def address(self):
        return f"spark://127.0.0.1:{self.port}"

    def executors(self):
        return [child for worker in self.workers for child in worker.children() if child.name() == "java"]


@pytest.fixture(scope="session")
def cluster(store, tmp_path_factory):
    """The executors have neither this package nor numba, and only they get the store's keys from the environment."""
    need(shutil.which("java"), "Java")
    folder, port = tmp_path_factory.mktemp("cluster"), free_port()
    python, absent = folder / "python", folder / "absent"
    absent.mkdir()
    for package in ("contribution_bounding", "numba", "msgspec"):
        (absent / f"{package}.py").write_text("raise ImportError('executors do not have this')")
    python.write_text(f'#!/bin/sh\nPYTHONPATH="{absent}:$PYTHONPATH" exec "{sys.executable}" "$@"\n')
    python.chmod(0o755)

    # Where the system allows it, each worker sees an empty disk of its own in place of the tests' folders.
    can_hide = shutil.which("unshare") and not subprocess.run(["unshare", "-rm", "true"], check=False).returncode
    shared = tmp_path_factory.getbasetemp()
    hide = f'mount -t tmpfs own "{shared}" && mkdir -p "{folder}" && cp -r . "{folder}" && cd "{folder}" && exec "$@"'

    def start(kind, folder, port, *arguments, **environment):
        command = [SPARK_BIN / "spark-class", f"org.apache.spark.deploy.{kind}", "--host", "127.0.0.1", "--port", port]
        command += ["--webui-port", free_port(), *arguments]
        if can_hide and environment:
            command = ["unshare", "-rm", "sh", "-c", f"cd .. && {hide}", "sh", *command]
        java_options = "-XX:TieredStopAtLevel=1 -Dspark.master.rest.enabled=false"
        return running(command, port, folder, SPARK_DAEMON_JAVA_OPTS=java_options, **environment)

    with pytest.MonkeyPatch.context() as patch, ExitStack() as servers:
        patch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
        patch.setenv("PYSPARK_PYTHON", str(python))
        patch.setenv("PYSPARK_DRIVER_PYTHON", sys.executable)
        servers.enter_context(start("master.Master", folder / "master", port))
        found = Standalone(port, [], bool(can_hide))
        for own in (folder / "worker-1", folder / "worker-2"):
            arguments = ["--cores", "1", "--memory", "1g", "--work-dir", own, found.address]
            worker = start("worker.Worker", own, free_port(), *arguments, SPARK_LOCAL_DIRS=str(own), **store)
            found.workers.append(servers.enter_context(worker))
        yield found


@pytest.fixture
def connect_port(cluster, tmp_path):
    """A Spark Connect server that drives the cluster."""
    port = free_port()
    settings = ON_CLUSTER | {"spark.connect.grpc.binding.address": "127.0.0.1", "spark.connect.grpc.binding.port": port}
    command = [SPARK_BIN / "spark-submit", "--master", cluster.address]
    command += [f"--conf={name}={value}" for name, value in settings.items()]
    command += ["--class", "org.apache.spark.sql.connect.service.SparkConnectServer", "spark-internal"]
    with running(command, port, tmp_path / "connect", PYSPARK_DRIVER_PYTHON=os.environ["PYSPARK_PYTHON"]):
        yield port
