"""A statement belongs to one model: `spent`, and `spent --verify`."""

import argparse
import json
import shutil
from pathlib import Path
from unittest import mock

import pytest
import safetensors.torch
import torch
from conftest import add_entry, runs_on

import bounded_training
from bounded_training import make_private, open_version, train_private

PRIVACY = {"epsilon": 1, "delta": 1e-6, "sample_rate": 0.5, "steps": 2}
TRAIN = "train dataset --output models --epsilon 1 --steps 2 --json"


class Model(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.frozen, self.head = torch.nn.Linear(1, 3).requires_grad_(False), torch.nn.Linear(3, 1)
        self.register_buffer("unsaved", torch.ones(7), persistent=False)

    def forward(self, features):
        return self.head(self.frozen(features))


def train(dataset, name, **more):
    model = Model()
    optimizer = torch.optim.SGD(model.parameters(), 0.1)
    loss = lambda model, record: model(torch.ones(1)).sum()  # noqa: E731
    return model, train_private(open_version(dataset), model, optimizer, loss, name=name, **PRIVACY, **more)


@pytest.mark.parametrize(
    "save",
    [
        lambda model, path: torch.save(model.state_dict(), path),
        lambda model, path: torch.save({"epoch": 3, "model": model.state_dict()}, path),
        lambda model, path: torch.save(model, path),
        lambda model, path: safetensors.torch.save_file(model.state_dict(), path),
        lambda model, path: safetensors.torch.save_file(model.head.state_dict(), path),
    ],
    ids=["state dict", "checkpoint", "whole model", "safetensors", "trained weights alone"],
)
def test_weights_are_known_however_they_are_saved_and_not_once_they_are_changed(run, dataset, publish, save):
    publish()
    train(dataset, "other")
    model, statement = train(dataset, "wanted")
    train(dataset, "later")
    Path("saved").mkdir()
    Path("saved/config.json").write_text("{}")
    save(model, "saved/model.bin")
    for path in ("saved", "saved/model.bin"):
        assert run(f"spent dataset --verify {path} --json")["statement"] == statement
    said = run("spent dataset --verify saved")
    assert said.startswith(f'0 Run 2 "wanted" made these weights, with bounded-training {bounded_training.__version__}')
    assert f"User-level epsilon {statement['epsilon']:g} at delta 1e-06" in said

    with torch.no_grad():
        model.head.bias.copy_(model.head.bias.nextafter(torch.tensor(99.0)))
    save(model, "saved/model.bin")
    assert run("spent dataset --verify saved").startswith("2 error: No run on")


def test_a_changed_frozen_weight_fails_too(run, dataset, publish):
    publish()
    model, _ = train(dataset, None)
    model.frozen.bias += 1
    torch.save(model.state_dict(), "model.pt")
    assert run("spent dataset --verify model.pt").startswith("2 error: No run on")


def test_resuming_a_finished_run_vouches_for_no_other_weights(run, dataset, publish):
    publish()
    train(dataset, None, checkpoint="checkpoint")
    model, statement = train(dataset, None, checkpoint="checkpoint")  # with other frozen weights
    torch.save(model.state_dict(), "model.pt")
    assert "not those that the run's steps have made" in statement["warnings"][-1]
    assert run("spent dataset --verify model.pt").startswith("2 error: No run on")


@pytest.mark.parametrize("name", ["model.pt", ".other.pt", "tokenizer.pt"])
def test_other_weights_do_not_pass_beside_those_of_a_run(run, dataset, publish, name):
    publish()
    weights = train(dataset, None)[0].state_dict()
    Path("saved").mkdir()
    torch.save(weights, "saved/model.pt")
    torch.save({"model": weights, "more": argparse.Namespace(other=torch.ones(9))}, f"saved/{name}")
    assert run("spent dataset --verify saved").startswith("2 error: No run on")


class Touching:
    def __reduce__(self):
        return Path.touch, (Path("touched"),)


def test_verifying_runs_no_code_of_the_file(run, dataset, publish):
    publish()
    train(dataset, None)
    torch.save(Touching(), "model.pt")
    assert run("spent dataset --verify model.pt").startswith("2 error: No run on")
    assert not Path("touched").exists()


@pytest.mark.filterwarnings("ignore:Full backward hook is firing")
@pytest.mark.parametrize("steps_taken", [1, 2])
def test_an_own_loop_records_its_weights_at_its_last_step_or_when_told(run, dataset, publish, steps_taken):
    publish()
    version, model = open_version(dataset), Model()
    examples = version.to_torch(lambda row: torch.ones(1))
    private = make_private(version, model, torch.optim.SGD(model.parameters(), 0.1), examples, name="loop", **PRIVACY)
    for _, batch in zip(range(steps_taken), private.batches, strict=False):
        private.optimizer.zero_grad()
        private.model(batch).mean().backward()
        private.optimizer.step()
    if steps_taken == 1:
        assert "No model is recorded" in run("spent dataset")
        private.finish()
    torch.save(private.model.state_dict(), "model.pt")
    assert run("spent dataset --verify model.pt --json")["statement"] == private.statement
    assert private.statement["steps_taken"] == steps_taken


def test_a_job_s_folder_is_known_wherever_it_is_moved(run, publish):
    publish()
    run(TRAIN)
    statement = run(f"{TRAIN} --name second")
    shutil.copytree(Path(statement["model"]).parent, "shipped")
    Path("shipped/README.md").write_text("Edited.")
    for path in ("shipped", "shipped/model.json"):
        assert run(f"spent dataset --verify {path} --json")["statement"] == statement
    listed = f'Run 2 "second": version 1, b = 1, epsilon {statement["epsilon"]:g} at delta 1e-06\n'
    assert f"{listed}  Model: {statement['model']}\n" in run("spent dataset")
    assert "holds no weights" in run("spent dataset --verify shipped/privacy.json")
    assert "does not exist" in run("spent dataset --verify absent")

    Path("shipped/privacy.json").write_text(json.dumps(statement | {"epsilon": 0.1}))
    assert "warning: The privacy.json beside the weights is not" in run("spent dataset --verify shipped")
    Path("shipped/extra.onnx").write_text("Other weights.")
    assert run("spent dataset --verify shipped").startswith("2 error: No run on")
    Path("shipped/model.json").write_text(Path("shipped/model.json").read_text().replace("1", "2"))
    assert run("spent dataset --verify shipped/model.json").startswith("2 error: No run on")


def save_a_model(job):
    model = Model()
    job.train(
        model,
        torch.optim.SGD(model.parameters(), 0.1),
        lambda model, record: model(torch.ones(1)).sum(),
        sample_rate=0.5,
        steps=2,
    )
    torch.save((model if job.arguments["right"] else Model()).state_dict(), job.folder / "model.pt")
    (job.folder / "labels.txt").write_text("spam")


@pytest.mark.parametrize("is_right", [0, 1])
def test_a_function_that_saves_another_model_than_it_trained_gets_a_warning(run, publish, is_right):
    publish()
    folder = run(f"{TRAIN} --function test_sign_off:save_a_model --set right={is_right}")["model"]
    said = run(f"spent dataset --verify {folder}")
    assert said.startswith("0 Run 1")
    assert ("warning: The saved files do not hold the tensors" in said) != is_right
    assert "labels.txt holds no tensors" in run(f"spent dataset --verify {folder}/labels.txt")


def test_runs_that_saw_somebody_who_was_withdrawn_are_marked(run, dataset, publish):
    publish()
    first = run(TRAIN)
    add_entry(dataset, by="withdraw", versions_holding=(1,))
    publish(day=2, opt_outs_read=1)
    run(TRAIN)
    assert [item["saw_withdrawn"] for item in run("spent dataset --json")["runs"]] == [True, False]
    assert "has since been withdrawn" in run(f"spent dataset --verify {first['model']}")


def test_a_run_of_an_earlier_release_is_listed_as_before(run, dataset, publish):
    publish()
    epsilon = run(TRAIN)["epsilon"]
    shutil.rmtree(dataset / "privacy/models")
    stored = json.loads((file := dataset / "privacy/00000001.json").read_text())
    file.write_text(json.dumps({key: value for key, value in stored.items() if key != "written_by"}))
    assert run("spent dataset").startswith(f"0 Run 1: version 1, b = 1, epsilon {epsilon:g}\nTogether: ")


def test_an_edited_record_is_refused(run, dataset, publish):
    publish()
    model = run(TRAIN)["model"]
    file = dataset / "privacy/models/00000002.json"
    file.write_text(file.read_text().replace('"steps": 2', '"steps": 1'))
    assert "is damaged" in run(f"spent dataset --verify {model}")


def test_a_model_that_cannot_be_recorded_is_not_lost(dataset, publish):
    publish()
    with mock.patch("bounded_training.privacy.model_records._commit", side_effect=OSError(28, "")):
        _, statement = train(dataset, None)
    assert "The weights were not recorded" in statement["warnings"][-1]


def test_a_composed_epsilon_says_whom_it_does_not_cover(run, publish, dataset):
    publish(exempt_owners=2, records_without_protected_owner=0)
    run(TRAIN)
    publish(day=2, matching_version=2)
    statement = run(TRAIN)
    exempt = "Owners who were exempt in run 1, and have no guarantee: 2."
    assert statement["not_covered"][0] == exempt
    assert "Owners may be incomplete in run 2" in statement["not_covered"][1]
    assert exempt in Path(statement["statement"]).with_name("README.md").read_text()
    assert f"Not covered: {exempt}" in run("spent dataset")
    assert run("spent dataset --json")["not_covered"] == statement["not_covered"]
    assert runs_on(dataset)[0].checkpoint not in json.dumps(statement)


def test_a_card_has_no_warning_of_the_source_and_a_statement_none_from_contents(run, publish):
    on_file = "User ids that may not be one person each: 3. The first is in ana.roy/Cancer_diagnosis.eml."
    publish(warnings=[on_file, "Failed: Own expectation 1, on text. Its severity lets the run go on."], suspect_ids=3)
    statement = run(TRAIN)
    card = Path(statement["statement"]).with_name("README.md").read_text()
    assert statement["warnings"] == [on_file]
    assert "Cancer" not in card
    assert "the 3 suspect ids" in card


@pytest.mark.parametrize(
    ("later", "is_twin"),
    [({"graph_hash": "1"}, True), ({}, False), ({"graph_hash": None}, True), ({"graph_hash": None, "users": 7}, False)],
)
def test_once_compares_ids_and_owners_and_never_contents(publish, dataset, later, is_twin):
    first, second = publish(), publish(day=2, **later)
    assert first.read_bytes() != second.read_bytes()
    assert open_version(dataset).twins() == ({1, 2} if is_twin else {2})


def test_a_statement_says_whether_all_owners_were_held_to_known_users(run, publish):
    def train_on(**manifest):
        publish(**manifest)
        statement = run(TRAIN)
        return statement["uses_known_users"], " ".join(statement["not_protected"])

    is_used, unprotected = train_on(mode="append", options={"uses_known_users": None})
    assert not is_used
    assert "not held to a list of known users" in unprotected
    is_used, unprotected = train_on(day=2, mode="append", options={"uses_known_users": True})
    assert is_used
    assert "up to version 1, which had no list" in unprotected
