"""The trainer as a process in its own environment: its credentials, its progress and its end."""

from __future__ import annotations

import json
import logging
import os
import shlex
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from contribution_bounding.connect.stores import find_connection
from contribution_bounding.core.documents import Json
from contribution_bounding.core.errors import TransientError, describe_safely
from contribution_bounding.core.storage import split_uri

log = logging.getLogger(__name__)

RENEWAL_SECONDS = 120
# botocore asks again for credentials that end within 15 minutes, and so finds each renewal within a minute.
STATED_LIFETIME = timedelta(minutes=16)
# The worker's own would be mixed with the connection's, or be preferred to them.
WORKER_CREDENTIALS = (
    "AWS_ACCESS_KEY_ID AWS_SECRET_ACCESS_KEY AWS_SESSION_TOKEN AWS_SECURITY_TOKEN AWS_CREDENTIAL_EXPIRATION "
    "AWS_PROFILE AWS_DEFAULT_PROFILE AWS_ROLE_ARN AWS_WEB_IDENTITY_TOKEN_FILE"
)


class TrainerProcess:
    """One call of `bounded_training.scheduled`."""

    def __init__(self, python: str, settings: Mapping[str, Any], variables: Mapping[str, str]) -> None:
        self._python, self._settings, self._variables = python, settings, variables
        self._process: subprocess.Popen[bytes] | None = None

    def run(self, task_key: str = "") -> Json:
        """Run the trainer, log its progress, and return its answer. `task_key` is the same for each try of a task."""
        ours, theirs = socket.socketpair()
        with tempfile.TemporaryDirectory() as folder, ours, theirs:
            login, answer = S3Login(self._settings["dataset"], Path(folder)), Path(folder, "answer.json")
            command = [self._python, "-m", "bounded_training.scheduled", str(answer), str(theirs.fileno()), task_key]
            # Its own output is dropped, since what a library prints may quote a record.
            with subprocess.Popen(
                command,
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                env=login.applied_to({**os.environ, **self._variables}),
                pass_fds=[theirs.fileno()],
            ) as process:
                self._process = process
                theirs.close()
                try:
                    assert process.stdin is not None
                    with suppress(BrokenPipeError), process.stdin:
                        process.stdin.write(json.dumps(self._settings).encode())
                    for line in _read_lines(ours, process, login):
                        log.info("%s", line)
                    process.wait()
                finally:
                    process.kill()
            if not answer.exists():
                raise TransientError(
                    f"The trainer stopped with status {process.returncode}. It may have run out of memory, or "
                    f"{self._python} may lack this release of bounded_training."
                )
            return dict(json.loads(answer.read_text()))

    def kill(self) -> None:
        """Stop the trainer. Its checkpoint stays, for a retry."""
        if self._process is not None:
            self._process.kill()


def _read_lines(connection: socket.socket, process: subprocess.Popen[bytes], login: S3Login) -> Iterator[str]:
    """Yield the trainer's lines until it ends, and meanwhile keep its credentials fresh."""
    connection.settimeout(1)
    unfinished = b""
    while True:
        login.renew_if_due()
        try:
            received = connection.recv(1 << 16)
        except TimeoutError:
            if process.poll() is None:
                continue
            return  # a worker of the trainer has outlived it, and holds the socket open
        if not received:
            return
        *lines, unfinished = (unfinished + received).split(b"\n")
        yield from (line.decode(errors="replace") for line in lines)


class S3Login:
    """The Airflow connection in a dataset's URI, in the form in which a program without Airflow finds it."""

    def __init__(self, uri: str, folder: Path) -> None:
        scheme, conn_id, _ = split_uri(uri)
        self._conn_id, self._folder = conn_id if scheme == "s3" else None, folder
        self._renewed_at: float | None = None

    def applied_to(self, environment: Mapping[str, str]) -> dict[str, str]:
        """Return the environment with the connection's credentials in place of the worker's."""
        if not self._conn_id:
            return dict(environment)
        find_connection(self._conn_id)
        hook = self._new_hook()
        login = hook.get_credentials()
        own = {
            "AWS_DEFAULT_REGION": hook.region_name,
            "AWS_ENDPOINT_URL": hook.conn_config.get_service_endpoint_url("s3"),
        }
        if login.token:  # they expire, so the trainer reads them from a file that is kept fresh
            self._write(login)
            config = self._folder / "config"
            config.write_text(f"[default]\ncredential_process = cat {shlex.quote(str(self._folder / 'login.json'))}\n")
            own |= {"AWS_CONFIG_FILE": str(config), "AWS_SHARED_CREDENTIALS_FILE": os.devnull}
        else:
            own |= {"AWS_ACCESS_KEY_ID": login.access_key, "AWS_SECRET_ACCESS_KEY": login.secret_key}
        others = {name: value for name, value in environment.items() if name not in WORKER_CREDENTIALS.split()}
        return others | {name: value for name, value in own.items() if value}

    def renew_if_due(self) -> None:
        """Fetch new temporary credentials every few minutes. If that fails, the last ones serve until the next try."""
        if self._renewed_at is None or time.monotonic() < self._renewed_at + RENEWAL_SECONDS:
            return
        try:
            self._write(self._new_hook().get_credentials())
        except Exception as error:
            self._renewed_at = time.monotonic()
            log.warning("The trainer's credentials could not be renewed. %s", describe_safely(error))

    def _new_hook(self) -> Any:
        from airflow.providers.amazon.aws.hooks.s3 import S3Hook

        return S3Hook(self._conn_id)

    def _write(self, login: Any) -> None:
        keys = {"AccessKeyId": login.access_key, "SecretAccessKey": login.secret_key, "SessionToken": login.token}
        draft, expiry = self._folder / "draft.json", datetime.now(UTC) + STATED_LIFETIME
        draft.write_text(json.dumps({"Version": 1, **keys, "Expiration": expiry.isoformat()}))
        draft.replace(self._folder / "login.json")
        self._renewed_at = time.monotonic()
