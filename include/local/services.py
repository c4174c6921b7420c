"""Airflow's services as child processes, on loopback only. `airflow standalone` would open ports on every interface."""

from __future__ import annotations

import json
import os
import secrets
import signal
import subprocess
import sys
import time
import urllib.request
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

COMMANDS = {
    "api-server": ["api-server"],
    "scheduler": ["scheduler", "--skip-serve-logs"],
    "dag-processor": ["dag-processor"],
}
USER = "admin"
SECONDS_TO_START, SECONDS_TO_STOP = 240, 20
DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class ServiceError(RuntimeError):
    """Airflow could not be started, or has stopped."""


def server_settings(home: Path, port: int) -> dict[str, str]:
    """Return the settings for services in `home`. Their login is made on first use."""
    passwords = home / "passwords.json"
    if not passwords.exists():
        passwords.touch(mode=0o600)
        passwords.write_text(json.dumps({USER: secrets.token_urlsafe(12)}))
    return {
        "AIRFLOW__API__HOST": "127.0.0.1",
        "AIRFLOW__API__PORT": str(port),
        "AIRFLOW__API__BASE_URL": f"http://127.0.0.1:{port}",
        "AIRFLOW__API_AUTH__JWT_SECRET": secrets.token_urlsafe(64),
        "AIRFLOW__CORE__EXECUTION_API_SERVER_URL": f"http://127.0.0.1:{port}/execution/",
        "AIRFLOW__CORE__DAGS_ARE_PAUSED_AT_CREATION": "false",
        "AIRFLOW__CORE__PARALLELISM": "2",
        "AIRFLOW__CORE__SIMPLE_AUTH_MANAGER_USERS": f"{USER}:admin",
        "AIRFLOW__CORE__SIMPLE_AUTH_MANAGER_PASSWORDS_FILE": str(passwords),
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
    }


def password(home: Path) -> str:
    """Return the password of the local login."""
    return str(json.loads((home / "passwords.json").read_text())[USER])


class Api:
    """A client of Airflow's REST API."""

    def __init__(self, address: str) -> None:
        self.address = address
        self.token: str | None = None

    def log_in(self, user: str, secret: str) -> Api:
        """Get a token for later calls."""
        self.token = self.call("/auth/token", {"username": user, "password": secret})["access_token"]
        return self

    def call(self, path: str, body: Any = None, method: str | None = None) -> Any:
        """Send a request, and return the JSON of its answer."""
        headers = {"Content-Type": "application/json"} | (
            {"Authorization": f"Bearer {self.token}"} if self.token else {}
        )
        data = None if body is None else json.dumps(body).encode()
        with DIRECT.open(
            urllib.request.Request(self.address + path, data, headers, method=method), timeout=60
        ) as reply:
            return json.load(reply)

    def is_healthy(self) -> bool:
        """Tell whether Airflow reports its services as healthy."""
        try:
            health = self.call("/api/v2/monitor/health")
        except OSError:
            return False
        return all(health[part]["status"] == "healthy" for part in ("metadatabase", "scheduler", "dag_processor"))


class Services:
    """Airflow's running processes."""

    def __init__(self, processes: Mapping[str, subprocess.Popen[bytes]], logs: Path, api: Api) -> None:
        self.processes, self.logs, self.api = processes, logs, api

    def require_alive(self) -> None:
        """Raise if one of the processes has ended."""
        for name, process in self.processes.items():
            if process.poll() is not None:
                raise ServiceError(f"Airflow's {name} has stopped. See {self.logs / f'{name}.log'}")


@contextmanager
def running(
    environment: Mapping[str, str], commands: Mapping[str, Sequence[str]] = COMMANDS, *, migrate: bool = True
) -> Iterator[Services]:
    """Yield once the services are healthy, and leave no process behind."""
    logs = Path(environment["AIRFLOW_HOME"])
    with ExitStack() as stack:

        def start(name: str, arguments: Sequence[str]) -> subprocess.Popen[bytes]:
            output = stack.enter_context((logs / f"{name}.log").open("w"))
            command = [sys.executable, "-m", "airflow", *arguments]
            process = subprocess.Popen(command, env=environment, stdout=output, stderr=output, start_new_session=True)
            stack.callback(stop, process)
            return process

        if migrate and start("migrate", ["db", "migrate"]).wait():
            raise ServiceError(f"Airflow's database could not be set up. See {logs / 'migrate.log'}")
        api = Api(f"http://127.0.0.1:{environment['AIRFLOW__API__PORT']}")
        services = Services({name: start(name, arguments) for name, arguments in commands.items()}, logs, api)
        deadline = time.monotonic() + SECONDS_TO_START
        while not api.is_healthy():
            services.require_alive()
            if time.monotonic() > deadline:
                raise ServiceError(f"Airflow did not become healthy. See the logs in {logs}")
            time.sleep(0.5)
        yield services


def stop(process: subprocess.Popen[bytes]) -> None:
    """End a process and all its children."""
    import psutil

    family: list[Any] = []
    with suppress(psutil.NoSuchProcess):
        family = psutil.Process(process.pid).children(recursive=True) if process.poll() is None else []
    process.send_signal(signal.SIGTERM)
    with suppress(subprocess.TimeoutExpired):
        process.wait(SECONDS_TO_STOP)
    process.kill()
    process.wait()
    for child in family:  # tasks have process groups of their own
        with suppress(psutil.NoSuchProcess):
            child.kill()
