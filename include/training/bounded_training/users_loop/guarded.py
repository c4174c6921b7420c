"""An optimiser and its batches for somebody else's loop. They refuse an update that was not accounted for."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Iterator
from typing import Any

import torch
from opacus.optimizers import DPOptimizer
from torch.optim.optimizer import register_optimizer_step_pre_hook
from torch.utils._pytree import tree_leaves
from torch.utils.hooks import RemovableHandle

from bounded_training.errors import TrainingError
from bounded_training.gradients.clipping import Dense, add_clipped, zero_sums
from bounded_training.gradients.guards import SavedBuffers, refuse_learning_without_noise
from bounded_training.gradients.randomness import Randomness
from bounded_training.privacy.watch import VersionWatch
from bounded_training.records.sampling import tensors_in

ONE_BATCH = "Each step needs exactly one fresh batch from `batches`, whole or in pieces: no other was accounted for."
CLEAR_FIRST = "Call `optimizer.zero_grad()` of the private optimiser before each batch."


def needs_a_row(model: torch.nn.Module) -> bool:
    """Tell whether the model has attention, which cannot reshape an empty batch."""
    return any(
        isinstance(layer, torch.nn.MultiheadAttention) or type(layer).__module__.startswith("transformers.")
        for layer in model.modules()
    )


class GuardedOptimizer(DPOptimizer):  # type: ignore[misc]
    """Opacus's optimiser, with our own noise, which steps only on one whole and fresh batch."""

    def __init__(
        self,
        optimizer: torch.optim.Optimizer,
        model: torch.nn.Module,
        steps: int,
        on_end: Callable[[int], None],
        **settings: Any,
    ) -> None:
        super().__init__(optimizer, **settings)
        self._steps, self._on_end = steps, on_end
        self._steps_taken = self._steps_recorded = 0
        self._model, self._buffers, self._randomness = model, SavedBuffers(model), Randomness()
        self._accounted, self._has_stand_in = (self.noise_multiplier, self.max_grad_norm), needs_a_row(model)
        self._batch_size: int | None = None  # of the batch that has had no step yet
        self._rows_clipped = 0
        self._frozen = {id(item) for item in model.parameters() if not item.requires_grad}
        self._is_stepping = self._is_over = False
        self.hooks = _watch(self, model)
        self._remove_hooks = weakref.finalize(self, _remove_all, self.hooks)

    @property
    def is_in_charge(self) -> bool:
        """Whether it still guards the model, which it does until the last step or `to_standard_module()`."""
        return not self._is_over and hasattr(self._model, "autograd_grad_sample_hooks")

    def batches(self, sampled: Iterator[tuple[int, Any]], watch: VersionWatch) -> Iterator[Any]:
        """Hand out the batches, and note each one's size for the step that follows it."""
        for step, (size, batch) in enumerate(sampled):
            watch.before_step(step)
            # Gradients that are left over would join those of another sample.
            if self._batch_size is not None and self._has_unused_gradients():
                raise TrainingError(ONE_BATCH)
            self._batch_size, self._rows_clipped = size, 0
            yield batch
            if self._batch_size == 0 and not self._has_unused_gradients():
                self._step_on_noise_alone()
        if self._batch_size is None:  # not if the batches were only drawn ahead
            self._is_over = True
            self._remove_hooks()

    def _gradient_pieces(self) -> list[Any]:
        pieces = tree_leaves([getattr(parameter, "grad_sample", None) for parameter in self.params])
        return [piece for piece in pieces if piece is not None]

    def _has_unused_gradients(self) -> bool:
        return self._is_last_step_skipped or any(not hasattr(piece, "_processed") for piece in self._gradient_pieces())

    def _step_on_noise_alone(self) -> None:
        """Take the step of an empty batch that the loop has skipped. The accounting assumes noise in every step."""
        for parameter in self.params:
            parameter.grad_sample = parameter.new_zeros((self._rows, *parameter.shape))
            parameter.summed_grad = None
        self.step()
        self.zero_grad()

    def clip_and_accumulate(self) -> None:
        """Clip each record's gradient and add them up. One that is not finite counts as zero."""
        gradients = self.grad_samples
        rows = len(gradients[0])
        if self._batch_size is None:
            raise TrainingError(ONE_BATCH)
        # Opacus clips along the first dimension of each layer's input, whatever that stands for.
        if any(len(gradient) != rows for gradient in gradients) or (
            rows > self._rows and self.accumulated_iterations == 1
        ):
            raise TrainingError("Gradients were not clipped per record. Give every layer the batch as dimension 0.")
        self._rows_clipped += rows
        if any(getattr(piece, "_processed", False) for piece in self._gradient_pieces()):
            raise TrainingError(CLEAR_FIRST)
        for parameter in self.params:
            if parameter.summed_grad is None:
                (parameter.summed_grad,) = zero_sums([parameter])
        if self._batch_size:  # the row that stands in for an empty batch must not count
            totals = [parameter.summed_grad for parameter in self.params]
            add_clipped(totals, list(map(Dense, gradients)), self.max_grad_norm)
        for piece in self._gradient_pieces():
            piece._processed = True

    @property
    def _rows(self) -> int:
        return max(self._batch_size or 0, self._has_stand_in)

    def add_noise(self) -> None:
        """Add the noise, after making sure that the step is the one that was accounted for."""
        is_whole, self._batch_size = self._rows_clipped == self._rows, None
        if not is_whole:
            raise TrainingError(ONE_BATCH)
        if self.noise_multiplier < self._accounted[0]:
            raise TrainingError("The noise was lowered below what was accounted for.")
        refuse_learning_without_noise(self._model)
        self._buffers.refuse_change()
        self._steps_taken += 1
        for parameter in self.params:
            if getattr(parameter.summed_grad, "_processed", False):
                raise TrainingError(CLEAR_FIRST)
            noised = self._randomness.noised(parameter.summed_grad, self.noise_multiplier * self.max_grad_norm)
            # Opacus would also divide by the number of pieces, which depends on the real size.
            scaled = noised / self.expected_batch_size if self.loss_reduction == "mean" else noised
            parameter.grad, parameter.summed_grad._processed = scaled.to(parameter.dtype), True

    def scale_grad(self) -> None:
        """Do nothing: `add_noise` has scaled the gradient, before it was rounded to the model's type."""

    def step(self, closure: Any = None) -> Any:
        """Take one private step."""
        if unfrozen := [name for name, item in self._model.named_parameters() if self._was_unfrozen(item)]:
            raise TrainingError(
                f"{unfrozen[0]} was frozen when make_private was called, so it has no gradient for each record. "
                "Unfreeze it before that call, or train it in a second run."
            )
        self._is_stepping = True
        try:
            result = super().step(closure)
        finally:
            self._is_stepping = False
        if self._steps_taken == self._steps:
            self.record_end()
        return result

    def record_end(self) -> None:
        """Have the weights recorded, unless that was done after the last step that was taken."""
        if self._steps_recorded < self._steps_taken:
            self._steps_recorded = self._steps_taken
            self._on_end(self._steps_taken)

    def _was_unfrozen(self, parameter: torch.Tensor) -> bool:
        return id(parameter) in self._frozen and any(parameter is item for item in self.params)


