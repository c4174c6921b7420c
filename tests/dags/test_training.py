"""The training DAG, with the real trainer in its own environment, on versions that the provider published."""

import contextlib
import itertools
import json
import os
import re
import subprocess
import sys
import time
from datetime import timedelta

import psutil
import pytest

from contribution_bounding.cli import main
from contribution_bounding.operators.lineage import lineage_of_training
from contribution_bounding.operators.trainer_process import S3Login
from tests.pipeline.test_requests import command
from tests.report.test_page import page_of
from tests.support.helpers import MARKER, PROJECT, free_port, need_trainer, table, write
from tests.support.pipeline import Attempt

pytestmark = pytest.mark.slow
RECORDS = table([[MARKER, str(n % 9)][n % 2 :] for n in range(40)], text=[MARKER] * 40, label=[0, 1] * 20)


@pytest.fixture(autouse=True)
def deployment(trainer, tmp_path, monkeypatch):
    monkeypatch.setenv("BOUNDING_OUTPUT", str(tmp_path / "dataset"))
    monkeypatch.setenv("BOUNDING_TRAINING_PYTHON", str(trainer.python))


def trained_versions(tmp_path):
    return [json.loads(path.read_text())["version"] for path in sorted(tmp_path.glob("dataset/privacy/*.json"))]


def test_it_trains_once_on_the_newest_version_within_the_budget(airflow, tmp_path, monkeypatch, capfd, caplog):
    monkeypatch.setenv("BOUNDING_TOTAL_EPSILON", "3.5")
    dag = airflow.shipped("train_with_dp")
    condition = getattr(dag.timetable, "asset_condition", None) or dag.timetable.dataset_condition
    assert [asset.uri for asset in condition.objects] == [(tmp_path / "dataset").as_uri()]
    assert airflow.run(dag).states == {"train": "skipped"}

    for day in (1, 3, 2):
        Attempt(tmp_path, RECORDS, capacity=1, capacities={MARKER: 2, "0": 2}, day=day).complete()
    trained = airflow.run(dag)
    assert trained.states == {"train": "success"}
    assert "Trained on version 2 at user-level epsilon 3 " in page_of(trained)
    fits = float(
        re.search(r"The next run can have Epsilon (\S+) .* of 3.5.* Quality Not measured", page_of(trained))[1]
    )
    assert fits > 1  # and not 3.5 - 3
    lineage = lineage_of_training(trained.reports[0].training)
    assert lineage.inputs[0].facets["version"].datasetVersion == "2"
    assert lineage.outputs[0].name == trained.returned("train")["model"]
    trained.clear_and_rerun("train")
    assert "had trained this model before, so nothing more was spent. For" in page_of(trained)
    assert "Trained on version 2 at user-level epsilon 3 " in page_of(trained)
    assert (again := airflow.run(dag)).states == {"train": "skipped"}  # it replaces the run before
    assert re.search("nothing was spent Version 2 was already trained on.* with Train again", page_of(again))
    assert "Traceback" not in "".join(capfd.readouterr()) + caplog.text
    (statement,) = (json.loads(path.read_text()) for path in tmp_path.glob("dataset-models/*/privacy.json"))
    assert (statement["version"], statement["capacity"], trained_versions(tmp_path)) == (2, 2, [2])

    Attempt(tmp_path, RECORDS, capacity=2, day=4).complete()
    assert (airflow.run(dag).state, trained_versions(tmp_path)) == ("failed", [2])
    assert (airflow.run(dag, {"epsilom": 0.1}).state, trained_versions(tmp_path)) == ("failed", [2])
    logged = "".join(capfd.readouterr()) + caplog.text
    assert "past its total of 3.5" in logged
    assert MARKER not in logged + json.dumps(statement)
    assert not list(tmp_path.glob("dataset-models/.unfinished-*"))

    command("withdraw", tmp_path / "dataset", users=["1"])
    assert "Version 5 was made by a withdrawal" in airflow.run(dag).message
    fits = float(re.search(r"largest epsilon that fits is ([\d.]+)\.", logged)[1])
    assert airflow.run(dag, {"epsilon": fits, "train_again": True}).states == {"train": "success"}
    assert trained_versions(tmp_path) == [2, 5]


