import json
import os
import shutil
from pathlib import Path

import numpy as np
import peft
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import tokenizers
import torch
import transformers

import audit
from bounded_training import TrainingError, classifier, open_version, train_private
from bounded_training.core.dataset import Dataset
from bounded_training.core.storage import locate
from bounded_training.job import Settings
from bounded_training.language import LanguageModel
from bounded_training.randomness import Randomness
from bounded_training.trainer import train

SETTINGS = {"epsilon": 2, "delta": 1e-6, "sample_rate": 1, "steps": 1}


def fit(dataset, loss, model=None, **changes):
    model = model or torch.nn.Linear(1, 1, bias=False)
    statement = train_private(
        open_version(dataset), model, torch.optim.SGD(model.parameters(), 1), loss, **SETTINGS | changes
    )
    return model, statement


@pytest.fixture
def no_noise(monkeypatch):
    monkeypatch.setattr(Randomness, "noised", lambda self, total, deviation: total)


def test_each_record_is_clipped_alone_and_a_bad_one_adds_nothing_in_silence(dataset, publish, no_noise, capfd, caplog):
    publish(pa.table({"x": [1e9, 0.25, float("nan"), float("inf"), None]}))
    torch.nn.init.zeros_((model := torch.nn.Linear(1, 1, bias=False)).weight)
    fit(dataset, lambda model, row: model(torch.tensor([row["x"]])), model, max_grad_norm=0.5)
    assert model.weight.item() == pytest.approx(-(0.5 + 0.25) / 5)
    assert "".join(capfd.readouterr()) + " ".join(set(caplog.messages) - {"Step 1 of 1."}) == ""


def test_the_noise_has_the_stated_size(dataset, publish):
    publish(10, max_contribution=3)
    torch.nn.init.zeros_((model := torch.nn.Linear(20_000, 1, bias=False)).weight)
    _, statement = fit(dataset, lambda model, row: 0 * model.weight.sum(), model, max_grad_norm=0.5, sample_rate=0.5)
    assert statement["capacity"] == 3
    assert model.weight.std().item() == pytest.approx(statement["noise_multiplier"] * 0.5 / 5, rel=0.04)


def count_in_a_buffer(model, row):
    model.seen += 1
    return model.weight.sum()


@pytest.mark.parametrize(
    ("loss", "cause"),
    [
        (lambda model, row: model(torch.tensor([row["txet"]])), "KeyError: 'txet'"),
        (lambda model, row: torch.ones(1, requires_grad=True), "does not depend"),
        (lambda model, row: model.weight.repeat(1, 2), "one number"),
        (count_in_a_buffer, "buffer seen changed"),
    ],
)
def test_a_mistake_is_found_on_a_made_up_record_and_costs_nothing(dataset, publish, loss, cause):
    publish()
    (model := torch.nn.Linear(1, 1)).register_buffer("seen", torch.zeros(1))
    with pytest.raises(TrainingError, match=cause):
        fit(dataset, loss, model)
    assert not (dataset / "privacy").exists()


def test_a_crash_is_resumed_without_spending_twice_or_taking_a_step_too_many(dataset, publish, tmp_path, monkeypatch):
    publish(1)
    real, draws = Randomness.noised, []

    def noised(self, total, deviation):
        draws.append(real(self, total * 0, deviation).item())
        if len(draws) in (1, 11):
            raise KeyboardInterrupt
        return total

    def run(folder, **changes):
        torch.nn.init.zeros_((model := torch.nn.Linear(1, 1, bias=False)).weight)
        return fit(
            dataset,
            lambda model, row: -model.weight.sum(),
            model,
            **{"steps": 100, "once": True} | changes,
            checkpoint=folder,
        )

    monkeypatch.setattr(Randomness, "noised", noised)
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            run(tmp_path / "saved")
    shutil.copytree(tmp_path / "saved", tmp_path / "fork")
    model, statement = run(tmp_path / "saved")
    assert model.weight.item() == statement["steps_taken"] == 92
    assert (run(tmp_path / "fork")[1]["steps_taken"], run(tmp_path / "saved")[0].weight.item()) == (8, 92)
    assert len(set(draws)) == len(draws) <= 100
    assert len(Dataset(locate(dataset)).reservations()) == 1
    with pytest.raises(TrainingError, match="another version or settings"):
        run(tmp_path / "saved", steps=200)


