"""The time of one training step: without privacy, by both of our paths, and by Opacus in each of its modes.

Every contender takes whole steps, from records in memory to the update, and they take turns.
"""

from __future__ import annotations

import json
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from opacus import GradSampleModule
from opacus.grad_sample import GradSampleModuleFastGradientClipping
from opacus.optimizers import DPOptimizer, DPOptimizerFastGradientClipping
from opacus.utils.fast_gradient_clipping_utils import DPLossFastGradientClipping
from torch import nn

from bounded_training.gradients import sums
from bounded_training.gradients.guards import SavedBuffers
from bounded_training.gradients.one_by_one import Objective
from bounded_training.gradients.pieces import choose_pieces
from bounded_training.gradients.prepared import PreparedRecords
from bounded_training.gradients.randomness import Randomness
from bounded_training.models.pretrained import Pretrained
from bounded_training.our_loop import loop

Step = Callable[[], object]


@dataclass(frozen=True)
class Case:
    """A model, one batch for it, and how often each contender is timed."""

    new_model: Callable[[], nn.Module]
    inputs: torch.Tensor
    targets: torch.Tensor
    repeats: int


class _Logits(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.model = Pretrained("distilbert/distilgpt2", "CAUSAL_LM", 8, 128).model
        for layer in self.model.modules():
            if isinstance(layer, nn.Dropout):
                layer.p = 0  # Opacus needs the model in training mode, and the shipped trainer uses no dropout

    def forward(self, tokens: torch.Tensor) -> Any:
        return self.model(input_ids=tokens, use_cache=False).logits


class _Mean(nn.Module):
    def forward(self, vectors: torch.Tensor) -> torch.Tensor:
        return vectors.mean(1)


class _Loss(nn.CrossEntropyLoss):
    def forward(self, input: torch.Tensor, target: torch.Tensor) -> torch.Tensor:
        return super().forward(input.flatten(0, -2), target.flatten())


def _mlp() -> nn.Module:
    return nn.Sequential(nn.Linear(100, 256), nn.ReLU(), nn.Linear(256, 256), nn.ReLU(), nn.Linear(256, 10))


def _embedding() -> nn.Module:
    return nn.Sequential(nn.Embedding(10_000, 32), _Mean(), nn.Linear(32, 10))


CASES: dict[str, Callable[[], Case]] = {
    "distilgpt2 with LoRA, 4 records of 128 tokens": lambda: Case(
        _Logits, torch.randint(50_000, (4, 128)), torch.randint(50_000, (4, 128)), 7
    ),
    "MLP 100-256-256-10, 1,024 records": lambda: Case(_mlp, torch.randn(1024, 100), torch.randint(10, (1024,)), 15),
    "embedding 10,000 by 32, 1,024 records of 32 words": lambda: Case(
        _embedding, torch.randint(10_000, (1024, 32)), torch.randint(10, (1024,)), 7
    ),
}


def _start(case: Case) -> tuple[nn.Module, torch.optim.Optimizer]:
    model = case.new_model().train()
    return model, torch.optim.SGD([item for item in model.parameters() if item.requires_grad], 1e-3)


def _loop_step(case: Case, model: Any, optimizer: Any, loss: Callable[[Any, Any], Any]) -> Step:
    def step() -> None:
        chosen = torch.randperm(len(case.inputs))
        loss(model(case.inputs[chosen]), case.targets[chosen]).backward()
        optimizer.step()
        optimizer.zero_grad()

    return step


def _without_privacy(case: Case) -> Step:
    return _loop_step(case, *_start(case), _Loss())


def _opacus(case: Case, is_ghost: bool) -> Step:
    model, optimizer = _start(case)
    settings = {"noise_multiplier": 1, "max_grad_norm": 1, "expected_batch_size": len(case.inputs)}
    if not is_ghost:
        return _loop_step(case, GradSampleModule(model), DPOptimizer(optimizer, **settings), _Loss())
    private = GradSampleModuleFastGradientClipping(model, max_grad_norm=1, use_ghost_clipping=True)
    noisy = DPOptimizerFastGradientClipping(optimizer, **settings)
    clipping = DPLossFastGradientClipping(private, noisy, _Loss())
    return _loop_step(
        case,
        private,
        noisy,
        lambda logits, targets: clipping(logits, targets, shape=logits.shape if logits.ndim == 3 else None),
    )


def _ours(case: Case, piece_size: int | None) -> Step:
    (model, optimizer), of_logits, randomness = _start(case), _Loss(), Randomness()

    def loss(model: nn.Module, record: Any) -> Any:
        return of_logits(model(record[0][None]), record[1][None])

    objective = Objective(model, loss, loop.trained_parameters(optimizer), 1, ())
    rows = [{"pair": pair} for pair in zip(case.inputs, case.targets, strict=True)]
    records = PreparedRecords(iter(rows), lambda row: row["pair"], torch.device("cpu"))
    clipped_sum = partial(sums.sum_prepared, objective, records, choose_pieces(objective, rows[0]["pair"], piece_size))
    sampling = loop.Sampling(len(rows), 1, 1)
    return partial(
        loop.take_step, sampling, loop.Learner(model, optimizer), clipped_sum, SavedBuffers(model), randomness
    )


def time_steps(case: Case) -> dict[str, float]:
    """Return each contender's median seconds for a step."""
    steps = {
        "without privacy": _without_privacy(case),
        "ours": _ours(case, None),
        "ours, one by one": _ours(case, 1),
        "Opacus, hooks": _opacus(case, is_ghost=False),
        "Opacus, ghost": _opacus(case, is_ghost=True),
    }
    seconds: dict[str, list[float]] = {name: [] for name in steps}
    for _ in range(1 + case.repeats):
        for name, step in steps.items():
            started = time.perf_counter()
            step()
            seconds[name].append(time.perf_counter() - started)
    return {name: statistics.median(times[1:]) for name, times in seconds.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    chosen = {name: make for name, make in CASES.items() if name.startswith(tuple(sys.argv[1:] or [""]))}
    print(json.dumps({name: time_steps(make()) for name, make in chosen.items()}))