def test_a_model_is_scored_and_signed_off_under_the_publisher_s_ceiling(airflow, trainer, tmp_path, monkeypatch):
    def spent(*flags):
        return subprocess.check_output([trainer.command, "spent", tmp_path / "dataset", *flags], text=True)

    rows = table([[f"{MARKER}{n}"] for n in range(4000)], text=["red", "blue"] * 2000, label=[0, 1] * 2000)
    monkeypatch.setenv("BOUNDING_INPUT", str(write(tmp_path / "in.parquet", rows)))
    monkeypatch.setenv("BOUNDING_MAX_EPSILON", "4")
    assert airflow.run(airflow.shipped("bound_contributions")).state == "success"
    monkeypatch.delenv("BOUNDING_MAX_EPSILON")
    monkeypatch.setenv("BOUNDING_TOTAL_EPSILON", "50")
    dag = airflow.shipped("train_with_dp")
    assert "past its max_epsilon of 4" in airflow.run(dag, {"epsilon": 3.9, "score_epsilon": 2}).message
    assert trained_versions(tmp_path) == []

    trained = airflow.run(dag, {"epsilon": 3, "score_epsilon": 1, "name": "<b>first</b>"})
    assert trained.state == "success", trained.message
    page = page_of(trained)
    assert re.search(
        r"can have Epsilon [\d.]+ .* of 4.* Private score [01].\d+ AUC Noise ± 0.0\d+\. On \d+ held-out", page
    )
    assert "Not measured" not in page
    command("withdraw", tmp_path / "dataset", users=[f"{MARKER}7"])
    (folder,) = tmp_path.glob("dataset-models/version-*")
    said = spent("--verify", folder)
    assert said.startswith('Run 1 "<b>first</b>" made these weights')
    assert "has since been withdrawn" in said
    assert MARKER not in said + spent() + "".join(
        file.read_text() for file in tmp_path.glob("dataset/privacy/*/*.json")
    )
    spending = command("versions", tmp_path / "dataset")[-1]["overview"]["spending"]
    assert (spending["training_runs"], spending["other_runs"]) == (1, 1)

    advised = float(re.search(r"can have Epsilon ([\d.]+)", page)[1])
    again = airflow.run(dag, {"epsilon": advised, "score_epsilon": 1, "train_again": True})
    assert again.state == "success", again.message
    assert command("versions", tmp_path / "dataset")[-1]["overview"]["spending"]["composed_epsilon"] > 3.9


def test_the_form_chooses_the_deployment_s_language_model(airflow, tmp_path, monkeypatch):
    monkeypatch.setenv("BOUNDING_LANGUAGE_MODEL", str(tmp_path / "absent"))
    Attempt(tmp_path, RECORDS, capacity=1).complete()
    assert f"The model {tmp_path}/absent does not load" in airflow.run(airflow.shipped("train_with_dp")).message
    assert airflow.run(airflow.shipped("train_with_dp"), {"model": "classifier"}).state == "success"


def test_it_reaches_a_dataset_on_s3_through_the_connection(airflow, tmp_path, bucket, monkeypatch, capfd):
    monkeypatch.setenv("BOUNDING_OUTPUT", str(bucket / "data"))
    monkeypatch.setenv("AWS_ENDPOINT_URL", "http://127.0.0.1:1")
    connection = json.loads(os.environ["AIRFLOW_CONN_LAKE"])
    connection["extra"]["aws_session_token"] = "temporary"
    monkeypatch.setenv("AIRFLOW_CONN_LAKE", json.dumps(connection))
    Attempt(tmp_path, RECORDS, root=bucket / "data", capacity=1).complete()
    assert airflow.run(airflow.shipped("train_with_dp")).states == {"train": "success"}
    assert [file.name for file in (bucket / "data/privacy").children()] == ["00000001.json", "models", "steps", "tasks"]
    assert len((bucket / "data-models").children()) == 1
    assert "marker-" not in "".join(capfd.readouterr())


def test_the_trainer_refuses_a_version_with_withdrawn_records_and_reads_a_sweep(trainer, tmp_path, capsys):
    def run(line, given=None):
        command = [trainer.command, *f"{line} --sample-rate 0.1 --steps 10 --delta 1e-6 --epsilon 1 --json".split()]
        return subprocess.run(command, input=given, capture_output=True, text=True, cwd=tmp_path, check=False)

    for capacities in ({}, {"1": 0}):
        Attempt(tmp_path, RECORDS, capacity=2, capacities=capacities, mode="append").complete()
    assert "records were withdrawn" in run("noise --dataset dataset --dataset-version 1").stderr
    assert json.loads(run("noise --dataset dataset").stdout)["capacity"] == 2

    main(["sweep", str(write(tmp_path / "in.parquet", RECORDS)), "--capacity", "1,2", "--json"])
    one, two = json.loads(run("sweep", capsys.readouterr().out).stdout)["capacities"]
    assert one["noise_multiplier"] < two["noise_multiplier"]


