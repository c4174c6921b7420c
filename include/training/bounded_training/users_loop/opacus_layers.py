"""Where Opacus gets a record's gradient wrong: `EmbeddingBag` is mended, and weights used elsewhere are refused."""

from __future__ import annotations

import inspect
import logging
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import torch
from opacus import GradSampleModule
from torch.nn import functional
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves
from torch.utils.hooks import RemovableHandle

from bounded_training.errors import TrainingError
from bounded_training.gradients.guards import modes_restored
from bounded_training.gradients.one_by_one import seeing_records
from bounded_training.gradients.randomness import gpus_of

log = logging.getLogger(__name__)


def sample_bag_gradients(layer: Any, given: list[torch.Tensor], from_above: torch.Tensor) -> dict[Any, torch.Tensor]:
    """Return each bag's gradient, by autograd. Opacus's own is wrong for a repeated word, and for the mode `max`."""
    words, *offsets = given
    bags = [words[start:stop] for start, stop in pairwise([*offsets[0].tolist(), len(words)])] if offsets else words
    gradients = layer.weight.new_zeros(len(bags), *layer.weight.shape)
    with torch.enable_grad():
        table = layer.weight.detach().requires_grad_()
        for row, bag in enumerate(bags):
            pooled = functional.embedding_bag(
                bag, table, bag.new_zeros(1), mode=layer.mode, padding_idx=layer.padding_idx
            )
            gradients[row] = torch.autograd.grad(pooled[0], table, from_above[row])[0]
    return {layer.weight: gradients}


def watch_bags(model: torch.nn.Module) -> list[RemovableHandle]:
    """Pass each bag's offsets by position, where Opacus sees them. Refuse what `sample_bag_gradients` cannot follow."""

    def by_position(layer: Any, positional: Any, named: Any) -> Any:
        given = inspect.signature(layer.forward).bind(*positional, **named).arguments
        if given.get("per_sample_weights") is not None:
            raise TrainingError("Opacus cannot follow an EmbeddingBag with per_sample_weights. Use train_private.")
        return tuple(value for value in given.values() if value is not None), {}

    return [layer.register_forward_pre_hook(by_position, with_kwargs=True) for layer in _trained_bags(model)]


def _trained_bags(model: torch.nn.Module) -> list[Any]:
    return [item for item in model.modules() if type(item) is torch.nn.EmbeddingBag and item.weight.requires_grad]


def refuse_wrong_gradients(model: torch.nn.Module, batch: Any) -> None:
    """Run the model once, and refuse a trained parameter that is used outside the layer on which Opacus watches it.

    Only the model's structure is looked at. Its output and any error are dropped, as they come from records.
    """
    if any(bag.include_last_offset or bag.scale_grad_by_freq for bag in _trained_bags(model)):
        raise TrainingError(
            "Opacus cannot follow an EmbeddingBag with include_last_offset or scale_grad_by_freq. Use train_private."
        )
    watcher, has_run = _OutsideUses(model), False
    handles = watch_bags(model)
    for layer in model.modules():
        handles.append(layer.register_forward_pre_hook(watcher.enter_layer))
        handles.append(layer.register_forward_hook(watcher.leave_layer, always_call=True))
    try:
        with seeing_records(gpus_of(model)), modes_restored(model), watcher:
            model.eval()  # so that no buffer learns
            for positional, named in _guess_calls(batch, next(model.parameters()).device):
                try:
                    model(*positional, **named)
                except TrainingError:
                    raise
                except Exception:
                    continue
                has_run = True
                break
    finally:
        for handle in handles:
            handle.remove()
    if watcher.found:
        raise TrainingError(
            f"The model uses {watcher.found[0]} outside its own layer, as in F.linear(x, layer.weight), and Opacus "
            "would miss that part of its gradient. Tie it through a second layer, or use train_private."
        )
    if not has_run:
        log.warning(
            "The model could not be tried on a batch. If it uses a weight outside its layer, use train_private."
        )


def _guess_calls(batch: Any, device: torch.device) -> list[tuple[Any, Any]]:
    """Return the usual ways in which a loop hands a batch, or all of it but the labels, to its model."""

    def moved(part: Any) -> Any:
        return part.to(device) if hasattr(part, "to") else part

    if isinstance(batch, Mapping):
        parts = {name: moved(part) for name, part in batch.items()}
        return [((), parts), ((parts,), {}), *(((part,), {}) for part in parts.values())]
    if isinstance(batch, tuple | list):
        return [(tuple(map(moved, batch[:count])), {}) for count in range(1, len(batch) + 1)]
    return [((moved(batch),), {})]


class _OutsideUses(TorchFunctionMode):
    """Notes each trained parameter that a gradient flows to while none of the layers that answer for it is running."""

    def __init__(self, model: torch.nn.Module) -> None:
        super().__init__()
        self.found: list[str] = []
        self._names = {id(item): name for name, item in model.named_parameters() if item.requires_grad}
        self._running: list[set[int]] = []

    def enter_layer(self, layer: torch.nn.Module, given: Any) -> None:
        """Opacus follows a layer that it has no formula for as a whole, with the layers inside it."""
        is_trained = any(item.requires_grad for item in layer.parameters(recurse=False))
        is_whole = is_trained and type(layer) not in GradSampleModule.GRAD_SAMPLERS
        self._running.append(set(map(id, layer.parameters(recurse=is_whole))))

    def leave_layer(self, *_: Any) -> None:
        """Forget the innermost layer."""
        self._running.pop()

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **(kwargs or {}))
        if getattr(result, "grad_fn", None) is not None and not any(result is given for given in args):
            used = self._names.keys() & set(map(id, tree_leaves([args, kwargs])))
            self.found += [self._names[key] for key in used if not any(key in own for own in self._running)]
        return result