def _remove_all(hooks: list[RemovableHandle]) -> None:
    for hook in hooks:
        hook.remove()


def _refuse_step_without_noise(own: GuardedOptimizer, other: Any, guarded_ids: set[int]) -> None:
    """Refuse another optimiser's step on any of the guarded parameters."""
    if other is own or (own._is_stepping and other is own.original_optimizer):
        return
    if any(id(parameter) in guarded_ids for group in other.param_groups for parameter in group["params"]):
        raise TrainingError("This step would add no noise. Call `step()` on the optimiser that make_private gave.")


def _watch(optimizer: GuardedOptimizer, model: torch.nn.Module) -> list[RemovableHandle]:
    """Add hooks that do nothing once the optimiser is no longer in charge."""
    reference, known, rows = weakref.ref(optimizer), set(map(id, model.parameters())), [1]

    def is_on() -> bool:
        return (own := reference()) is not None and own.is_in_charge

    def refuse_other_steps(other: Any, *_: Any) -> None:
        own = reference()
        if own is not None and own.is_in_charge:
            _refuse_step_without_noise(own, other, known)

    def forget_plain_gradient(parameter: torch.Tensor) -> None:
        if is_on() and parameter.grad is not None:  # so that an update by hand finds nothing in it
            parameter.grad.zero_()

    def note_rows(_: Any, positional: Any, named: Any) -> None:
        tensors = [leaf for leaf in tensors_in([positional, named]) if leaf.ndim]
        rows[0] = len(tensors[0]) if tensors else 1

    def forget_rows(*_: Any) -> None:
        rows[0] = 1  # the model's other methods take batches of their own

    def repeat_positions(layer: torch.nn.Module, given: tuple[Any, ...]) -> Any:
        """Give each record its own row of positions. One row for the whole batch would have one gradient for all."""
        is_learning = is_on() and layer.training and torch.is_grad_enabled()
        if is_learning and given and given[0].ndim == 2 and len(given[0]) == 1:
            return (given[0].expand(rows[0], -1), *given[1:])
        return None

    trained: list[Any] = [item for item in model.parameters() if item.requires_grad]
    handles: list[Any] = [
        register_optimizer_step_pre_hook(refuse_other_steps),
        model.register_forward_pre_hook(note_rows, with_kwargs=True),
        model.register_forward_hook(forget_rows, always_call=True),
    ]
    handles += [item.register_post_accumulate_grad_hook(forget_plain_gradient) for item in trained]
    embeddings = [
        item for item in model.modules() if isinstance(item, torch.nn.Embedding) and item.weight.requires_grad
    ]
    handles += [item.register_forward_pre_hook(repeat_positions, prepend=True) for item in embeddings]
    return handles
