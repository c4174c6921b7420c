"""What several capacities would keep."""

from __future__ import annotations

from collections.abc import Mapping

from msgspec import Struct

from contribution_bounding.results.summary import Summary


class LabelShare(Struct, frozen=True):
    capacity: int
    value: str | None
    records_in: int
    records_kept: int
    share_kept: float


class Breakdown(Struct, frozen=True):
    warning: str
    column: str
    groups: tuple[LabelShare, ...]


class Sweep(Struct, frozen=True):
    order: str
    capacities: Mapping[int, Summary]
    not_private: Breakdown | None
