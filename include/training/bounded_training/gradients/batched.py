"""The fast way to a sample's clipped sum: many records at once, and still no loss can couple two.

The loss of one record runs under `torch.func.vmap`, which shows it no other record. Each record then gets its own
gradient in one of two ways:

- A linear layer or an embedding notes its input and the gradient of its output, which is all that clipping needs.
- Any other use of a trained parameter gets a copy for each record, as a view that takes no memory.

A parameter that is used in several places, as tied weights are, has the sum of what each of them found.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from bounded_training.gradients.clipping import Dense, Gradients, Outer, Rows
from bounded_training.gradients.one_by_one import Objective
from bounded_training.gradients.randomness import peek_at_plain_generators, seed_shared_generators

Found = defaultdict[int, list[Gradients]]  # by the `id` of a parameter


def find_gradients(objective: Objective, piece: Any, count: int, seed: int) -> list[Gradients | None]:
    """Return, for each parameter, the gradients of the `count` records whose tensors are stacked in `piece`."""
    seed_shared_generators(seed, objective.gpus)
    parameters, found = objective.parameters, Found(list)
    copies = [item.detach().expand(count, *item.shape).requires_grad_() for item in parameters]
    anchor = torch.zeros((), requires_grad=True)  # makes autograd visit the layers, which get their weights detached

    def loss_of(record: Any, own_copies: list[torch.Tensor]) -> torch.Tensor:
        with _PerRecordParameters(dict(zip(map(id, parameters), own_copies, strict=True)), anchor, found):
            return objective.loss(objective.model, record).reshape(())

    before = peek_at_plain_generators()
    losses = torch.func.vmap(loss_of, randomness="different")(piece, copies)
    if count > 1 and peek_at_plain_generators() != before:
        raise RuntimeError("it draws from NumPy or `random`, which would give all records of a piece the same draw")
    *of_copies, _ = torch.autograd.grad(losses.sum(), [*copies, anchor], allow_unused=True)
    for parameter, gradient in zip(parameters, of_copies, strict=True):
        if gradient is not None:
            found[id(parameter)].append(Dense(gradient))
    return [_combine(found[id(item)], item.shape) for item in parameters]


def _combine(parts: Sequence[Gradients], shape: torch.Size) -> Gradients | None:
    if len(parts) < 2:
        return parts[0] if parts else None
    return Dense(sum((part.in_full(shape) for part in parts[1:]), parts[0].in_full(shape)))


class _PerRecordParameters(TorchFunctionMode):
    """Steps in wherever the user's code hands a trained parameter to PyTorch."""

    def __init__(self, copies: dict[int, torch.Tensor], anchor: torch.Tensor, found: Found) -> None:
        super().__init__()
        self._copies, self._anchor, self._found = copies, anchor, found
        self._layers: dict[Any, Callable[..., torch.Tensor | None]] = {
            functional.linear: self._linear,
            functional.embedding: self._embedding,
            functional.embedding_bag: self._embedding_bag,
        }

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if function in self._layers and (output := self._layers[function](*args, **kwargs)) is not None:
            return output
        if function in (functional.embedding, torch.embedding):
            _require_rows(*(args[:2] if function is functional.embedding else args[1::-1]))
        return function(*self._with_copies(args), **{name: self._with_copies(item) for name, item in kwargs.items()})

    def _with_copies(self, value: Any) -> Any:
        if type(value) in (tuple, list):
            return type(value)(map(self._with_copies, value))
        return self._copies.get(id(value), value)

    def _linear(self, input: torch.Tensor, weight: torch.Tensor, bias: Any = None) -> Any:
        if id(weight) not in self._copies or id(input) in self._copies or weight.ndim != 2:
            return None
        is_own_bias = id(bias) in self._copies and bias.ndim == 1
        layer = _Layer(weight, self._found, bias=bias if is_own_bias else None)
        output = _Linear.apply(input, self._anchor, layer, self._copies[id(weight)])
        return output if bias is None or is_own_bias else output + self._with_copies(bias).to(output.dtype)

    def _embedding(self, input: torch.Tensor, weight: torch.Tensor, padding_idx: Any = None, **more: Any) -> Any:
        if id(weight) not in self._copies or more.get("max_norm") or more.get("scale_grad_by_freq"):
            return None
        layer = _Layer(weight, self._found, padding=None if padding_idx is None else padding_idx % len(weight))
        return _Embedding.apply(input, self._anchor, layer, self._copies[id(weight)])

    def _embedding_bag(self, input: torch.Tensor, weight: torch.Tensor, offsets: Any = None, **more: Any) -> Any:
        """Pool an embedding, since `vmap` has no rule of its own for bags. Their rarer options are left to PyTorch."""
        is_plain = all(more.get(name) is None for name in ("per_sample_weights", "padding_idx")) and offsets is None
        if not is_plain or input.ndim != 2 or more["mode"] == "max":
            return None
        if (vectors := self._embedding(input, weight, **more)) is None:
            return None
        return vectors.sum(1) if more["mode"] == "sum" else vectors.mean(1)


