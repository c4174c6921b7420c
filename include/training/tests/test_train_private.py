import shutil

import numpy as np
import pyarrow as pa
import pytest
import torch
from torch.optim.lr_scheduler import OneCycleLR, ReduceLROnPlateau, StepLR

import audit
from bounded_training import TrainingError, open_version, train_private
from bounded_training.core.dataset import Dataset
from bounded_training.core.storage import locate
from bounded_training.gradients.randomness import Randomness
from bounded_training.job import Settings
from bounded_training.models import classifier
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
    assert "".join(capfd.readouterr()) == ""
    assert set(caplog.messages) <= {
        "Step 1 of 1.",
        "The loss fails where 'x' is null, so any such record adds nothing.",
    }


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


@pytest.mark.parametrize("fault", audit.FAULTS)
def test_the_audit_fails_every_faulty_trainer_and_no_other(dataset, publish, fault):
    canary = np.repeat(np.arange(8000), 2)
    publish(pa.table({"canary": canary, "is_in": canary % 2 == 0}), max_contribution=2)
    assert (audit.lower_bound(str(dataset), fault, 1, 1) > audit.EPSILON) == (fault != "none")


def square(model, row):
    return model(torch.ones(1)).square().sum()


def test_a_buffer_that_is_not_saved_may_not_change_either(dataset, publish):
    publish()
    (model := torch.nn.Linear(1, 1)).register_buffer("seen", torch.zeros(1), persistent=False)
    with pytest.raises(TrainingError, match="buffer seen changed"):
        fit(dataset, count_in_a_buffer, model)


def limited_to_ten_words(model, row):
    return model(torch.ones(10)[[len(row["text"].split())]])


def warmed_up(optimizer):
    return torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: step / 4)


@pytest.mark.parametrize(
    ("make_changes", "cause"),
    [
        (lambda _: {"loss": limited_to_ten_words}, "'text' is long"),
        (lambda _: {"loss": limited_to_ten_words, "example": {"text": "a b c d e f g"}}, "'text' is long"),
        (lambda _: {"loss": lambda model, row: (0 * model.weight).sqrt().sum(), "example": {}}, "not finite"),
        (lambda _: {"callback": lambda step, model: model.bias.requires_grad_(False)}, "froze or unfroze"),
        (lambda _: {"loss": lambda model, row: row["title"], "example": {"title": 1}}, "has the column 'title'"),
        (lambda _: {"loss": lambda model, row: row["label"].lower(), "example": {"label": "true"}}, "AttributeError"),
        (lambda optimizer: warmed_up(optimizer) and {}, "nobody would step"),
        (lambda optimizer: {"scheduler": warmed_up(optimizer), "steps": 1}, "at 0 for all 1 steps"),
        (lambda optimizer: {"scheduler": OneCycleLR(optimizer, 1, 5), "steps": 9}, "fails at step 6 of 9"),
        (lambda optimizer: {"scheduler": ReduceLROnPlateau(optimizer)}, "fails at step 1"),
        (lambda _: {"scheduler": object()}, "scheduler of this optimiser"),
        (lambda _: {"callback": lambda step: None}, "takes 1 positional argument"),
        (lambda _: {"prepare": lambda row: row}, "failed on a made-up record"),
    ],
)
def test_what_cannot_learn_is_refused_before_anything_is_spent(dataset, publish, make_changes, cause):
    publish()
    optimizer = torch.optim.SGD((model := torch.nn.Linear(1, 1)).parameters(), 1)
    with pytest.raises((TrainingError, TypeError), match=cause):
        train_private(open_version(dataset), model, optimizer, **{"loss": square} | SETTINGS | make_changes(optimizer))
    assert not (dataset / "privacy").exists()


def test_a_label_is_not_tried_as_a_long_text_and_the_statement_has_the_doubts(dataset, publish):
    publish(pa.table({"label": ["cat"], "text": ["a"]}), types_inferred=True)

    def loss(model, row):
        return square(model, row) * {"cat": 1}[row["label"]] * (1 / len(row["text"]))

    _, statement = fit(dataset, loss, example={"label": "cat", "unused": 1})
    assert statement["warnings"] == [
        "The loss fails where 'label' or 'text' is null, so any such record adds nothing.",
        "The loss fails where 'text' is empty, so any such record adds nothing.",
        "The loss fails where 'label' is spelt otherwise than it expects, so any such record adds nothing.",
    ]
    assert "were inferred" in statement["not_protected"][-1]


@pytest.mark.parametrize("prepare", [None, lambda row: torch.tensor(row["size"])])
def test_lack_of_memory_on_a_processor_is_an_error(dataset, publish, prepare):
    def loss(model, record):
        torch.empty(int(record["size"] if prepare is None else record))
        return square(model, record)

    publish(pa.table({"size": [2**58] * 2}))
    with pytest.raises(TrainingError, match="did not fit in memory"):
        fit(dataset, loss, prepare=prepare)


def test_a_scheduler_a_numpy_rate_and_a_callback_go_on_after_a_crash(dataset, publish, tmp_path):
    publish(2)

    def run(crashes_at):
        optimizer = torch.optim.SGD((model := torch.nn.Linear(1, 1)).parameters(), np.float64(1))

        def callback(step, shown):
            assert (shown.weight.grad, shown.training) == (None, True)
            shown.eval()
            rates.append((step, optimizer.param_groups[0]["lr"]))
            if step == crashes_at:
                raise KeyboardInterrupt

        more = {"scheduler": StepLR(optimizer, 2, 0.5), "callback": callback, "checkpoint": tmp_path / "saved"}
        return train_private(open_version(dataset), model, optimizer, square, **SETTINGS | {"steps": 5}, **more)

    rates = []
    with pytest.raises(KeyboardInterrupt):
        run(crashes_at=4)
    rates.clear()
    assert run(crashes_at=None)["steps_taken"] == 4
    assert rates == [(3, 0.5), (4, 0.25)]


def test_a_checkpoint_of_another_dataset_is_refused_before_anything_is_spent(dataset, publish, tmp_path):
    publish(2)
    other = shutil.copytree(dataset, tmp_path / "other")
    fit(dataset, square, checkpoint=tmp_path / "saved")
    with pytest.raises(TrainingError, match="of a run on another dataset"):
        fit(other, square, checkpoint=tmp_path / "saved")
    assert not (other / "privacy").exists()


def test_a_withdrawal_while_it_prepares_costs_nothing_and_a_later_one_says_what_it_cost(dataset, publish):
    def withdraw_at(moment):
        return lambda step, model: step == moment and publish(2, withdrawn_since_version=1)

    publish(2)
    with pytest.raises(TrainingError, match="is closed"):
        fit(dataset, square, callback=withdraw_at(0))
    assert not (dataset / "privacy").exists()
    with pytest.raises(TrainingError, match=r"is closed.* Run 1 had reserved epsilon [\d.]+, which stays spent"):
        fit(dataset, square, steps=3, callback=withdraw_at(1))
