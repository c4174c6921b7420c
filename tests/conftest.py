import atexit
import gc
import logging
import os
import shutil
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from include.local import home

# Airflow reads its settings on import, so each test process gets a home of its own before anything else.
AIRFLOW_HOME = Path(tempfile.mkdtemp(prefix="bounding-tests-"))
atexit.register(shutil.rmtree, AIRFLOW_HOME, ignore_errors=True)
for name in [name for name in os.environ if name.startswith(("AIRFLOW", "BOUNDING_", "RUN_", "AWS_", "MAKE"))]:
    del os.environ[name]
os.environ.update(home.settings(AIRFLOW_HOME), AIRFLOW__CORE__DAGS_FOLDER=str(AIRFLOW_HOME / "dags"))

gc.set_threshold(100_000)  # with Airflow and Great Expectations imported, each full collection takes a second
os.environ.update(OMP_WAIT_POLICY="PASSIVE", OPENBLAS_NUM_THREADS="1")  # idle threads would spin on a busy core
os.fsync = lambda descriptor: None  # it guards against a power cut, and the tests only kill processes

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=150, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

pytest_plugins = ["tests.support.servers", "tests.support.in_airflow", "tests.support.programs"]
SYSTEM_FIXTURES = {"postgres_server", "mariadb_port", "s3_endpoint", "azurite", "connect_port", "page"}


@pytest.hookimpl(tryfirst=True)  # before `-m` selects
def pytest_collection_modifyitems(items):
    for item in items:
        if SYSTEM_FIXTURES.intersection(item.fixturenames):
            item.add_marker("system")
    # Each file goes to one worker. The slow ones start first, so that quick ones are left to even out the end.
    slow_files = {item.path for item in items if item.get_closest_marker("slow")}
    items.sort(key=lambda item: item.path not in slow_files)


def pytest_runtest_setup():
    # Once imported, Airflow 2 prints every log line to standard output, which the command's tests read.
    for handler in [item for item in logging.root.handlers if type(item).__name__ == "RedirectStdHandler"]:
        logging.root.removeHandler(handler)
