"""The whole DAG over Spark Connect, with the cluster taken from an Airflow connection."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pyspark
import pytest
from pyspark.sql.utils import is_remote

from contribution_bounding import bound
from contribution_bounding.operators.connections import find_cluster
from tests.spark.cases import TEXTS, without_places
from tests.spark.conftest import SMALL
from tests.support.helpers import free_port, is_listening, kept_ids, manifests, read_version, wait_for, write

pytestmark = pytest.mark.slow


@pytest.fixture
def connect_port(java, tmp_path):
    port = free_port()
    settings = SMALL | {"spark.connect.grpc.binding.address": "127.0.0.1", "spark.connect.grpc.binding.port": port}
    command = [
        Path(pyspark.__file__).parent / "bin/spark-submit",
        "--master",
        "local[2]",
        "--conf=spark.ui.enabled=false",
    ]
    command += [f"--conf={name}={value}" for name, value in settings.items()]
    command += ["--class", "org.apache.spark.sql.connect.service.SparkConnectServer", "spark-internal"]
    environment = os.environ | {"SPARK_LOCAL_IP": "127.0.0.1", "PYSPARK_PYTHON": sys.executable}
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, env=environment, cwd=tmp_path, **quiet) as server:
        try:
            wait_for(lambda: is_listening(port), "Spark Connect")
            yield port
        finally:
            server.terminate()


def test_the_shipped_dag(airflow, connect_port, tmp_path, monkeypatch, remainder):
    connection = {"conn_type": "spark_connect", "host": "127.0.0.1", "port": connect_port}
    monkeypatch.setenv("AIRFLOW_CONN_CLUSTER", json.dumps(connection))
    source = write(tmp_path / "in.parquet", TEXTS)
    for name, value in {
        "ENGINE": "spark",
        "SPARK_CONN_ID": "cluster",
        "INPUT": source,
        "OUTPUT": tmp_path / "out",
    }.items():
        monkeypatch.setenv(f"BOUNDING_{name}", str(value))
    monkeypatch.setenv("BOUNDING_RETRY_SECONDS", "0")
    remainder(900)

    run = airflow.run(airflow.shipped("bound_contributions"), {"capacity": 2})
    assert (run.state, run.message, airflow.staged()) == ("success", "", [])
    (manifest,), expected = manifests(tmp_path / "out"), bound(TEXTS, 2, order="least_contested")
    assert without_places(manifest["summary"]) == without_places(expected.summary) | {"opt_outs_lifted": 0}
    assert sorted(read_version(tmp_path / "out", manifest)["record_id"].to_pylist()) == sorted(kept_ids(expected))
    assert not is_remote()  # or a later task in this process could not use another kind of cluster


@pytest.mark.parametrize(
    ("connection", "address"),
    [
        ({"conn_type": "spark", "host": "master", "port": 7077}, "spark://master:7077"),
        ({"conn_type": "spark", "host": "yarn"}, "yarn"),
        (
            {"conn_type": "spark_connect", "host": "sc://a", "password": "t;=", "extra": {"use_ssl": True}},
            "sc://a/;token=t%3B%3D;use_ssl=True",
        ),
    ],
)
def test_addresses_of_connections(airflow, monkeypatch, connection, address):
    monkeypatch.setenv("AIRFLOW_CONN_OTHER", json.dumps(connection))
    cluster = find_cluster("other")
    assert cluster.address == address
    assert "token" not in repr(cluster)
