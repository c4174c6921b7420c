"""A model that is saved or copied around `make_private` holds its weights, and nothing of a record."""

import copy
import io
import pickle
import subprocess
import sys

import pytest
import torch
from test_private import start

pytestmark = pytest.mark.filterwarnings("ignore:Full backward hook is firing")
WORDS = [torch.tensor([3, 1, 4])] * 100
MOMENTS = ("before training", "after forward", "after backward", "after a step", "after the loop", "unwrapped")


def new_model():
    # Opacus has no rule for PReLU, and attaches a function of its own to such a layer.
    return torch.nn.Sequential(torch.nn.Embedding(9, 4), torch.nn.PReLU(), torch.nn.Linear(4, 1))


def train_until(moment, run):
    if moment == "before training":
        return
    loss = run.model(next(run.batches)).mean()
    if moment == "after forward":
        return
    loss.backward()
    if moment == "after backward":
        return
    run.optimizer.step()
    if moment in ("after the loop", "unwrapped"):
        assert list(run.batches) == []
    if moment == "unwrapped":
        run.model.to_standard_module()


def tensors_and_modules_in(value):
    """Every tensor that a save would write, and the packages that a load would import."""
    tensors, packages = [], set()

    class Watcher(pickle.Pickler):
        def persistent_id(self, item):
            packages.add(str(getattr(item, "__module__", "")).partition(".")[0])
            if type(item) is torch.Tensor:
                tensors.append(item)
                return "tensor"
            return None

    Watcher(io.BytesIO()).dump(value)
    return tensors, packages


FORMS = {
    "the model": lambda model, run: model,
    "the wrapper": lambda model, run: run.model,
    "its layers": lambda model, run: list(model),
    "its parameters": lambda model, run: list(model.parameters()),
    "a copy": lambda model, run: copy.deepcopy(model),
    "a copy of the wrapper": lambda model, run: copy.deepcopy(run.model),
}


@pytest.mark.parametrize("moment", MOMENTS)
def test_only_weights_are_saved_at_any_moment_and_in_any_form(dataset, publish, moment):
    publish()
    train_until(moment, run := start(dataset, model=(model := new_model()), examples=WORDS, steps=1))
    weights = [parameter.tolist() for parameter in model.parameters()]
    for form, pick in FORMS.items():
        tensors, packages = tensors_and_modules_in(pick(model, run))
        assert [tensor.tolist() for tensor in tensors] == weights, form
        assert "opacus" not in packages, form


def test_a_copy_in_memory_has_no_gradient_and_training_goes_on(dataset, publish):
    publish()
    run = start(dataset, model=(model := new_model()), examples=WORDS)
    train_until("after backward", run)
    best = copy.deepcopy(run.model)
    run.optimizer.step()
    assert [vars(parameter) for parameter in best.parameters()] == [{}] * 4
    assert not torch.equal(best.to_standard_module()[2].weight, model[2].weight)
    run.model.load_state_dict(best.state_dict())


def test_a_saved_model_loads_and_runs_without_opacus_and_keeps_the_user_s_own_hook(dataset, publish, tmp_path):
    publish()
    (model := new_model()).register_forward_hook(slice)  # any function that can be pickled
    run = start(dataset, model=model, examples=WORDS)
    torch.save([model, run.model], tmp_path / "models.pt")
    program = """
import sys, torch
sys.modules["opacus"] = sys.modules["bounded_training"] = None
print([type(model(torch.tensor([1]))).__name__ for model in torch.load("models.pt", weights_only=False)])
"""
    assert subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True) == "['slice', 'slice']\n"
