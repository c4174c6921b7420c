"""The package outside its checkout, and `make run`."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from include.local.run import options_from_make
from tests.support.helpers import PROJECT, contributions, manifests, read_version, table, write
from tests.support.pipeline import Attempt

pytestmark = pytest.mark.slow
UV = Path(sys.executable).with_name("uv")
DAG = """
from airflow.sdk import DAG
from contribution_bounding.operators import contribution_bounding_group

with DAG("mine") as dag:
    contribution_bounding_group(source="{folder}/in.csv", destination="{folder}/dataset", capacity=2)
"""


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """The working tree as a repository of its own."""
    folder = tmp_path_factory.mktemp("repository")
    ignored = shutil.ignore_patterns(".*cache", ".git", ".venv*", ".airflow", ".bench", ".env", "output", "__pycache__")
    shutil.copytree(PROJECT, folder, ignore=ignored, dirs_exist_ok=True)
    for command in ("init -q", "add .", "-c user.name=t -c user.email=t@example.org commit -qm t"):
        run("git", *command.split(), cwd=folder)
    return folder


@pytest.mark.parametrize("form", ["wheel", "git"])
def test_the_installed_package_works_on_its_own(repository, tmp_path, form):
    requirement = f"git+{repository.as_uri()}"
    if form == "wheel":
        run(UV, "build", "--quiet", "--wheel", "--out-dir", tmp_path / "dist", cwd=repository)
        (requirement,) = (tmp_path / "dist").glob("*.whl")
    python = tmp_path / "venv/bin/python"
    run(UV, "venv", "--quiet", "--python", sys.executable, tmp_path / "venv")
    run(UV, "pip", "install", "--quiet", "--python", python, "-c", PROJECT / "constraints.txt", requirement)

    (tmp_path / "in.csv").write_text("record_id,owners\n1,a\n2,a;b\n3,a\n4,c\n")
    (tmp_path / "home/dags").mkdir(parents=True)
    (tmp_path / "home/dags/mine.py").write_text(DAG.format(folder=tmp_path))
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("AIRFLOW", "PYTHON"))}
    environment |= {"AIRFLOW_HOME": str(tmp_path / "home"), "AIRFLOW__CORE__LOAD_EXAMPLES": "false"}

    def installed(program, line):
        return run(python.with_name(program), *line.split(), cwd=tmp_path, env=environment)

    assert "Kept 3 of 4" in installed("contribution-bounding", "bound in.csv --output out.csv --capacity 2")
    assert "airflow-provider-contribution-bounding" in installed("airflow", "providers list -o plain")
    installed("airflow", "db migrate")
    installed("airflow", "dags test mine")
    assert manifests(tmp_path / "dataset")[0]["records"] == 3


def test_make_run_publishes_a_file_with_an_awkward_name_and_explains_a_failure(tmp_path, monkeypatch):
    monkeypatch.setenv("LOCAL_AIRFLOW_HOME", str(tmp_path / "airflow"))
    source = write(tmp_path / "it's $HOME; `x`.parquet", table([["a", "b"]] * 200 + [["c"]]))
    command = ["make", "--no-print-directory", "run", f"INPUT={source}", f"OUTPUT={tmp_path}/my data"]
    lines = run(*command, "CAPACITY=100", cwd=PROJECT).splitlines()
    (manifest,) = manifests(tmp_path / "my data")
    assert contributions(read_version(tmp_path / "my data", manifest)["owners"].to_pylist())["a"] == 100
    assert "Kept 101 of 201 records (50.2%), proven optimal." in lines
    assert f"Published version 1: {tmp_path}/my data/{manifest['path']}" in lines
    assert len(lines) < 22

    failed = subprocess.run([*command, "OWNER_COLUMNS=who"], cwd=PROJECT, capture_output=True, text=True, check=False)
    assert failed.returncode != 0
    assert f"{source} has no column 'who'" in failed.stderr.splitlines()[0]
    assert "with OWNER_COLUMNS" in failed.stderr.splitlines()[0]


@pytest.mark.parametrize(
    ("command", "cause"),
    [("make run CAPACITES=x", "Unknown option CAPACITES"), ("CAPACITIES=x make", "after the target")],
)
def test_make_refuses_an_option_that_it_would_ignore(command, cause):
    failed = subprocess.run(f"{command} -n", shell=True, cwd=PROJECT, capture_output=True, text=True, check=False)
    assert (failed.returncode, cause in failed.stderr) == (2, True)


def test_make_goes_on_with_the_capacity_of_an_append_dataset(tmp_path, monkeypatch):
    Attempt(tmp_path, table([["a"]]), mode="append", capacity=6).complete()
    monkeypatch.setenv("RUN_MODE", "append")
    monkeypatch.setenv("RUN_OUTPUT", str(tmp_path / "dataset"))
    assert options_from_make()[1] == {"capacity": 6}
    monkeypatch.setenv("RUN_CAPACITY", "2")
    assert options_from_make()[1] == {"capacity": 2}
