"""Programs that were written against a release print today what they printed on it."""

import subprocess

import pytest

from tests.release.releases import HERE, RELEASES, programs_of, run_program
from tests.support.helpers import PROJECT, manifests

pytestmark = pytest.mark.slow


def read_at(release, path):
    shown = subprocess.run(["git", "show", f"{release}:{path}"], cwd=PROJECT, capture_output=True, check=False)
    if shown.returncode:
        pytest.skip(f"this checkout's history lacks {release}")
    return shown.stdout.decode()


@pytest.mark.parametrize(
    ("release", "program"),
    [pytest.param(name, path, id=f"{name}-{path.stem}") for name in RELEASES for path in programs_of(name)],
)
def test_a_user_s_program(release, program, airflow, provider, trainer, tmp_path):
    expected = (HERE / release / f"expected/{program.stem}.out").read_text()
    assert run_program(program, tmp_path / "work", airflow, provider.python, trainer.python) == expected


@pytest.mark.parametrize("release", RELEASES)
def test_a_copy_of_the_release_s_own_dag(release, airflow, tmp_path, monkeypatch):
    path = "dags/bound_contributions.py"
    monkeypatch.setenv("BOUNDING_OUTPUT", str(tmp_path / "dataset"))
    dag = airflow.load(read_at(release, path).replace("__file__", repr(str(PROJECT / path))))
    assert airflow.run(dag, {"capacity": 3}).state == "success"
    assert manifests(tmp_path / "dataset")[0]["max_contribution"] == 3


def test_what_the_first_training_dag_imports_from_the_trainer(trainer):
    lines = map(str.strip, read_at("d51de4b", "dags/train_with_dp.py").splitlines())
    imports = [line for line in lines if line.startswith("from bounded_training")]
    assert len(imports) == 4
    done = subprocess.run([trainer.python, "-c", "\n".join(imports)], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
