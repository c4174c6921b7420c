"""The releases, and the user programs that were written against each."""

import os
import shutil
import subprocess
import sys
from pathlib import Path
from unittest import mock

from tests.support.helpers import PROJECT

HERE = Path(__file__).parent
RELEASES = ("d51de4b", "c05e9bb")  # each has a folder here, with its programs and what it stored and printed
TRAINING_PYTHON = PROJECT / ".venv-training/bin/python"


def programs_of(release):
    return sorted((HERE / release / "programs").glob("*.py"))


def run_program(program, folder, airflow, checkout=PROJECT):
    """Run it beside copies of its release's datasets, and return what it prints."""
    shutil.copytree(program.parents[1] / "datasets", folder)
    if program.name.startswith("dag_"):
        with mock.patch.dict(os.environ, PROGRAM_FOLDER=str(folder)):
            run = airflow.run(airflow.load(program.read_text()))
        assert set(run.states.values()) == {"success"}, run.message
        return (folder / "printed.txt").read_text()
    is_training = program.name.startswith("train_")
    python, package = (TRAINING_PYTHON, "include/training") if is_training else (sys.executable, "plugins")
    environment = os.environ | {"PYTHONPATH": str(checkout / package)}
    return subprocess.check_output([python, program], cwd=folder, env=environment, text=True)
