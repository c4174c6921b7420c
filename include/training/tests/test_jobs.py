"""The shipped trainers on pretrained models, and a user's own training function."""

import json
import math
import os
from pathlib import Path
from unittest import mock

import peft
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import tokenizers
import torch
import transformers
from conftest import with_ids

from bounded_training import TrainingError
from bounded_training.cli import main
from bounded_training.core.dataset import Dataset
from bounded_training.core.storage import locate
from bounded_training.job import Settings
from bounded_training.models import classifier
from bounded_training.models.language import NOT_LEARNT, LanguageModel
from bounded_training.scheduled import outcome_of
from bounded_training.scores.model_copy import ModelCopies
from bounded_training.trainer import train

VOCABULARY = "? <end> system: user: assistant: red blue green word one two three"
TEMPLATE = (
    "{% for message in messages %}{{ message.role }}: {{ message.content }} <end> {% endfor %}"
    "{% if add_generation_prompt %}assistant: {% endif %}"
)


def save_tiny_model(folder, kind, template=None):
    words = tokenizers.Tokenizer(
        tokenizers.models.WordLevel({word: number for number, word in enumerate(VOCABULARY.split())}, unk_token="?")
    )
    words.pre_tokenizer = tokenizers.pre_tokenizers.WhitespaceSplit()
    tokenizer = transformers.PreTrainedTokenizerFast(tokenizer_object=words, eos_token="<end>", chat_template=template)
    tokenizer.save_pretrained(folder)
    sizes = {
        "vocab_size": 12,
        "hidden_size": 16,
        "intermediate_size": 16,
        "num_hidden_layers": 1,
        "initializer_range": 0.3,
    }
    torch.manual_seed(0)
    kind(kind.config_class(**sizes, num_attention_heads=1)).to(torch.bfloat16).save_pretrained(folder)
    return str(folder)


@pytest.fixture
def chat_model(tmp_path):
    return save_tiny_model(tmp_path / "chat", transformers.LlamaForCausalLM, TEMPLATE)


@pytest.fixture
def fit(dataset, tmp_path):
    def fit(public=None, **settings):
        if public is not None:
            pq.write_table(public, tmp_path / "public.parquet")
            settings["public_test"] = str(tmp_path / "public.parquet")
        return train(Settings(str(dataset), str(tmp_path / "out"), 100, **settings))

    return fit


def chat(*turns):
    return [dict(zip(("role", "content"), turn.split(": "), strict=True)) for turn in turns]


def learnt(model, row, **settings):
    """What the model is shown of a record, with the words that it is to predict in capitals."""
    record = LanguageModel.load(Settings("", "", 1, model=model, **settings)).prepare(row)
    words, targets = VOCABULARY.split(), record["targets"].tolist()
    count = max((place + 1 for place, target in enumerate(targets) if target != NOT_LEARNT), default=0)
    shown = [words[token] for token in record["tokens"][: count + 1].tolist()]
    for place, target in enumerate(targets[:count]):
        shown[place + 1 : place + 2] = [shown[place + 1] if target == NOT_LEARNT else words[target].upper()]
    return " ".join(shown)


def test_the_loss_is_on_the_replies_alone(chat_model, tmp_path):
    turns = chat("system: word", "user: red", "assistant: one", "user: blue", "assistant: two three", "user: green")
    expected = "system: word <end> user: red <end> assistant: ONE <END> user: blue <end> assistant: TWO THREE <END>"
    assert learnt(chat_model, {"m": turns}, messages_column="m") == expected
    assert learnt(chat_model, {"m": json.dumps(turns)}, messages_column="m") == expected

    columns, row = {"prompt_column": "p", "reply_column": "r"}, {"p": "red", "r": "one"}
    assert learnt(chat_model, row, **columns) == "user: red <end> assistant: ONE <END>"
    assert learnt(chat_model, row | {"p": "red " * 999}, max_tokens=5, **columns) == "red <end> assistant: ONE <END>"
    plain = save_tiny_model(tmp_path / "plain", transformers.LlamaForCausalLM)
    assert learnt(plain, row, **columns) == "red ONE <END>"


def test_a_chat_model_learns_in_full_precision_and_loads_with_peft(publish, fit, chat_model, caplog):
    chats = pa.table({"messages": [chat("user: red", "assistant: one")] * 30 + [None, [], chat("user: red")]})
    publish(chats)
    statement = fit(chats[:1], model=chat_model, messages_column="messages", steps=8, learning_rate=0.05)
    assert statement["public_test_perplexity"] < statement["untrained_perplexity"] * 0.8
    assert statement["warnings"] == []
    assert "one by one" not in caplog.text
    tuned = peft.AutoPeftModelForCausalLM.from_pretrained(statement["model"])
    assert any(item.any() and item.dtype == torch.float32 for key, item in tuned.named_parameters() if "lora_B" in key)
    card = Path(statement["model"], "README.md").read_text()
    assert f"| Epsilon, for each user | {statement['epsilon']:g} |" in card
    assert statement["dataset"] not in card


def test_an_encoder_learns_declared_labels_and_loads_with_transformers(publish, fit, tmp_path, caplog):
    model = save_tiny_model(tmp_path / "encoder", transformers.BertModel)
    rows = pa.table(
        {"text": ["red word", "blue word", "green word", "one", None] * 30, "label": ["R", "g", "b", "x", None] * 30}
    )
    publish(rows)
    statement = fit(rows[:3], model=model, labels=["r", "g", "b"], steps=40, learning_rate=0.03)
    assert statement["public_test_accuracy"] == 1
    assert "one by one" not in caplog.text
    assert transformers.pipeline("text-classification", statement["model"])("blue word")[0]["label"] == "g"


