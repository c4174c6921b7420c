"""Write the expected values and the stored datasets, by running a release.

git worktree add ../release d51de4b
PYTHONPATH=../release/plugins .venv/bin/python -m tests.release.record ../release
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
from tests.release.surface import HERE
from tests.support.helpers import PROJECT
from tests.support.in_airflow import Airflow


def write_json(name, entries):
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items()]
    (HERE / f"expected/{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def record_datasets(airflow, folder, release):
    def trainer(line):
        command = [PROJECT / ".venv-training/bin/python", "-m", "bounded_training", *line.split(), "--json"]
        environment = os.environ | {"PYTHONPATH": str(release / "include/training")}
        return json.loads(subprocess.check_output(command, cwd=folder, env=environment))

    published = {}
    shutil.rmtree(HERE / "datasets", ignore_errors=True)
    for name, runs in stories.RUNS.items():
        published[name] = [stories.make_run(airflow, folder / name, number) for number in range(1, len(runs))]
        if name == "spent":
            trainer("train spent --output models --epsilon 2 --total-epsilon 2.1 --sample-rate 0.1 --steps 5")
        shutil.copytree(folder / name, HERE / "datasets" / name)
        published[name].append(stories.make_run(airflow, folder / name, len(runs)))
    stories.publish_spellings(airflow, folder / "spelt")
    shutil.copytree(folder / "spelt", HERE / "datasets/spelt")
    before = trainer("spent spent")["composed_epsilon"]
    after = trainer("train spent --output models --epsilon 0.3 --sample-rate 0.1 --steps 5")["composed_epsilon"]
    write_json("datasets", published | {"composed_epsilon": [before, after]})


def record(release, folder):
    assert Path(contribution_bounding.__file__).resolve().is_relative_to(release), "Set PYTHONPATH to the release."
    prepare_database()
    airflow = Airflow()
    record_datasets(airflow, folder / "datasets", release)
    cases = [(name, order) for name in stories.selection_inputs() for order in stories.ORDERS]
    write_json("selections", {f"{name}, {order}": stories.select(name, order) for name, order in cases})
    parts = {
        "python": surface.python(),
        "command": surface.command(folder / "command"),
        "training": surface.training(folder / "training", release),
        "dags": surface.dags(airflow, release),
        "results": surface.results(airflow, folder / "results"),
        "routes": surface.routes(),
    }
    for name, found in parts.items():
        (HERE / f"expected/{name}.txt").write_text("".join(f"{fact}\n" for fact in sorted(set(found))))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        record(Path(sys.argv[1]).resolve(), Path(scratch))
