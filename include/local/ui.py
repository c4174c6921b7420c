"""`make ui`: Airflow on loopback, with the sample ready, until Ctrl-C."""

from __future__ import annotations

import os
import signal
import socket
import sys
import time

from include import sample
from include.local import services
from include.local.home import HOME, settings, without_other_airflow
from include.local.run import options_from_make

# The consumer comes first, so that it misses no event.
DAG_IDS = (
    "train_with_dp",
    "bound_contributions",
    "reuse_bounding_operator",
    "four_steps",
    "withdraw_from_dataset",
    "publish_after_approval",
)


def require_free(port: str) -> int:
    """Return the port as a number, and refuse one that is in use."""
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind(("127.0.0.1", int(port)))
        except (OSError, ValueError, OverflowError):
            raise services.ServiceError(
                f"Port {port} cannot be used. Choose another, as in: make ui PORT=8081"
            ) from None
    return int(port)


def unpause(running: services.Services) -> None:
    """Wait until the DAGs are parsed, and switch them on."""
    api, deadline = running.api, time.monotonic() + services.SECONDS_TO_START
    while set(DAG_IDS) - {dag["dag_id"] for dag in api.call("/api/v2/dags")["dags"]}:
        running.require_alive()
        if api.call("/api/v2/importErrors")["total_entries"] or time.monotonic() > deadline:
            raise services.ServiceError(f"A DAG does not load. See {HOME / 'logs' / 'dag_processor'}")
        time.sleep(0.5)
    for dag_id in DAG_IDS:
        api.call(f"/api/v2/dags/{dag_id}", {"is_paused": False}, "PATCH")


def serve() -> None:
    """Start Airflow, and watch its processes."""
    variables, conf = options_from_make()
    port = require_free(variables.pop("BOUNDING_PORT", os.environ.get("PORT") or "8080"))
    environment = without_other_airflow() | settings() | services.server_settings(HOME, port) | variables
    environment["AIRFLOW__CORE__DAGS_ARE_PAUSED_AT_CREATION"] = "true"
    environment["AIRFLOW__DAG_PROCESSOR__REFRESH_INTERVAL"] = "10"  # or a new DAG file appears only after minutes
    environment |= {f"BOUNDING_{name.upper()}": str(conf[name]) for name in ("capacity", "order") if name in conf}
    if "BOUNDING_INPUT" not in variables:
        environment.setdefault("BOUNDING_PUBLIC_TEST", str(sample.ensure_public_test(HOME / "public-test.parquet")))
    print(f"Starting Airflow, which takes about half a minute. Its logs are in {HOME}", flush=True)
    with services.running(environment) as running:
        running.api.log_in(services.USER, services.password(HOME))
        unpause(running)
        print(f"\nOpen {running.api.address}\nLog in as {services.USER} with the password {services.password(HOME)}")
        print(
            "Trigger bound_contributions, open the run, and choose the tab Bounding. Ctrl-C stops Airflow.", flush=True
        )
        while True:
            running.require_alive()
            time.sleep(1)


def stop(*_: object) -> None:
    """Turn the first signal into a clean exit."""
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)  # a second signal must not cut the clean-up short
    raise KeyboardInterrupt


def main() -> int:
    """Serve until interrupted, and return the exit code."""
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, stop)
    try:
        serve()
    except KeyboardInterrupt:
        print("\nAirflow has stopped.")
    except services.ServiceError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    raise SystemExit(main())
