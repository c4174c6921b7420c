"""The shipped DAGs on a registry, with the real trainer."""

import json
import re
import subprocess

import pytest

from contribution_bounding.report.page import render_datasets
from contribution_bounding.ui.datasets import read_place
from tests.pipeline.test_requests import command
from tests.report.test_page import page_of
from tests.support.helpers import MARKER, table, write

pytestmark = pytest.mark.slow


def records(*users):
    return table([[user] for user in users for _ in range(2)], text=["a b"] * 2 * len(users), label=[0, 1] * len(users))


def test_two_datasets_share_a_budget_and_an_erasure(company, airflow, trainer, tmp_path, monkeypatch, capfd):
    def run_trainer(line):
        done = subprocess.run([trainer.command, *line.split()], cwd=tmp_path, capture_output=True, text=True)
        return json.loads(done.stdout) if "--json" in line and not done.returncode else done.stdout + done.stderr

    train = "--output models --epsilon 3 --steps 2 --sample-rate 1 --json"
    company.publish("chat", records(MARKER, "bo"), registry=None)
    before = run_trainer(f"train chat {train}")
    company.publish("chat", records(MARKER, "bo"), ceiling=[3.5])
    company.publish("mail", records(MARKER, "cy", "di"))
    refusal = run_trainer(f"train mail {train}")
    assert "take 1 of the 3 people in version 1 past the registry's max_epsilon of 3.5" in refusal

    settings = {"INPUT": write(tmp_path / "in.parquet", records(MARKER, "cy", "di")), "OUTPUT": tmp_path / "mail"}
    settings |= {"REGISTRY": company.registry, "WITHIN_BUDGET": "true", "TRAINING_PYTHON": trainer.python}
    for name, value in settings.items():
        monkeypatch.setenv(f"BOUNDING_{name}", str(value))
    bounded = airflow.run(airflow.shipped("bound_contributions"), {"capacity": 2})
    assert "To stay within their budget: 1 user lowered, and 0 left out." in page_of(bounded)
    assert airflow.run(airflow.shipped("train_with_dp")).states == {"train": "success"}

    spent = run_trainer("spent registry --json")
    assert [(run["run"], run["has_model"]) for run in spent["runs"]] == [(1, True), (2, True)]
    assert spent["people"] == sum(bar["people"] for bar in spent["spread"]) == 4
    assert 3.3 < spent["composed_epsilon"] == command("lookup", company.registry, users=[MARKER])[0]["epsilon"] <= 3.5
    assert "Run 1 made these weights" in run_trainer(f"spent registry --verify {before['model']}")

    (tmp_path / "users.csv").write_text(f"user_id\n{MARKER}\n")
    dag, conf = airflow.shipped("withdraw_from_dataset"), {"users": str(tmp_path / "users.csv"), "delete": True}
    (tmp_path / "chat").rename(tmp_path / "away")
    assert (
        f"are not finished, and open no version that holds those people: {tmp_path}/chat"
        in airflow.run(dag, conf).message
    )
    (tmp_path / "away").rename(tmp_path / "chat")
    erased = page_of(airflow.run(dag, conf))
    assert re.search(
        r"Withdrawn from every member.*Member \S+chat. Records: 2.*Its model remains.*Member \S+mail", erased
    )
    page = render_datasets(read_place(str(company.registry)), "dag")
    assert f"Most that one person has spent: epsilon {spent['composed_epsilon']:g} of 3.5" in page
    assert page.count("is the latest, and is open") == 2
    assert MARKER not in "".join(
        [refusal, json.dumps(spent), erased, page, airflow.everything_stored(), *capfd.readouterr()]
    )
