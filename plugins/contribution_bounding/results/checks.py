"""What a recount found, and how it was judged."""

from __future__ import annotations

from msgspec import Struct

from contribution_bounding.results.suspects import Suspects


class Check(Struct, frozen=True, kw_only=True):
    name: str
    description: str
    expectation: str | None = None
    passed: bool
    violations: int | None = None

    def __str__(self) -> str:
        return self.description + (f" (violations: {self.violations:,})" if self.violations else "")


class Figures(Struct, frozen=True, kw_only=True):
    records: int
    users: int
    max_contribution: int
    records_added: int
    records_missing_owner: int
    records_withdrawn: int = 0
    withdrawn_since_version: int | None = None
    suspect_ids: int = 0
    suspects: tuple[Suspects, ...] = ()
    doubts: tuple[str, ...] = ()  # other than about users
