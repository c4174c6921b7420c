"""Keep gradients and records out of a model that is saved or copied during or after `make_private`.

Opacus stores each record's gradient on the parameters, and each layer's input on the layer. Neither has noise, and
both give a record's words away. Pickle and `copy` ask an object for `__getstate__`, so every layer and parameter gets
one that leaves these out, and with them the hooks, which could not be loaded without Opacus.
"""

from __future__ import annotations

import copy
import operator
from collections import ChainMap
from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar

import torch
from opacus import GradSampleModule
from torch.utils.hooks import RemovableHandle

from bounded_training.users_loop.opacus_layers import sample_bag_gradients

ON_EVERYTHING = ("__getstate__", "autograd_grad_sample_hooks")
ON_PARAMETERS = ("grad_sample", "summed_grad", "_current_grad_sample", "_forward_counter", "_norm_sample")
ON_TRAINED_LAYERS = ("activations", "max_batch_len", "ft_compute_sample_grad")


class PrivateModel(GradSampleModule):  # type: ignore[misc]
    """Opacus's wrapper, which is saved as the plain model inside it."""

    GRAD_SAMPLERS: ClassVar = ChainMap({torch.nn.EmbeddingBag: sample_bag_gradients}, GradSampleModule.GRAD_SAMPLERS)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return operator.getitem, ([self._module], 0)

    def __deepcopy__(self, memo: dict[int, Any]) -> PrivateModel:
        """Return a copy that is still wrapped, so that its `state_dict` has the same keys as the original's."""
        wrapper = memo[id(self)] = object.__new__(type(self))
        wrapper.__dict__.update(copy.deepcopy(_without(self.__dict__, ON_EVERYTHING), memo))
        return wrapper


def save_weights_only(model: torch.nn.Module, hooks: Sequence[RemovableHandle]) -> None:
    """Make every later save or copy of the model, or of a part of it, leave out these hooks and all gradients."""
    hook_ids = {hook.id for hook in hooks}
    for layer in model.modules():
        is_trained = any(parameter.requires_grad for parameter in layer.parameters(recurse=False))
        names = ON_EVERYTHING + ON_TRAINED_LAYERS if is_trained else ON_EVERYTHING
        vars(layer)["__getstate__"] = partial(_layer_state, layer, names, hook_ids)
    for parameter in model.parameters():
        vars(parameter)["__getstate__"] = partial(_without, vars(parameter), ON_EVERYTHING + ON_PARAMETERS)


def _layer_state(layer: torch.nn.Module, names: Sequence[str], hook_ids: set[int]) -> Any:
    state = type(layer).__getstate__(layer)
    if not isinstance(state, dict):  # the layer's class chooses for itself what is saved
        return state
    state = _without(state, names)
    for name, hooks in state.items():
        if name.startswith(("_forward_", "_backward_")) and isinstance(hooks, dict):
            state[name] = type(hooks)(_without(hooks, hook_ids))
    if not state.get("_backward_hooks"):
        state["_is_full_backward_hook"] = None
    return state


def _without(items: dict[Any, Any], keys: Any) -> dict[Any, Any]:
    return {key: value for key, value in items.items() if key not in keys}
