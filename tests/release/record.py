"""Record what a release stores, offers and prints, by running it. Whatever was recorded before stays.

git worktree add ../2d15830 2d15830
PYTHONPATH=../2d15830/plugins .venv/bin/python -m tests.release.record ../2d15830
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import contribution_bounding
import tests.conftest  # noqa: F401 (gives Airflow a home of its own)
from include.local.serverless import prepare_database
from tests.release import stories, surface
from tests.release.daily import DAILY
from tests.release.releases import HERE, TRAINING_PYTHON, programs_of, run_program
from tests.support.helpers import ORDERS
from tests.support.in_airflow import Airflow


def as_json(entries):
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items()]
    return "{\n" + ",\n".join(lines) + "\n}\n"


def as_lines(facts):
    return "".join(f"{fact}\n" for fact in sorted(set(facts)))


def record_runs(airflow, folder, release):
    """Store each dataset before its last run, and return what every run published."""

    def trainer(line):
        command = [TRAINING_PYTHON, "-m", "bounded_training", *line.split(), "--json"]
        return json.loads(subprocess.check_output(command, cwd=folder))

    published = {}
    for name, runs in stories.RUNS.items():
        published[name] = [stories.make_run(airflow, folder / name, number) for number in range(1, len(runs))]
        if name == "spent":
            trainer("train spent --output models --epsilon 2 --total-epsilon 2.1 --sample-rate 0.1 --steps 5")
        shutil.copytree(folder / name, HERE / release / "datasets" / name)
        published[name].append(stories.make_run(airflow, folder / name, len(runs)))
    before = trainer("spent spent")["composed_epsilon"]
    after = trainer("train spent --output models --epsilon 0.3 --sample-rate 0.1 --steps 5")["composed_epsilon"]
    return published | {"composed_epsilon": [before, after]}


def record_two_days(airflow, folder, release):
    """Store the dataset of each daily DAG after its second run."""
    for name, daily in DAILY.items():
        if release in daily.releases and not (stored := HERE / release / "daily" / name).exists():
            for day in (1, 2):
                run = daily.run(airflow, folder / name, day)
                assert run.state == "success", f"{name}: {run.message}"
            shutil.copytree(folder / name / "dataset", stored)


def record(checkout, folder):
    assert Path(contribution_bounding.__file__).resolve().is_relative_to(checkout), "Set PYTHONPATH to the release."
    os.environ["PYTHONPATH"] = f"{checkout / 'plugins'}{os.pathsep}{checkout / 'include/training'}"  # for its trainer
    prepare_database()
    airflow, release = Airflow(), checkout.name
    for name, publish in stories.ODD_DATASETS[release].items():
        if not (stored := HERE / release / "datasets" / name).exists():
            publish(airflow, folder / name)
            shutil.copytree(folder / name, stored)
    record_two_days(airflow, folder / "daily", release)

    cases = [(name, order) for name in stories.selection_inputs() for order in ORDERS]
    makers = {
        "datasets.json": lambda: as_json(record_runs(airflow, folder / "datasets", release)),
        "selections.json": lambda: as_json({", ".join(case): stories.select(*case) for case in cases}),
        "python.txt": lambda: as_lines(surface.python(release)),
        "command.txt": lambda: as_lines(surface.command(release, folder / "command")),
        "training.txt": lambda: as_lines(surface.training(release, folder / "training", TRAINING_PYTHON)),
        "dags.txt": lambda: as_lines(surface.dags(release, airflow, checkout)),
        "results.txt": lambda: as_lines(surface.results(airflow, folder / "results")),
        "routes.txt": lambda: as_lines(surface.routes()),
    }
    for program in programs_of(release):
        makers[f"{program.stem}.out"] = lambda program=program: run_program(
            program, folder / program.stem, airflow, sys.executable, TRAINING_PYTHON
        )
    for name, make in makers.items():
        if not (file := HERE / release / "expected" / name).exists():
            file.parent.mkdir(exist_ok=True)
            file.write_text(make())


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        record(Path(sys.argv[1]).resolve(), Path(scratch))
