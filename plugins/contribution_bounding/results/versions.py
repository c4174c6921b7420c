"""A dataset's versions, as the command lists them."""

from __future__ import annotations

from msgspec import Struct

from contribution_bounding.results.settings import Run


class ListedVersion(Struct, frozen=True, kw_only=True):
    version: int
    mode: str
    data_time: str
    published_at: str
    records: int
    records_withdrawn: int
    max_contribution: int
    run: Run
    uri: str
    latest: bool
    pruned: bool
    opens: bool  # for training