def test_make_train_runs_the_whole_chain_on_the_sample(tmp_path, monkeypatch):
    monkeypatch.setenv("LOCAL_AIRFLOW_HOME", str(tmp_path / "airflow"))
    monkeypatch.delenv("BOUNDING_TRAINING_PYTHON")
    command = ["make", "--no-print-directory", "train", f"OUTPUT={tmp_path}/dataset"]
    output = subprocess.check_output(command, cwd=PROJECT, text=True)
    (statement,) = (json.loads(path.read_text()) for path in tmp_path.glob("dataset-models/*/privacy.json"))
    assert (statement["capacity"], statement["total_epsilon"]) == (4, 10)
    assert statement["public_test_auc"] > 0.75
    assert f"User-level epsilon {statement['epsilon']:g}" in output


def test_the_trainer_refuses_a_snapshot_that_an_opt_out_has_closed_or_that_was_pruned(trainer, tmp_path):
    def refusal(version):
        line = (
            f"noise --dataset dataset --dataset-version {version} --sample-rate 0.1 --steps 1 --delta 1e-6 --epsilon 1"
        )
        return subprocess.run(
            [trainer.command, *line.split()], capture_output=True, text=True, cwd=tmp_path, check=False
        ).stderr

    Attempt(tmp_path, RECORDS, capacity=1).complete()
    command("withdraw", tmp_path / "dataset", users=["1"])
    assert ("An opt-out has withdrawn" in refusal(1), refusal(2)) == (True, "")
    command("prune", tmp_path / "dataset", "--withdrawn", "--yes")
    assert "was pruned" in refusal(1)


def test_a_lost_connection_to_storage_is_retried(airflow, tmp_path, bucket, monkeypatch):
    monkeypatch.setenv("BOUNDING_OUTPUT", str(bucket / "data"))
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
    connection = json.loads(os.environ["AIRFLOW_CONN_LAKE"])
    connection["extra"]["endpoint_url"] = f"http://127.0.0.1:{free_port()}"
    monkeypatch.setenv("AIRFLOW_CONN_LAKE", json.dumps(connection))
    dag = airflow.shipped("train_with_dp")
    dag.get_task("train").retry_delay = timedelta(0)
    run = airflow.run(dag)
    assert run.tries("train") == 2
    assert [report.outcome for report in run.reports] == ["failed"]


