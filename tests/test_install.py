"""The two packages outside their checkout, and `make run`."""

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
from contribution_bounding.compat import DAG  # for any version of Airflow
from contribution_bounding.operators import contribution_bounding_group

with DAG("mine") as dag:
    contribution_bounding_group(source="{folder}/in.csv", destination="{folder}/dataset", capacity=2)
"""
READ_LATEST = "import sys, bounded_training; print(bounded_training.open_version(sys.argv[1]).to_arrow().num_rows)"
FOLDERS = {"provider": ".", "trainer": "include/training"}


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """The working tree as a repository of its own."""
    folder = tmp_path_factory.mktemp("repository")
    ignored = shutil.ignore_patterns(".*cache", ".git", ".venv*", ".airflow", ".bench", ".env", "output", "__pycache__")
    shutil.copytree(PROJECT, folder, symlinks=True, ignore=ignored, dirs_exist_ok=True)
    for command in ("init -q", "add .", "-c user.name=t -c user.email=t@example.org commit -qm t"):
        run("git", *command.split(), cwd=folder)
    return folder


def wheel_of(package, repository, folder):
    """It is built from the source archive, which must hold the core too."""
    run(UV, "build", "--quiet", "--out-dir", folder, cwd=repository / FOLDERS[package])
    (wheel,) = folder.glob("*.whl")
    return wheel


class Environment:
    """A new virtual environment, with a file of records and a DAG that publishes it."""

    def __init__(self, folder):
        self.folder, self.python = folder, folder / "venv/bin/python"
        run(UV, "venv", "--quiet", "--python", sys.executable, folder / "venv")
        (folder / "in.csv").write_text("record_id,owners\n1,a\n2,a;b\n3,a\n4,c\n")
        (folder / "home/dags").mkdir(parents=True)
        (folder / "home/dags/mine.py").write_text(DAG.format(folder=folder))

    def pip(self, verb, *arguments):
        return run(UV, "pip", verb, "--python", self.python, *arguments)

    def run(self, program, *arguments):
        variables = {name: value for name, value in os.environ.items() if not name.startswith(("AIRFLOW", "PYTHON"))}
        variables |= {"AIRFLOW_HOME": str(self.folder / "home"), "AIRFLOW__CORE__LOAD_EXAMPLES": "false"}
        return run(self.python.with_name(program), *arguments, cwd=self.folder, env=variables)

    def publish(self):
        self.run("airflow", "db", "migrate")
        self.run("airflow", "dags", "test", "mine")


@pytest.mark.system
def test_the_provider_s_wheel_works_alone(repository, tmp_path):
    installed = Environment(tmp_path)
    installed.pip("install", "-c", PROJECT / "constraints.txt", wheel_of("provider", repository, tmp_path))
    printed = installed.run("contribution-bounding", "bound", "in.csv", "--output", "out.csv", "--capacity", "2")
    assert "Kept 3 of 4" in printed
    assert "airflow-provider-contribution-bounding" in installed.run("airflow", "providers", "list", "-o", "plain")
    installed.publish()
    assert manifests(tmp_path / "dataset")[0]["records"] == 3


@pytest.mark.system
def test_the_trainer_s_wheel_works_alone(repository, tmp_path):
    Attempt(tmp_path, table([["a"], ["a"], ["b"]]), capacity=1).complete()
    installed = Environment(tmp_path)
    installed.pip(
        "install", "-c", PROJECT / "include/training/constraints.txt", wheel_of("trainer", repository, tmp_path)
    )
    packages = installed.pip("freeze")
    assert "dp-accounting==" in packages
    assert "apache-airflow" not in packages
    assert installed.run("python", "-c", READ_LATEST, "dataset") == "2\n"


@pytest.mark.system
def test_both_from_git_work_together_and_each_outlives_the_other(repository, tmp_path):
    installed, provider = Environment(tmp_path), f"git+{repository.as_uri()}"
    trainer = f"{provider}#subdirectory={FOLDERS['trainer']}"
    installed.pip("install", provider, trainer)  # dp-accounting holds Airflow at 2.11
    installed.publish()
    assert installed.run("python", "-c", READ_LATEST, "dataset") == "3\n"

    installed.pip("uninstall", "bounded-training")
    installed.run("contribution-bounding", "check", "dataset")
    installed.pip("install", "--no-deps", trainer)
    installed.pip("uninstall", "airflow-provider-contribution-bounding")
    assert installed.run("python", "-c", READ_LATEST, "dataset") == "3\n"


@pytest.mark.system
def test_make_run_publishes_a_file_with_an_awkward_name_and_explains_a_failure(tmp_path, monkeypatch):
    monkeypatch.setenv("LOCAL_AIRFLOW_HOME", str(tmp_path / "airflow"))
    source = write(tmp_path / "it's $HOME; `x`.parquet", table([["a", "b"]] * 200 + [["c"]]))
    command = ["make", "--no-print-directory", "run", f"INPUT={source}", f"OUTPUT={tmp_path}/my data", "MODE=append"]
    lines = run(*command, "CAPACITY=100", cwd=PROJECT).splitlines()
    (manifest,) = manifests(tmp_path / "my data")
    assert contributions(read_version(tmp_path / "my data", manifest)["owners"].to_pylist())["a"] == 100
    assert any("101 of 201" in line for line in lines)
    assert f"Published version 1: {tmp_path}/my data/{manifest['path']}" in lines
    assert len(lines) < 24

    assert "no version is published" in run(*command, "CAPACITY=100", cwd=PROJECT)

    command += ["OWNER_COLUMNS=who", f"OUTPUT={tmp_path}/other"]
    failed = subprocess.run(command, cwd=PROJECT, capture_output=True, text=True, check=False)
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


@pytest.mark.parametrize("text", ["2.5", "1,000", "four"])
def test_make_refuses_a_capacity_that_is_no_whole_number(monkeypatch, text):
    monkeypatch.setenv("RUN_CAPACITY", text)
    with pytest.raises(SystemExit, match="CAPACITY must be a whole number"):
        options_from_make()


def test_make_goes_on_with_the_capacity_of_an_append_dataset(tmp_path, monkeypatch):
    Attempt(tmp_path, table([["a"]]), mode="append", capacity=6).complete()
    monkeypatch.setenv("RUN_MODE", "append")
    monkeypatch.setenv("RUN_OUTPUT", str(tmp_path / "dataset"))
    assert options_from_make()[1] == {"capacity": 6}
    monkeypatch.setenv("RUN_CAPACITY", "2")
    assert options_from_make()[1] == {"capacity": 2}
