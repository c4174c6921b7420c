"""The releases, and the user programs that were written against each."""

import os
import shutil
import subprocess
from pathlib import Path
from unittest import mock

from tests.support.helpers import PROJECT

HERE = Path(__file__).parent
RELEASES = ("d51de4b", "c05e9bb", "2d15830")  # each has a folder here, with its programs and what it stored
TRAINING_PYTHON = PROJECT / ".venv-training/bin/python"


def programs_of(release):
    return sorted((HERE / release / "programs").glob("*.py"))


def run_program(program, folder, airflow, python, training_python):
    """Run it beside copies of its release's datasets, and return what it prints."""
    shutil.copytree(program.parents[1] / "datasets", folder)
    if program.name.startswith("dag_"):
        with mock.patch.dict(os.environ, PROGRAM_FOLDER=str(folder), PROGRAM_TRAINING_PYTHON=str(training_python)):
            run = airflow.run(airflow.load(program.read_text()))
        assert set(run.states.values()) == {"success"}, run.message
        return (folder / "printed.txt").read_text()
    interpreter = training_python if program.name.startswith("train_") else python
    return subprocess.check_output([interpreter, program], cwd=folder, text=True)