def test_the_budget_counts_what_a_later_alias_reveals_and_the_statement_counts_the_exempt(trainer, tmp_path):
    def run(line):
        command = [trainer.command, *line.split(), "--json"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
        return done.stderr if done.returncode else json.loads(done.stdout)

    records = table(["ana", "ana", "a.r", "a.r", "bot", "bot", "bot"], text=["word"] * 7, label=[0, 1] * 3 + [0])
    options, train = {"capacity": 4, "mode": "append", "exempt": ["bot"]}, "train dataset --output models --steps 5"
    Attempt(tmp_path, records, **options).complete()
    statement = run(f"{train} --sample-rate 0.5 --epsilon 3 --total-epsilon 5")
    assert statement["capacity"] == 2
    assert statement["exempt_owners"] == 1
    assert "no guarantee: 1. Records with no protected owner: 3." in statement["not_protected"][-1]

    Attempt(tmp_path, records, day=2, aliases={"a.r": "ana"}, **options).complete()
    spent = run("spent dataset")
    mechanism = f"--noise-multiplier {statement['noise_multiplier']} --sample-rate 0.5 --steps 5"
    at_true_b = run(f"epsilon --capacity 4 {mechanism} --delta {statement['delta']}")
    assert spent["composed_epsilon"] == spent["runs"][0]["true_epsilon"] == at_true_b["epsilon"] > 6
    assert "Later aliases or added owners raise its b from 2 to 4" in run(f"{train} --epsilon 1 --dataset-version 1")
    assert "past its total of 5" in run(f"{train} --epsilon 0.1")


OWN_FUNCTION = """
import logging, os, pathlib, time
import torch

def train(job):
    def callback(step, model):
        print("a secret on standard output")
        if step == 2 and (flag := pathlib.Path(job.arguments["flag"])).exists():
            flag.write_text(str(os.getpid()))
            logging.getLogger("bounded_training").info("Waiting to be killed.")
            time.sleep(600)

    model = torch.nn.Linear(1, 1)
    optimizer = torch.optim.SGD(model.parameters(), 0.1)
    job.train(model, optimizer, lambda model, row: model.weight.sum(), sample_rate=0.1, steps=4, callback=callback)
    torch.save(model.state_dict(), job.folder / "model.pt")
"""


@pytest.fixture
def own_job(tmp_path):
    (tmp_path / "team.py").write_text(OWN_FUNCTION)
    Attempt(tmp_path, RECORDS, capacity=1).complete()
    return {"dataset": str(tmp_path / "dataset"), "output": str(tmp_path / "models")}, {"flag": str(tmp_path / "flag")}


def test_a_team_s_function_logs_as_it_goes_stops_with_its_task_and_resumes(
    trainer, own_job, airflow, tmp_path, capfd, caplog
):
    """The first try uses the plain interpreter, so that the process which must end is the trainer itself."""
    (settings, arguments), python, flag = own_job, str(need_trainer().with_name("python")), tmp_path / "flag"
    given = settings | {"epsilon": 1.0, "function": "team:train", "arguments": arguments}
    task = f"""
import logging, sys
from contribution_bounding.operators.trainer_process import TrainerProcess, log
log.addHandler(logging.StreamHandler(sys.stdout)), log.setLevel(logging.INFO)
TrainerProcess({python!r}, {given!r}, {{"PYTHONPATH": {str(tmp_path)!r}}}).run()
"""
    flag.touch()
    with subprocess.Popen([sys.executable, "-u", "-c", task], stdout=subprocess.PIPE, text=True) as running:
        progress = list(itertools.takewhile(lambda line: "Waiting" not in line, running.stdout))
        orphan = psutil.Process(int(flag.read_text()))
        running.kill()  # which no handler of the task's sees
    assert "Step 1 of 4.\n" in progress
    deadline = time.monotonic() + 60
    with contextlib.suppress(psutil.NoSuchProcess):
        while orphan.status() != psutil.STATUS_ZOMBIE:
            assert time.monotonic() < deadline, "The trainer runs on."
            time.sleep(0.1)

    flag.unlink()
    dag = airflow.dag(
        f"""
        TrainWithFunctionOperator(task_id="train", python="{trainer.python}", python_path={str(tmp_path)!r}, epsilon=1,
            function="team:train", settings={settings!r}, arguments={arguments!r})
        """
    )
    run = airflow.run(dag)
    assert run.states == {"train": "success"}, run.message
    assert run.returned("train")["steps_taken"] == 3
    assert trained_versions(tmp_path) == [1]
    assert len(list(tmp_path.glob("models/*/model.pt"))) == 1
    assert "a secret" not in "".join(capfd.readouterr()) + caplog.text


def test_the_trainer_gets_the_connection_s_credentials_alone_and_temporary_ones_are_renewed(
    trainer, bucket, tmp_path, monkeypatch
):
    worker = os.environ | {"AWS_SESSION_TOKEN": "of the worker", "AWS_PROFILE": "worker"}
    program = (
        "import botocore.session; print(botocore.session.Session().get_credentials().get_frozen_credentials().token)"
    )

    def token_in(environment):
        return subprocess.check_output([trainer.python, "-c", program], env=environment, text=True).strip()

    def set_token(token):
        connection = json.loads(os.environ["AIRFLOW_CONN_LAKE"])
        connection["extra"]["aws_session_token"] = token
        monkeypatch.setenv("AIRFLOW_CONN_LAKE", json.dumps(connection))

    assert token_in(S3Login(str(bucket / "data"), tmp_path).applied_to(worker)) == "None"
    set_token("first")
    environment = (login := S3Login(str(bucket / "data"), tmp_path)).applied_to(worker)
    assert token_in(environment) == "first"
    set_token("second")
    monkeypatch.setattr("contribution_bounding.operators.trainer_process.RENEWAL_SECONDS", 0)
    login.renew_if_due()
    assert token_in(environment) == "second"
