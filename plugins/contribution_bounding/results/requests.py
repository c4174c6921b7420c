"""The answers to requests for access and erasure."""

from __future__ import annotations

from msgspec import Struct


class Withdrawal(Struct, frozen=True, kw_only=True):
    users: int  # newly recorded
    records: int
    unmatched: int
    version: int | None  # that was published for it
    records_withdrawn: int
    versions_closed: tuple[int, ...]


class Held(Struct, frozen=True):
    record_id: str
    versions: tuple[int, ...]
    training_runs: tuple[int, ...]


class Answer(Struct, frozen=True, kw_only=True):
    row: int  # of the user, in the file that was given
    opted_out: bool
    records: tuple[Held, ...]
    versions_unknown: tuple[int, ...]


class Pruning(Struct, frozen=True, kw_only=True):
    versions: tuple[int, ...]
    leftovers: tuple[str, ...]
    maybe_in_progress: tuple[str, ...]
    deleted: bool
