"""docker-compose.yaml without a Docker engine: its services, with its settings, as plain processes."""

import json
import os
import re
import shutil
import subprocess
import sys
import urllib.error
import urllib.request
from pathlib import Path
from urllib.parse import quote

import pytest
import yaml

from include.deploy.new_secrets import write_secrets
from include.local import services
from tests.support.helpers import PROJECT, free_port, manifests, need, wait_for

pytestmark = [pytest.mark.slow, pytest.mark.system]
SERVICES = ("api-server", "scheduler", "dag-processor")
READER = """
from airflow.providers.fab.auth_manager.cli_commands.utils import get_application_builder

with get_application_builder() as builder:
    manager = builder.sm
    role = manager.add_role("photos only")
    for resource in ("DAG:reuse_bounding_operator", "XComs", "DAG Runs", "Task Instances", "Website"):
        manager.add_permission_to_role(role, manager.create_permission("can_read", resource))
    manager.add_user("reader", "R", "R", "reader@example.org", role, "a password")
"""


def compose(*arguments):
    command = [need(shutil.which("docker-compose"), "docker-compose"), *arguments]
    return subprocess.run(command, cwd=PROJECT, capture_output=True, text=True, check=False)


@pytest.fixture
def stack(tmp_path):
    write_secrets(tmp_path / "env")
    resolved = compose("--env-file", tmp_path / "env", "config")
    assert resolved.returncode == 0, resolved.stderr
    return yaml.safe_load(resolved.stdout)["services"]


def test_the_file_is_valid_opens_only_loopback_and_has_no_default_secret(stack, tmp_path):
    assert [str(port).count("127.0.0.1") for service in stack.values() for port in service.get("ports", [])] == [1]
    assert {name for name, service in stack.items() if "healthcheck" not in service} == {"init"}
    (tmp_path / "empty").touch()
    assert "run make .env" in compose("--env-file", tmp_path / "empty", "config").stderr
    assert (tmp_path / "env").stat().st_mode & 0o077 == 0
    with pytest.raises(FileExistsError):
        write_secrets(tmp_path / "env")


def test_the_image_copies_only_what_is_in_its_context_and_has_the_pinned_airflow():
    dockerfile, context = (PROJECT / "Dockerfile").read_text(), (PROJECT / ".dockerignore").read_text().split()
    copied = [
        path for line in re.findall(r"^COPY (?!--from)(?:--\S+ )?(.*) \S+$", dockerfile, re.M) for path in line.split()
    ]
    assert copied
    assert all((PROJECT / path).exists() and f"!{path.split('/')[0]}" in context for path in copied)
    assert (
        f"apache-airflow=={re.search(r'apache/airflow:slim-([0-9.]+)', dockerfile)[1]}\n"
        in (PROJECT / "constraints.txt").read_text()
    )


def status(api, path, token):
    request = urllib.request.Request(api.address + path, headers={"Authorization": f"Bearer {token}"} if token else {})
    try:
        with services.DIRECT.open(request) as reply:
            return reply.status, reply.read().decode()
    except urllib.error.HTTPError as error:
        with error:
            return error.code, ""


def test_the_services_bound_train_and_guard_the_report(stack, postgres_server, tmp_path):
    port, home, database = free_port(), tmp_path / "airflow", stack["postgres"]["environment"]
    with postgres_server.connect() as server:  # what the postgres image does with these variables
        server.execute(
            f"CREATE ROLE {database['POSTGRES_USER']} SUPERUSER LOGIN PASSWORD '{database['POSTGRES_PASSWORD']}'"
        )
        server.execute(f"CREATE DATABASE {database['POSTGRES_DB']}")
    for folder in ("dags", "include"):
        shutil.copytree(PROJECT / folder, home / folder)
    (home / ".venv-training").symlink_to(PROJECT / ".venv-training")

    def here(text):
        text = re.sub(r"(api-server|127\.0\.0\.1):8080", f"127.0.0.1:{port}", text)
        return text.replace("postgres:5432", f"127.0.0.1:{postgres_server.port}").replace("/opt/airflow", str(home))

    def environment(name):
        machine = {key: value for key, value in os.environ.items() if not key.startswith("AIRFLOW")}
        machine |= {"AIRFLOW_HOME": str(home), "AIRFLOW__API__HOST": "127.0.0.1", "AIRFLOW__API__PORT": str(port)}
        machine["PATH"] = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
        return machine | {key: here(value) for key, value in stack[name]["environment"].items()}

    def run_in(name, command):
        done = subprocess.run(command, env=environment(name), cwd=home, capture_output=True, text=True, check=False)
        assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]

    run_in("init", stack["init"]["command"])
    assert len({json.dumps(stack[name]["environment"]) for name in SERVICES}) == 1
    with services.running(
        environment("scheduler"), {name: stack[name]["command"] for name in SERVICES}, migrate=False
    ) as up:
        admin = up.api.log_in("admin", stack["init"]["environment"]["ADMIN_PASSWORD"])
        wait_for(lambda: list(home.glob("data/messages-models/*/model.json")), "a model", 300)
        (manifest,) = manifests(home / "data/messages")
        assert (manifest["summary"]["records_in"], manifest["summary"]["users_opted_out"]) == (20_000, 10)
        for name in SERVICES:
            run_in(name, list(map(here, stack[name]["healthcheck"]["test"][1:])))
        run_in("init", stack["init"]["command"])  # as on every later start
        assert admin.call("/api/v2/importErrors")["total_entries"] == 0
        assert admin.call("/api/v2/plugins/importErrors")["total_entries"] == 0

        run_in("init", ["python", "-c", READER])
        reader = services.Api(admin.address).log_in("reader", "a password").token
        admin.call("/api/v2/dags/reuse_bounding_operator/dagRuns", {"dag_run_id": "photos", "logical_date": None})
        route, run_id = "/contribution-bounding/dags/{}/report?run_id={}".format, quote(manifest["run"]["run_id"])
        report = route("bound_contributions", run_id)
        assert "Version 1 is published" in status(admin, report, admin.token)[1]
        assert status(admin, route("reuse_bounding_operator", "photos"), reader)[0] == 200
        assert [status(admin, report, token)[0] for token in (None, "not-a-token", reader)] == [401, 403, 403]
        for path in (route("~", run_id), route("reuse_bounding_operator", f"{run_id}&dag_id=bound_contributions")):
            assert status(admin, path, reader)[0] in (403, 404)
        for path in (
            route("bound_contributions", "..%2F..%2Fairflow.cfg"),
            route("x", "%00"),
            "/contribution-bounding/docs",
        ):
            assert status(admin, path, admin.token)[0] == 404