def test_the_reference_trainer_resumes_and_its_default_total_keeps_a_stricter_one(
    dataset, publish, tmp_path, monkeypatch
):
    publish()
    settings = Settings(str(dataset), str(tmp_path / "models"), 1, once=True, total_epsilon=1.2)
    with monkeypatch.context() as patch:
        patch.setattr(classifier, "clipped_sum", lambda *given: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            train(settings)
    assert (train(settings)["steps_taken"], len(list((tmp_path / "models").iterdir()))) == (192, 1)
    with pytest.raises(TrainingError, match=r"past its total of 1\.2"):
        train(Settings(str(dataset), str(tmp_path / "models"), 1, default_total_epsilon=10))


def test_the_classifier_s_closed_form_is_the_clipped_gradient_and_its_file_keeps_its_meaning():
    model, _ = classifier.new_model(1)
    torch.nn.init.normal_(model.weight, generator=torch.Generator().manual_seed(0))
    examples, expected = [([1, 2, 3], True), ([], False), ([2], False), ([7], True)], 0
    stored = classifier.stored_form(model)
    for words, positive in examples:
        features = torch.zeros(classifier.FEATURES + 1)
        features[words], features[-1] = 1 / max(1, len(words)) ** 0.5, classifier.INTERCEPT
        score = model(features)
        assert score.item() == pytest.approx(
            float(np.dot(stored["weights"], features[:-1].tolist())) + stored["bias"], abs=1e-5
        )
        loss = torch.nn.functional.binary_cross_entropy_with_logits(score, torch.tensor([float(positive)]))
        (gradient,) = torch.autograd.grad(loss, model.weight)
        expected += gradient * min(1, 0.5 / gradient.norm())
    assert torch.allclose(classifier.clipped_sum(model, examples, 0.5).float(), expected, atol=1e-6)


@pytest.mark.parametrize(("fault", "exceeds"), [("none", False), ("no noise", True), ("b ignored", True)])
def test_the_audit(dataset, publish, fault, exceeds):
    canary = np.repeat(np.arange(1500), 12)
    publish(pa.table({"canary": canary, "is_in": canary % 2 == 0}), max_contribution=12)
    assert (audit.lower_bound(str(dataset), fault, 0.25, 4) > audit.EPSILON) == exceeds


def test_a_language_model_learns_and_its_adapter_loads_with_peft(dataset, publish, tmp_path):
    name = "distilbert/distilgpt2"
    try:
        base = transformers.AutoModelForCausalLM.from_pretrained(name)
    except OSError:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} cannot be downloaded")
    publish(pa.table({"text": ["red word"] * 15 + [None]}))
    pq.write_table(pa.table({"text": ["red word"]}), public := tmp_path / "public.parquet")
    statement = train(
        Settings(
            str(dataset),
            str(tmp_path / "out"),
            100,
            steps=4,
            model=name,
            public_test=str(public),
            lora_rank=1,
            learning_rate=0.02,
        )
    )
    assert statement["public_test_perplexity"] < statement["untrained_perplexity"]
    assert json.loads(Path(statement["model"], "privacy.json").read_text()) == statement
    tuned = peft.PeftModel.from_pretrained(base, statement["model"])
    assert any(item.any() for key, item in tuned.named_parameters() if "lora_B" in key)


def test_a_model_that_is_stored_in_half_precision_trains_in_full_on_a_processor(tmp_path, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    sizes = {"vocab_size": 8, "hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1}
    stored = transformers.LlamaForCausalLM(transformers.LlamaConfig(**sizes, num_attention_heads=1))
    stored.to(torch.bfloat16).save_pretrained(tmp_path)
    words = tokenizers.Tokenizer(tokenizers.models.WordLevel({"word": 0}, unk_token="word"))
    transformers.PreTrainedTokenizerFast(tokenizer_object=words).save_pretrained(tmp_path)
    assert {item.dtype for item in LanguageModel(str(tmp_path), 1, 8).model.parameters()} == {torch.float32}
