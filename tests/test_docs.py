"""Every snippet of the manual runs, and prints what the manual says."""

import ast
import re
import shutil
import subprocess
import sys
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pyarrow.parquet as pq
import pytest
from playwright.sync_api import expect

from include import reference, sample
from tests.support.helpers import PROJECT, QUICK_JAVA, need
from tests.support.in_airflow import Airflow
from tests.ui.conftest import keep_picture, page  # noqa: F401 (a fixture)

PAGES = [PROJECT / "README.md", *sorted(PROJECT.glob("docs/**/*.md"))]
PAGES.remove(PROJECT / "docs/changelog.md")  # a link to CHANGELOG.md, for the site
INSTALLED = "make --old-file=.venv/installed --old-file=.venv-training/installed "
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.M | re.S)


def run(command, folder):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def shell(code, folder):
    return run(["bash", "-eo", "pipefail", "-c", code], folder)


@pytest.fixture(scope="module")
def checkout(tmp_path_factory, airflow_database):
    """A copy as `make run sample` leaves it, with the environments of this one."""
    folder = tmp_path_factory.mktemp("checkout")
    for name in ("Makefile", "pyproject.toml", "constraints.txt", "dags", "include"):
        (shutil.copytree if (PROJECT / name).is_dir() else shutil.copy2)(PROJECT / name, folder / name)
    for name in (".venv", "plugins"):
        (folder / name).symlink_to(PROJECT / name)
    shell(f"{INSTALLED} sample", folder)
    airflow = Airflow()
    assert airflow.run(airflow.shipped("bound_contributions", folder)).state == "success"
    return folder


def run_dag(code, data, request):
    airflow = request.getfixturevalue("airflow")
    if "warehouse" in code:
        with request.getfixturevalue("postgres").connect() as connection:
            sample.load(connection, "%s")
        code = code.replace("my-bucket", request.getfixturevalue("bucket").path)
    if "/opt/training" in code:
        code = code.replace("/opt/training/bin/python", str(request.getfixturevalue("trainer").python))
    day = pq.read_table(data / "messages.parquet")["sent_at"][0].as_py()
    finished = airflow.run(airflow.load(code.replace('"/data/', f'"{data}/')), logical_date=day)
    assert set(finished.states.values()) == {"success"}, finished.message


@pytest.mark.slow
@pytest.mark.system
@pytest.mark.parametrize(
    "document",
    [document for document in PAGES if re.search("```(sh|python)\n", document.read_text())],
    ids=lambda document: document.name,
)
def test_the_snippets_run(document, checkout, provider, trainer, tmp_path, request, monkeypatch):
    monkeypatch.setenv("PATH", f"{provider.command.parent}:{trainer.command.parent}", prepend=":")
    monkeypatch.setenv("PYSPARK_PYTHON", sys.executable)
    monkeypatch.setenv("SPARK_SUBMIT_OPTS", QUICK_JAVA)
    data, printed = Path(shutil.copytree(checkout / "output", tmp_path / "output")), ""
    folder = checkout if document.name == "tutorial.md" else data  # every other page is read with the sample at hand
    for language, code in BLOCK.findall(document.read_text()):
        if "--engine spark" in code:
            need(shutil.which("java"), "Java")
        if language == "text":
            assert re.search(".*".join(map(re.escape, code.split("...\n"))), printed, re.S), printed
        elif language == "sh" and code.startswith("make "):
            code = re.sub(r"^make test\b.*", "", code, flags=re.M)  # that is what runs this
            printed = shell(code.replace("make ", INSTALLED), checkout)
            assert "Published version" in printed or not code.startswith("make run")
        elif language == "sh":
            printed = shell(code, folder)
        elif language == "python" and "with DAG(" in code:
            run_dag(code, data, request)
        elif language == "python":
            printed = run([(trainer if "bounded_training" in code else provider).python, "-c", code], data)
        else:
            assert language in ("console", "diagram", "yaml")


@pytest.mark.parametrize("document", PAGES, ids=lambda document: document.name)
def test_the_links_lead_somewhere(document):
    assert document.name == "README.md" or f"({document.relative_to(PROJECT)})" in PAGES[0].read_text()
    for path, heading in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", document.read_text()):
        target = document.parent / path if path else document
        assert target.exists(), path
        if heading:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert heading in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles], heading


def test_the_reference_is_what_the_code_declares():
    for path, text in reference.render_pages().items():
        assert path.read_text() == text, "Run `make format`."


def test_each_message_of_the_troubleshooting_page_is_in_the_code():
    sources = [*PROJECT.glob("plugins/**/*.py"), *PROJECT.glob("include/training/bounded_training/**/*.py")]
    nodes = (node for path in sources for node in ast.walk(ast.parse(path.read_text())))
    texts = [node.value for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, str)]
    said = " ".join([*texts, *(path.read_text() for path in PROJECT.glob("plugins/**/*.html"))])
    messages = re.findall(r"^\| `([^`]+)` \|", (PROJECT / "docs/troubleshooting.md").read_text(), re.M)
    assert len(messages) > 30
    assert [message for message in messages if message not in said] == []


def test_each_test_that_the_privacy_page_names_exists():
    named = re.findall(r"`(\S+\.py)` \| `(test_\w+)`", (PROJECT / "docs/explanation/privacy.md").read_text())
    assert len(named) > 10
    for file, name in named:
        path = PROJECT / (f"include/training/tests/{file[9:]}" if file.startswith("training/") else f"tests/{file}")
        assert f"def {name}(" in path.read_text()


@pytest.mark.slow
def test_the_site_can_be_searched_and_loads_nothing_from_outside(page, tmp_path):  # noqa: F811
    shutil.copytree(PROJECT / "docs", tmp_path / "docs")
    shutil.copy(PROJECT / "mkdocs.yml", tmp_path)
    build, site = [PROJECT / ".venv/bin/zensical", "build", "--strict"], tmp_path / ".site"
    run(build, tmp_path)
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=site)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        host, asked = f"127.0.0.1:{server.server_port}", set()
        page.on("request", lambda request: asked.add(request.url.split("/")[2]) if "://" in request.url[:9] else None)
        for file in site.rglob("index.html"):
            page.goto(f"http://{host}/{file.parent.relative_to(site)}/")
        page.goto(f"http://{host}/tutorial/")
        keep_picture(page, "tutorial")
        page.locator(".md-search__button").click()
        page.get_by_role("combobox").press_sequentially("matched no published record")
        expect(page.locator("ol a[href*=troubleshooting]").first).to_be_visible()
        server.shutdown()
    assert asked == {host}
    (tmp_path / "docs/index.md").write_text("[broken](tutorial.md#absent)")
    assert subprocess.run(build, cwd=tmp_path, capture_output=True, check=False).returncode
