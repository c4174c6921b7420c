"""On every version of Airflow, a task's link leads to the report, and only after the login."""

import os
import subprocess
import sys
from urllib.parse import quote

import pytest
from playwright.sync_api import expect

from contribution_bounding.compat import HAS_LOGIN_COOKIE
from contribution_bounding.ui.links import dataset_path
from include.local import services
from tests.support.helpers import free_port, is_listening, table, wait_for, write
from tests.support.in_airflow import VERSION
from tests.ui.conftest import keep_picture

pytestmark = pytest.mark.slow


@pytest.fixture
def server(airflow, page, tmp_path):
    port, command = free_port(), [sys.executable, "-m", "airflow"]
    environment, password = os.environ | services.server_settings(tmp_path, port), services.password(tmp_path)
    if VERSION < (3,):
        user = f"users create -u admin -f a -l b -r Admin -e a@example.org --password={password}"
        subprocess.run([*command, *user.split()], check=True, capture_output=True)
    serve = f"webserver -H 127.0.0.1 -p {port} -w 1" if VERSION < (3,) else "api-server --workers 1"
    with (tmp_path / "server.log").open("w") as log:
        process = subprocess.Popen([*command, *serve.split()], env=environment, stdout=log, stderr=log)
    try:
        wait_for(lambda: is_listening(port), "Airflow's server")
        yield f"http://127.0.0.1:{port}", password
    finally:
        services.stop(process)


def test_the_link_of_a_failed_check(airflow, page, server, tmp_path):
    address, password = server
    source = write(tmp_path / "in.parquet", table([[n % 7, n % 3 + 7][: 1 + n % 2] for n in range(60)]))
    run = airflow.run(
        airflow.group(group_id="g", source=source, destination=tmp_path / "out", capacity=2, min_share_kept=0.9)
    )
    dag_id, run_id = run.dag.dag_id, quote(run.run_id, safe="")
    route = f"{address}/contribution-bounding/dags/{dag_id}/report?run_id={run_id}"
    assert page.request.get(route, max_redirects=0, timeout=180_000).status in (302, 401)

    page.goto(address)
    page.locator("input[name=username]").fill("admin")
    page.locator("input[name=password]").fill(password)
    page.locator("[type=submit]").click()
    page.wait_for_url(lambda url: "login" not in url)
    if VERSION < (3,):
        page.goto(f"{address}/dags/{dag_id}/grid?dag_run_id={run_id}&task_id=g.check&tab=details")
    else:
        page.goto(f"{address}/dags/{dag_id}/runs/{run_id}/tasks/g.check/details")
    link = page.locator("a[href*='bounding']", has_text="Bounding report")
    page.goto(address + link.get_attribute("href"))
    report = page if VERSION < (3,) else page.frame_locator("iframe[title=Bounding]")
    expect(report.locator(".verdict")).to_contain_text("Failed check: At least 90%")
    keep_picture(page, "failed")

    published = airflow.run(airflow.group(source=source, destination=tmp_path / "out", capacity=2)).dag.dag_id
    route = f"{address}/contribution-bounding/dags/{published}/dataset"
    stranger = page.context.browser.new_context()
    assert stranger.request.get(route, max_redirects=0).status in (302, 401)
    page.goto(address + dataset_path(published))
    dataset = page if HAS_LOGIN_COOKIE else page.frame_locator("iframe[title=Bounding]")
    expect(dataset.locator(".verdict")).to_contain_text("Version 1 is the latest, and is open for training")
