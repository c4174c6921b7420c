"""How the owners of an input were read."""

from __future__ import annotations

from msgspec import Struct

from contribution_bounding.results.summary import Bucket
from contribution_bounding.results.suspects import Suspects


class OwnersBucket(Bucket, frozen=True):
    records: int


class Inspection(Struct, frozen=True, kw_only=True, omit_defaults=True):
    records: int
    users: int
    max_contribution: int
    owners_per_record: tuple[OwnersBucket, ...]
    empty_cells: dict[str, int]
    records_missing_owner: int
    merged_spellings: int
    unmatched_capacities: int
    suspect_ids: int
    suspects: tuple[Suspects, ...]
    ids: dict[str, dict[str, int]] | None = None  # only on request: the busiest users, and those of each kind