def _require_rows(indices: torch.Tensor, table: torch.Tensor) -> None:
    """Raise for an index outside the table. `vmap` joins the records' tables, so it would reach another record's."""
    functional.embedding(indices, torch.zeros(len(table), 1, device=indices.device))


@dataclass(frozen=True, eq=False)
class _Layer:
    """Parameters that autograd does not see, and the place for their gradients."""

    weight: torch.Tensor
    found: Found
    bias: torch.Tensor | None = None
    padding: int | None = None


class _NotingFunction(torch.autograd.Function):
    """A layer that takes all records of a piece at once, along dimension 0.

    Its last argument is any tensor that differs by record. Without one, `vmap` would not call its rule for an input
    that all records share, such as positions.
    """

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.save_for_backward(inputs[0])
        ctx.layer = inputs[2]

    @classmethod
    def vmap(cls, info: Any, in_dims: Any, given: torch.Tensor, anchor: torch.Tensor, layer: _Layer, _: Any) -> Any:
        by_record = given.expand(info.batch_size, *given.shape) if in_dims[0] is None else given.movedim(in_dims[0], 0)
        return cls.apply(by_record, anchor, layer, None), 0


class _Linear(_NotingFunction):
    @staticmethod
    def forward(given: torch.Tensor, anchor: torch.Tensor, layer: _Layer, _: Any) -> torch.Tensor:
        return functional.linear(given, layer.weight, layer.bias).detach()  # a view could not be changed in place

    @staticmethod
    def backward(ctx: Any, *of_outputs: torch.Tensor) -> Any:
        (from_above,), (given,), layer = of_outputs, ctx.saved_tensors, ctx.layer
        above, inputs = (
            side.reshape(len(side), -1, side.shape[-1]) for side in (from_above, given.to(from_above.dtype))
        )
        # Over a sequence, a norm from inner products alone could cancel to less than the true one.
        is_one_vector = above.shape[1] == 1
        layer.found[id(layer.weight)].append(
            Outer(above[:, 0], inputs[:, 0]) if is_one_vector else Dense(above.mT @ inputs)
        )
        if layer.bias is not None:
            layer.found[id(layer.bias)].append(Dense(above[:, 0] if is_one_vector else above.sum(1)))
        return from_above @ layer.weight.to(from_above.dtype) if ctx.needs_input_grad[0] else None, None, None, None


class _Embedding(_NotingFunction):
    @staticmethod
    def forward(given: torch.Tensor, anchor: torch.Tensor, layer: _Layer, _: Any) -> torch.Tensor:
        return functional.embedding(given, layer.weight).detach()

    @staticmethod
    def backward(ctx: Any, *of_outputs: torch.Tensor) -> Any:
        (from_above,), (indices,), layer = of_outputs, ctx.saved_tensors, ctx.layer
        if layer.padding is not None:
            from_above = from_above.masked_fill((indices == layer.padding)[..., None], 0)
        layer.found[id(layer.weight)].append(Rows.of(indices, from_above, len(layer.weight)))
        return None, None, None, None
