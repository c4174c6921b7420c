"""Every snippet of the manual runs, and prints what the manual says."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import pyarrow.parquet as pq
import pytest

from include import sample
from tests.support.helpers import PROJECT, need, need_trainer

PAGES = [PROJECT / "README.md", *sorted(PROJECT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.M | re.S)
PROGRAMS = f"{PROJECT / '.venv/bin'}:{PROJECT / '.venv-training/bin'}:{os.environ['PATH']}"


def run(command, folder):
    environment = os.environ | {"PATH": PROGRAMS}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def shell(code, folder):
    return run(["bash", "-eo", "pipefail", "-c", code], folder)


@pytest.fixture(scope="module")
def checkout(tmp_path_factory):
    """A copy after `make run sample`, with the environments of this one."""
    folder = tmp_path_factory.mktemp("checkout")
    for name in ("Makefile", "pyproject.toml", "constraints.txt", "dags", "include"):
        (shutil.copytree if (PROJECT / name).is_dir() else shutil.copy2)(PROJECT / name, folder / name)
    for name in (".venv", "plugins"):
        (folder / name).symlink_to(PROJECT / name)
    shell("make --old-file=.venv/installed run sample", folder)
    return folder


def run_dag(code, data, request):
    airflow = request.getfixturevalue("airflow")
    if "warehouse" in code:
        with request.getfixturevalue("postgres").connect() as connection:
            sample.load(connection, "%s")
        code = code.replace("my-bucket", request.getfixturevalue("bucket").path)
    if "/opt/training" in code:
        code = code.replace("/opt/training/bin/python", str(need_trainer().with_name("python")))
    day = pq.read_table(data / "messages.parquet")["sent_at"][0].as_py()
    finished = airflow.run(airflow.load(code.replace('"/data/', f'"{data}/')), logical_date=day)
    assert set(finished.states.values()) == {"success"}, finished.message


@pytest.mark.slow
@pytest.mark.xdist_group("docs")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if re.search("```(sh|python)", page.read_text())], ids=lambda page: page.name
)
def test_the_snippets_run(page, checkout, tmp_path, request):
    data, printed = Path(shutil.copytree(checkout / "output", tmp_path / "output")), ""
    for language, code in BLOCK.findall(page.read_text()):
        if "--engine spark" in code:
            need(shutil.which("java"), "Java")
        if language == "text":
            assert re.search(".*".join(map(re.escape, code.split("...\n"))), printed, re.S), printed
        elif language == "sh" and code.startswith("make "):
            code = re.sub(r"^make test\b.*", "", code, flags=re.M)  # that is what runs this
            assert "Published version" in shell(code.replace("make ", "make --old-file=.venv/installed "), checkout)
        elif language == "sh":
            printed = shell(code, data)
        elif language == "python" and "with DAG(" in code:
            run_dag(code, data, request)
        elif language == "python":
            environment = ".venv-training" if "bounded_training" in code else ".venv"
            printed = run([PROJECT / environment / "bin/python", "-c", code], data)
        else:
            assert language in ("mermaid", "yaml")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    assert page.name == "README.md" or f"(docs/{page.name})" in PAGES[0].read_text()
    for path, heading in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if heading:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert heading in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles], heading
