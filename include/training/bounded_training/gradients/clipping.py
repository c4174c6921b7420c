"""Clip each record's gradient and add them up. Every way of training comes through here.

A parameter's gradients for some records come in one of three forms, of which only `Dense` holds them all in full.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch

ELEMENTS_AT_ONCE = 1 << 22  # that are widened for a norm
JUST_BELOW_ONE = 1 - 2**-22  # so that rounding to single precision takes no gradient past the limit
LEAST_FACTOR = 1e-30  # far below it, single precision rounds too coarsely


def widest_type(device: torch.device) -> torch.dtype:
    """Return double precision, unless the device lacks it."""
    return torch.float32 if device.type == "mps" else torch.float64


def zero_sums(parameters: Sequence[torch.Tensor]) -> list[torch.Tensor]:
    """Return a sum for each parameter, on its device. In half precision, rounding would outweigh a record."""
    return [torch.zeros_like(item, dtype=torch.promote_types(item.dtype, torch.float32)) for item in parameters]


def _squared_norms(rows: torch.Tensor) -> torch.Tensor:
    """Return the squared length of each row. In single precision, that of a long row would come out too low."""
    wide, pieces = widest_type(rows.device), rows.split(max(1, ELEMENTS_AT_ONCE // max(1, len(rows))), dim=1)
    return torch.stack([torch.linalg.vector_norm(piece, dim=1, dtype=wide) for piece in pieces]).square().sum(0)


def _scaled(rows: torch.Tensor, factors: torch.Tensor, kind: torch.dtype, are_finite: bool) -> torch.Tensor:
    """Multiply each row by its factor. A factor of 0 gives zeros even for a row that is not finite."""
    scaled = rows.to(kind) * factors.to(kind)[:, None]
    return scaled if are_finite else scaled.nan_to_num_(0, 0, 0)


@dataclass(frozen=True)
class Dense:
    """Each record's whole gradient, along dimension 0."""

    gradients: torch.Tensor

    def squared_norms(self) -> torch.Tensor:
        """Return the squared length of each record's gradient."""
        return _squared_norms(self._rows)

    def add_to(self, total: torch.Tensor, factors: torch.Tensor, are_finite: bool) -> None:
        """Add each record's gradient, times its factor."""
        rows = self._rows.to(total.dtype)
        total += (factors.to(total.dtype) @ (rows if are_finite else rows.nan_to_num(0, 0, 0))).view(total.shape)

    def in_full(self, shape: torch.Size) -> torch.Tensor:
        """Return each record's whole gradient."""
        return self.gradients

    @property
    def _rows(self) -> torch.Tensor:
        return self.gradients.unsqueeze(-1).flatten(1)


@dataclass(frozen=True)
class Outer:
    """A linear layer that sees one vector of each record. Its gradient is the outer product of two vectors."""

    from_above: torch.Tensor  # the gradient of its output
    inputs: torch.Tensor

    def squared_norms(self) -> torch.Tensor:
        """Return the squared length of each record's gradient."""
        return _squared_norms(self.from_above) * _squared_norms(self.inputs)

    def add_to(self, total: torch.Tensor, factors: torch.Tensor, are_finite: bool) -> None:
        """Add each record's gradient, times its factor."""
        inputs = self.inputs.to(total.dtype)
        total.addmm_(
            _scaled(self.from_above, factors, total.dtype, are_finite).T,
            inputs if are_finite else inputs.nan_to_num(0, 0, 0),
        )

    def in_full(self, shape: torch.Size) -> torch.Tensor:
        """Return each record's whole gradient."""
        return self.from_above[:, :, None] * self.inputs[:, None, :]


@dataclass(frozen=True)
class Rows:
    """An embedding, of which each record touches a few rows. No pair of a record and a row occurs twice."""

    count: int  # of records
    records: torch.Tensor
    rows: torch.Tensor
    values: torch.Tensor

    @classmethod
    def of(cls, indices: torch.Tensor, from_above: torch.Tensor, height: int) -> Rows:
        """Add up the gradients of each record's repeated indices. Both tensors have the records along dimension 0."""
        count, width = len(indices), from_above.shape[-1]
        codes = indices.reshape(count, -1) + height * torch.arange(count, device=indices.device)[:, None]
        pairs, pair_of_index = codes.flatten().unique(return_inverse=True)
        each = from_above.reshape(-1, width).to(torch.promote_types(from_above.dtype, torch.float32))
        values = each.new_zeros(len(pairs), width).index_add_(0, pair_of_index, each)
        return cls(count, pairs // height, pairs % height, values)

    def squared_norms(self) -> torch.Tensor:
        """Return the squared length of each record's gradient."""
        squares = _squared_norms(self.values)
        return squares.new_zeros(self.count).index_add_(0, self.records, squares)

    def add_to(self, total: torch.Tensor, factors: torch.Tensor, are_finite: bool) -> None:
        """Add each record's gradient, times its factor."""
        total.index_add_(0, self.rows, _scaled(self.values, factors[self.records], total.dtype, are_finite))

    def in_full(self, shape: torch.Size) -> torch.Tensor:
        """Return each record's whole gradient."""
        return self.values.new_zeros(self.count, *shape).index_put_((self.records, self.rows), self.values)


Gradients = Dense | Outer | Rows


@torch.no_grad()
def add_clipped(totals: Sequence[torch.Tensor], gradients: Sequence[Gradients | None], limit: float) -> None:
    """Add some records' gradients to the sums, each shortened to `limit` over all parameters together.

    A record whose gradient is not finite adds nothing. None stands for a parameter that these records do not reach.
    """
    reached = [(total, own) for total, own in zip(totals, gradients, strict=True) if own is not None]
    if not reached:
        return
    device = reached[0][0].device
    norms = torch.stack([own.squared_norms().to(device) for _, own in reached]).sum(0).sqrt()
    factors = (limit * JUST_BELOW_ONE / norms).clamp(max=1).masked_fill(norms <= limit, 1)
    factors = factors.where(factors > LEAST_FACTOR, 0)  # which NaN is not
    are_finite = bool(norms.isfinite().all())
    for total, own in reached:
        own.add_to(total, factors.to(total.device), are_finite)
