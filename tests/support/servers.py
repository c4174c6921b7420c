"""Real PostgreSQL and MariaDB, and mocks of S3 and Azure, on loopback."""

import base64
import json
import os
import shutil
import subprocess
import sys
import tempfile
import uuid
from dataclasses import dataclass
from pathlib import Path

import pytest

from tests.support.helpers import PROJECT, free_port, is_listening, need, wait_for

PASSWORD = "marker-p@ss/word 0815"


@dataclass
class Postgres:
    port: int
    database: str = "postgres"

    def connect(self):
        import psycopg

        return psycopg.connect(
            host="127.0.0.1", port=self.port, user="tester", password=PASSWORD, dbname=self.database, autocommit=True
        )

    def new_database(self):
        name = f"db_{uuid.uuid4().hex}"
        with self.connect() as connection:
            connection.execute(f"CREATE DATABASE {name}")
        return Postgres(self.port, name)

    def as_connection(self, **changes):
        login = {"login": "tester", "password": PASSWORD, "schema": self.database}
        return json.dumps({"conn_type": "postgres", "host": "127.0.0.1", "port": self.port, **login, **changes})


@pytest.fixture(scope="session")
def postgres_server():
    initdb = shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
    binaries = Path(need(initdb, "PostgreSQL")).resolve().parent
    folder, port = Path(tempfile.mkdtemp(prefix="bounding-postgres-")), free_port()
    (folder / "password").write_text(PASSWORD)
    user = "nobody" if os.geteuid() == 0 else None  # PostgreSQL refuses to run as root
    if user:
        shutil.chown(folder, user)

    def run(program, *arguments):
        command = [binaries / program, "-D", folder / "data", *arguments]
        subprocess.run(command, user=user, cwd=folder, check=True, stdout=subprocess.DEVNULL)

    run("initdb", "-U", "tester", "-A", "scram-sha-256", "--pwfile", folder / "password", "-E", "UTF8", "--no-sync")
    run("pg_ctl", "start", "-w", "-l", folder / "log", "-o", f"-h 127.0.0.1 -p {port} -k '' -F")
    yield Postgres(port)
    run("pg_ctl", "stop", "-m", "immediate")
    shutil.rmtree(folder)


@pytest.fixture
def postgres(postgres_server, monkeypatch):
    """An empty database behind the Airflow connection `warehouse`."""
    database = postgres_server.new_database()
    monkeypatch.setenv("AIRFLOW_CONN_WAREHOUSE", database.as_connection())
    return database


@pytest.fixture(scope="session")
def mariadb_port():
    """Its own zone is not UTC. It is on loopback for the length of the tests, so it asks for no password."""
    server, port = need(shutil.which("mariadbd", path=f"{os.environ['PATH']}:/usr/sbin"), "MariaDB"), free_port()
    with tempfile.TemporaryDirectory(prefix="bounding-mariadb-") as folder:
        common = ["--no-defaults", f"--datadir={folder}/data", *(["--user=root"] if os.geteuid() == 0 else [])]
        subprocess.run(["mariadb-install-db", *common, "--skip-test-db"], check=True, capture_output=True)
        own = [f"--port={port}", "--bind-address=127.0.0.1", f"--socket={folder}/socket", "--skip-grant-tables"]
        own += ["--default-time-zone=-05:00", "--group-concat-max-len=1024"]
        with subprocess.Popen([server, *common, *own], stderr=subprocess.DEVNULL) as process:
            wait_for(lambda: is_listening(port), "MariaDB")
            yield port
            process.kill()


@pytest.fixture
def mariadb(mariadb_port, monkeypatch):
    """An empty database behind the Airflow connection `shop`, and a connection of another driver to it."""
    import pymysql

    name = f"db_{uuid.uuid4().hex}"
    extra = {"client": "mysql-connector-python"}
    connection = {"conn_type": "mysql", "host": "127.0.0.1", "port": mariadb_port, "login": "root", "schema": name}
    monkeypatch.setenv("AIRFLOW_CONN_SHOP", json.dumps(connection | {"extra": extra}))

    def connect(database=name):
        return pymysql.connect(host="127.0.0.1", port=mariadb_port, user="root", database=database, autocommit=True)

    with connect(None) as first:
        first.cursor().execute(f"CREATE DATABASE {name}")
    return connect


@pytest.fixture(scope="session")
def s3_endpoint():
    port = free_port()
    newest = PROJECT / ".venv/bin/python"  # the moto of older environments ignores conditional writes
    command = [newest if newest.exists() else sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(port)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as server:
        wait_for(lambda: is_listening(port), "moto")
        yield f"http://127.0.0.1:{port}"
        server.terminate()


@pytest.fixture
def bucket(s3_endpoint, monkeypatch):
    """An empty bucket behind the Airflow connection `lake`."""
    import s3fs

    from contribution_bounding.core.storage import Location

    extra = {"endpoint_url": s3_endpoint, "region_name": "us-east-1"}
    connection = {"conn_type": "aws", "login": "tester", "password": PASSWORD, "extra": extra}
    monkeypatch.setenv("AIRFLOW_CONN_LAKE", json.dumps(connection))
    filesystem, name = s3fs.S3FileSystem(key="tester", secret="x", endpoint_url=s3_endpoint), uuid.uuid4().hex
    filesystem.mkdir(name)
    return Location(filesystem, name, "s3://lake@")


@pytest.fixture(scope="session")
def azurite(tmp_path_factory):
    """The connection string of an empty account on Azure's emulator."""
    server = need(shutil.which("azurite-blob", path=PROJECT / ".venv-azurite/node_modules/.bin"), "Azurite")
    port, key = free_port(), base64.b64encode(PASSWORD.encode()).decode()
    command = [server, "--blobHost", "127.0.0.1", "--blobPort", str(port), "--disableTelemetry", "--silent"]
    command += ["--inMemoryPersistence", "--skipApiVersionCheck"]  # Azure's client may be newer than the emulator
    environment, folder = os.environ | {"AZURITE_ACCOUNTS": f"lake:{key}"}, tmp_path_factory.mktemp("azurite")
    with subprocess.Popen(command, env=environment, cwd=folder, stdout=subprocess.DEVNULL) as process:
        wait_for(lambda: is_listening(port) or process.poll() is not None, "Azurite")
        assert process.poll() is None, "Azurite did not start"
        yield f"AccountName=lake;AccountKey={key};BlobEndpoint=http://127.0.0.1:{port}/lake"
        process.kill()
