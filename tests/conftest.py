import atexit
import logging
import os
import shutil
import tempfile
from pathlib import Path

from hypothesis import HealthCheck, settings

from include.local import home

# Airflow reads its settings on import, so each test process gets a home of its own before anything else.
AIRFLOW_HOME = Path(tempfile.mkdtemp(prefix="bounding-tests-"))
atexit.register(shutil.rmtree, AIRFLOW_HOME, ignore_errors=True)
for name in [name for name in os.environ if name.startswith(("AIRFLOW", "BOUNDING_", "RUN_", "AWS_", "MAKE"))]:
    del os.environ[name]
os.environ.update(home.settings(AIRFLOW_HOME), AIRFLOW__CORE__DAGS_FOLDER=str(AIRFLOW_HOME / "dags"))

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=150, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

pytest_plugins = ["tests.support.servers", "tests.support.in_airflow"]


def pytest_runtest_setup():
    # Once imported, Airflow 2 prints every log line to standard output, which the command's tests read.
    for handler in [item for item in logging.root.handlers if type(item).__name__ == "RedirectStdHandler"]:
        logging.root.removeHandler(handler)