def test_pretrained_models_are_scored_on_held_out_records_and_verified(run, publish, fit, chat_model, tmp_path):
    publish(with_ids(pa.table({"text": ["red word", "blue word"] * 200, "label": ["r", "b"] * 200})))
    settings = {"score_epsilon": 100, "test_share": 0.5, "learning_rate": 0.03}
    public = pa.table({"text": ["red word", "blue word"]})
    with mock.patch.object(ModelCopies, "_renew", autospec=True, side_effect=ModelCopies._renew) as copies:
        language = fit(public, model=chat_model, steps=2, **settings)
        encoder = save_tiny_model(tmp_path / "encoder", transformers.BertModel)
        labelled = fit(model=encoder, labels=["r", "b"], steps=30, **settings)
    assert copies.call_count == 2  # one for each score, as neither model changes when it is used
    assert language["score"]["mean"] == pytest.approx(math.log(language["public_test_perplexity"]), abs=0.15)
    assert labelled["score"]["by_class"]["b"]["accuracy"] > 0.95
    for statement in (language, labelled):
        assert run(f"spent dataset --verify {statement['model']} --json")["run"] == statement["run"]
    adapter = peft.AutoPeftModelForCausalLM.from_pretrained(language["model"], dtype=torch.float32)
    torch.save(adapter.state_dict(), "whole.pt")
    assert run("spent dataset --verify whole.pt --json")["statement"] == language


def test_a_real_model_learns_from_texts_in_pieces(publish, fit, caplog):
    name = "distilbert/distilgpt2"
    try:
        base = transformers.AutoModelForCausalLM.from_pretrained(name)
    except OSError:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} cannot be downloaded")
    publish(rows := pa.table({"text": ["red word"] * 15 + [None]}))
    statement = fit(rows[:1], steps=4, model=name, lora_rank=1, learning_rate=0.02)
    assert statement["public_test_perplexity"] < statement["untrained_perplexity"]
    assert "one by one" not in caplog.text
    assert json.loads(Path(statement["model"], "privacy.json").read_text()) == statement
    tuned = peft.PeftModel.from_pretrained(base, statement["model"])
    assert any(item.any() for key, item in tuned.named_parameters() if "lora_B" in key)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"prompt_column": "text"}, "go together"),
        ({"prompt_column": "text", "reply_column": "answer"}, "has no column 'answer'"),
        ({"messages_column": "label"}, "must hold lists of messages"),
        ({"labels": ["a", "A"]}, "two or more"),
        ({"labels": ["cat", "dog"]}, "has the type bool"),
        ({"labels": ["a", "b"], "model": None}, "need a pretrained model"),
        ({"function": "absent:train"}, "absent could not be imported"),
        ({"function": "json:trian"}, "has no attribute 'trian'"),
        ({"function": "builtins:id"}, "did not call job.train"),
    ],
)
def test_a_mistake_is_named_and_costs_nothing(dataset, publish, fit, chat_model, settings, cause):
    publish()
    with pytest.raises(TrainingError, match=cause):
        fit(**{"model": chat_model} | settings)
    assert not (dataset / "privacy").exists()


def test_the_classifier_reads_a_value_alike_whatever_type_other_records_gave_its_column():
    task = classifier.Task()
    for forms in ([1, 1.0, "1"], [True, "true"], [0, 0.0, "0"]):
        assert len({repr(task.example({"text": form, "label": form})) for form in forms}) == 1


def own_function(job):
    def crash(step, model):
        if step == 3 and os.environ.get("CRASHES"):
            raise RuntimeError("secret words")

    model = torch.nn.Linear(job.arguments["width"], 1)
    optimizer = torch.optim.SGD(model.parameters(), 0.1)
    job.train(model, optimizer, lambda model, row: model.weight.sum(), sample_rate=0.1, steps=5, callback=crash)
    (job.folder / "weights").mkdir()
    torch.save(model.state_dict(), job.folder / "weights/model.pt")
    return {"public_score": torch.tensor(0.5), "epsilon": 0}


def test_the_command_runs_a_function_and_stores_what_it_saves(dataset, publish, tmp_path, capsys):
    publish()
    line = f"train {dataset} --output {tmp_path}/out --epsilon 1 --function test_jobs:own_function --set width=3 --json"
    assert main(line.split()) == 0
    statement = json.loads(capsys.readouterr().out)
    assert statement["public_score"] == 0.5
    assert statement["epsilon"] > 0.99
    assert torch.load(Path(statement["model"], "weights/model.pt"))["weight"].shape == (1, 3)
    assert "## Privacy" in Path(statement["model"], "README.md").read_text()


@pytest.mark.parametrize(("is_closed", "versions"), [(False, [1]), (True, [1, 2])])
def test_a_retry_resumes_on_its_own_version_unless_that_is_closed(
    dataset, publish, tmp_path, monkeypatch, is_closed, versions
):
    publish()
    settings = {"dataset": str(dataset), "output": str(tmp_path / "out"), "epsilon": 1}
    settings |= {"function": "test_jobs:own_function", "arguments": {"width": 1}}
    monkeypatch.setenv("CRASHES", "1")
    failure = outcome_of(settings)
    assert failure["outcome"] == "failed"
    assert "Run 1 had reserved epsilon" in failure["message"]
    assert "secret words" not in failure["message"]

    publish(day=2, withdrawn_since_version=1 if is_closed else None)
    monkeypatch.delenv("CRASHES")
    assert outcome_of(settings)["statement"]["version"] == versions[-1]
    assert [run.version for run in Dataset(locate(dataset)).reservations()] == versions
    assert not list(tmp_path.glob("out/.unfinished-*"))
