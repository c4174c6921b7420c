import json
import subprocess
import sys
from pathlib import Path

import pyarrow.parquet as pq
import pytest
from conftest import texts

SETTINGS = "--sample-rate 0.01 --steps 1000 --delta 1e-6"


def test_epsilon_and_noise_for_a_capacity_or_a_version(run, publish):
    publish(max_contribution=4)
    for source in ("--capacity 4", "--dataset dataset"):
        assert run(f"epsilon {source} --noise-multiplier 2 {SETTINGS} --json")["epsilon"] == pytest.approx(
            3.27, abs=0.01
        )
    assert run(f"noise --dataset dataset --epsilon 3 {SETTINGS}").startswith("0 Noise multiplier 2.13")
    assert run(f"noise --capacity 4 --epsilon nan {SETTINGS}").startswith("2 error: epsilon must be")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_sweep_adds_the_noise_for_what_each_capacity_really_kept(run, encoding):
    rows = [
        {"capacity": 0, "max_contribution": 0, "records_kept": 0},
        {"capacity": 9, "max_contribution": 4, "records_kept": 100},
    ]
    Path("sweep.json").write_text(json.dumps({"capacities": rows}), encoding)
    found = run(f"sweep sweep.json --epsilon 3 {SETTINGS} --json")["capacities"]
    assert [row["noise_multiplier"] for row in found] == [None, pytest.approx(2.138, abs=0.002)]
    Path("sweep.json").write_text("a table")
    assert "not the whole output" in run(f"sweep sweep.json --epsilon 3 {SETTINGS}")


def test_train_learns_writes_a_statement_and_spends(run, publish):
    publish(2000)
    pq.write_table(texts(300, seed=1), "public.parquet")
    assert "Nothing was spent" in run("spent dataset")
    statement = run("train dataset --output models --epsilon 3 --total-epsilon 4.4 --public-test public.parquet --json")
    assert statement["public_test_auc"] > 0.9
    assert json.loads(Path(statement["statement"]).read_text()) == statement
    assert statement.keys() >= {"version", "capacity", "noise_multiplier", "adjacency", "not_protected"}
    assert len(json.loads(Path(statement["model"]).read_text())["weights"]) == 4096

    assert "already trained on" in run("train dataset --output models --epsilon 3 --once")
    assert "AUC" not in (second := run("train dataset --output models --epsilon 3"))
    assert "of a budget of 4.4" in second
    assert "past its total of 4.4" in run("train dataset --output models --epsilon 3")
    assert 3.5 < run("spent dataset --json")["composed_epsilon"] < 4.4


@pytest.mark.parametrize(
    "flags", ["--text-column title", "--public-test absent.parquet", "--output dataset/manifests/00000001.json"]
)
def test_a_mistake_costs_no_budget(run, publish, dataset, flags):
    publish()
    assert run(f"train dataset --output models --epsilon 3 {flags}").startswith("2 error: ")
    assert not (dataset / "privacy").exists()


def test_all_but_training_works_without_pytorch(publish, dataset):
    publish()
    program = f"""
import sys; sys.modules["torch"] = sys.modules["opacus"] = None
import bounded_training
version = bounded_training.open_version({str(dataset)!r})
print(len(version.to_pandas()))
try:
    version.to_torch()
except bounded_training.TrainingError as error:
    print(error)
"""
    output = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert output.startswith("100\nTraining needs PyTorch and Opacus")


@pytest.mark.parametrize(
    "line",
    [
        "spent {folder}/absent",
        "train {folder}/dataset --dataset-version 9 --output models --epsilon 1",
        "train {folder}/dataset --output models --epsilon 3 --total-epsilon 1",
        "train {folder}/dataset --output models --epsilon 1 --public-test {folder}/absent.parquet",
        "train {folder}/dataset --output {folder}/dataset/manifests/00000001.json/models --epsilon 1",
        "train {folder}/dataset --output models --epsilon 1 --model {folder}/absent/model",
        f"sweep {{folder}}/absent.json --epsilon 1 {SETTINGS}",
        f"sweep {{folder}}/dataset/manifests/00000001.json --epsilon 1 {SETTINGS}",
    ],
)
def test_an_error_hides_an_address_in_a_path(run, publish, tmp_path, line):
    publish()
    (folder := tmp_path / "ana@example.org").symlink_to(tmp_path)
    printed = run(line.format(folder=folder))
    assert printed.startswith("2 error: ")
    assert "/*/" in printed
    assert "ana@" not in printed


def test_a_folder_that_is_named_by_an_address_is_trained_on_and_written_to(run, publish, tmp_path):
    publish()
    (folder := tmp_path / "ana@example.org").symlink_to(tmp_path)
    statement = run(f"train {folder}/dataset --output {folder}/models --epsilon 1 --steps 2 --json")
    assert statement["dataset"] == f"{folder}/dataset"
    assert Path(statement["model"]).exists()
