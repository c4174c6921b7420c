"""`make ui`, used in Chromium. Set SCREENSHOTS to a folder to keep pictures."""

import json
import os
import re
import signal
import subprocess

import psutil
import pytest
from playwright.sync_api import expect

from include.local.services import Api
from tests.support.helpers import PROJECT, free_port, is_listening, manifests, wait_for
from tests.ui.conftest import keep_picture

pytestmark = pytest.mark.slow


@pytest.fixture
def served(page, tmp_path):
    port, log = free_port(), tmp_path / "make.log"
    command = ["make", "ui", f"PORT={port}", f"OUTPUT={tmp_path}/messages"]
    environment = os.environ | {"LOCAL_AIRFLOW_HOME": str(tmp_path / "airflow")}
    with log.open("w") as output:
        make = subprocess.Popen(
            command, cwd=PROJECT, env=environment, stdout=output, stderr=output, start_new_session=True
        )
    try:
        wait_for(lambda: "Ctrl-C" in log.read_text() or make.poll() is not None, "Airflow")
        said = re.search(r"Open (\S+)\nLog in as (\S+) with the password (\S+)", log.read_text())
        assert said, log.read_text()
        family = psutil.Process(make.pid).children(recursive=True)
        pids = {process.pid for process in family}
        listening = [item.laddr for item in psutil.net_connections() if item.status == "LISTEN" and item.pid in pids]
        assert set(listening) == {("127.0.0.1", port)}
        yield said.groups()
    finally:
        os.killpg(make.pid, signal.SIGINT)  # as Ctrl-C does
        make.wait(120)
    assert "Airflow has stopped" in log.read_text()
    assert not is_listening(port)
    assert wait_for(
        lambda: not any(item.is_running() and item.status() != "zombie" for item in family), "all to end", 20
    )


def test_from_the_trigger_form_to_the_report(page, served, tmp_path):
    address, user, password = served
    api, hosts = Api(address).log_in(user, password), set()
    page.on("request", lambda request: hosts.add(request.url.split("/")[2]) if request.url.startswith("http") else None)

    def finished(dag_id):
        runs = api.call(f"/api/v2/dags/{dag_id}/dagRuns")["dag_runs"]
        assert all(run["state"] != "failed" for run in runs)
        return [run for run in runs if run["state"] == "success"]

    page.goto(address)
    page.locator("input[name=username]").fill(user)
    page.locator("input[name=password]").fill(password)
    page.locator("button[type=submit]").click()
    page.wait_for_url(lambda url: "login" not in url)
    wait_for(lambda: finished("bound_contributions"), "the scheduled run")

    def trigger(dag_id, **typed):
        page.goto(f"{address}/dags/{dag_id}")
        page.get_by_role("button", name="Trigger").first.click()
        for name, text in typed.items():
            field = page.locator(f"input#element_{name}")
            field.fill(text)
            field.blur()
        keep_picture(page, f"form-{dag_id}")
        page.get_by_role("dialog").get_by_role("button", name="Trigger").last.click()
        (run,) = wait_for(lambda: api.call(f"/api/v2/dags/{dag_id}/dagRuns?run_type=manual")["dag_runs"], "the run")
        assert {name: run["conf"][name] for name in typed} == typed
        return run

    manual = trigger("bound_contributions", capacity="6")
    page.goto(f"{address}/dags/bound_contributions/runs/{manual['dag_run_id']}/plugin/bounding")
    report = page.frame_locator("iframe[title=Bounding]")
    expect(report.locator("[data-tile=version]")).to_contain_text("Pending")
    keep_picture(page, "running")
    expect(report.locator(".verdict")).to_contain_text("Version 2 is published", timeout=240_000)  # with no reload
    wait_for(lambda: len(finished("bound_contributions")) == 2, "the manual run")
    manifest = manifests(tmp_path / "messages")[-1]
    assert (manifest["version"], manifest["max_contribution"]) == (2, 6)

    def statements():
        return [json.loads(path.read_text()) for path in tmp_path.glob("messages-models/version-2-*/privacy.json")]

    assert wait_for(statements, "training")[0]["capacity"] == 6
    assert wait_for(lambda: finished("train_with_dp"), "its run")[0]["run_type"] == "asset_triggered"
    page.goto(f"{address}/dags/train_with_dp/runs/{finished('train_with_dp')[0]['dag_run_id']}/plugin/bounding")
    expect(report.locator("[data-tile=quality]")).to_contain_text("Quality")
    keep_picture(page, "training")

    run_path = f"/dags/bound_contributions/runs/{manifest['run']['run_id']}"
    page.goto(address + run_path)
    page.get_by_role("link", name="Bounding", exact=True).click()
    summary = manifest["summary"]
    expect(report.locator(".verdict")).to_contain_text("Version 2 is published")
    expect(report.locator("[data-tile=checks]")).to_contain_text("All 7 passed")
    expect(report.locator("[data-tile=kept]")).to_contain_text(
        re.compile(rf"{summary['records_kept']:,}\s+\S+ of 20,000")
    )
    expect(report.locator("[data-tile=most]")).to_contain_text(f"6 from {summary['max_contribution_before']:,}")
    expect(report.locator("svg")).to_have_count(3)
    expect(report.locator("body")).to_have_css("background-color", "rgb(255, 255, 255)")
    assert "@example.org" not in report.locator("html").inner_html()
    keep_picture(page, "report")

    page.evaluate("localStorage.setItem('theme', 'dark')")
    page.reload()
    expect(report.locator("body")).to_have_css("background-color", "rgb(11, 17, 32)")
    keep_picture(page, "report-dark")

    page.goto(f"{address}{run_path}/tasks/bounding.check/details")
    page.goto(address + page.get_by_role("link", name="Bounding report").get_attribute("href"))
    expect(report.locator(".verdict")).to_contain_text("Version 2 is published")

    page.goto(f"{address}/dags/bound_contributions")
    page.get_by_role("link", name="Dataset", exact=True).click()
    dataset = page.frame_locator("iframe[title=Dataset]")
    expect(dataset.locator(".verdict")).to_contain_text("Version 2 is the latest")
    expect(dataset.locator("[data-tile=spent]")).to_contain_text("of 10")
    expect(dataset.locator("body")).to_have_css("background-color", "rgb(11, 17, 32)")
    keep_picture(page, "dataset-dark")

    def answer_approval(choice):
        runs = "/api/v2/dags/publish_after_approval/dagRuns"
        run = api.call(runs, {"logical_date": None, "dag_run_id": choice}, "POST")["dag_run_id"]
        (asked,) = wait_for(lambda: api.call(f"{runs}/{run}/hitlDetails")["hitl_details"], "the question")
        assert re.search(r"would hold \d+ records", asked["body"])
        page.goto(f"{address}/dags/publish_after_approval/runs/{run}/plugin/bounding")
        expect(report.locator(".verdict")).to_contain_text("The checks passed, and bounding.publish is pending")
        api.call(f"{runs}/{run}/taskInstances/approve/-1/hitlDetails", {"chosen_options": [choice]}, "PATCH")

    (users := tmp_path / "users.csv").write_text("user_id\nuser7@example.org\n")
    mistyped = trigger("withdraw_from_dataset", users=str(users), max_share_withdrawn="5")
    trigger("train_with_dp", epsilon="12", score_epsilon="0,5")
    page.goto(f"{address}/dags/withdraw_from_dataset/runs/{mistyped['dag_run_id']}/plugin/bounding")
    expect(report.locator("body")).to_contain_text("It is a share, not a percentage", timeout=120_000)
    assert len(manifests(tmp_path / "messages")) == 2

    answer_approval("Reject")
    expect(report.locator(".verdict")).to_contain_text("Not published", timeout=120_000)
    keep_picture(page, "rejected")
    assert hosts == {address.split("/")[2]}
