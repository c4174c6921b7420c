"""What bounding kept and what it cost. docs/command.md explains each field."""

from __future__ import annotations

from msgspec import Struct, field
from msgspec.structs import replace

from contribution_bounding.results.suspects import Suspects

ROUNDS_LISTED = 100


class Bucket(Struct, frozen=True):
    low: int = field(name="from")
    high: int = field(name="to")


class RecordsBucket(Bucket, frozen=True):
    """The records that have between `low` and `high` owners."""

    records_in: int
    records_kept: int
    share_kept: float | None


class UsersBucket(Bucket, frozen=True):
    """The users who have between `low` and `high` records."""

    users_before: int
    users_after: int


class Tally:
    """A `Summary` or a `Counted`. Stored ones have no tag, so a union of the two could not be decoded."""

    __slots__ = ()


class Counted(Struct, Tally, frozen=True):
    """All that is known of records that were selected elsewhere."""

    records_kept: int
    users: int
    max_contribution: int


class Summary(Struct, Tally, frozen=True, kw_only=True, omit_defaults=True):
    records_in: int
    records_kept: int
    share_kept: float | None
    upper_bound: int | None
    proven_optimal: bool
    users: int
    max_contribution: int
    max_contribution_before: int
    users_full: int
    users_with_nothing: int
    users_opted_out: int
    rounds: int
    kept_per_round: tuple[int, ...]
    stop_reason: str
    deadlock_round: int | None
    mean_owners_in: float | None
    mean_owners_kept: float | None
    by_owner_count: tuple[RecordsBucket, ...]
    records_per_user: tuple[UsersBucket, ...]
    records_missing_owner: int
    unmatched_capacities: int
    merged_spellings: int
    suspect_ids: int | None = None  # None in a manifest from before ids had a second look
    suspects: tuple[Suspects, ...] = ()
    opt_outs_lifted: int | None = None  # where the dataset is known
    # With weights, in place of `upper_bound`; `proven_optimal` is then about these.
    weight_kept: int | float | None = None
    weight_bound: int | float | None = None
    # In append mode only.
    records_seen_before: int | None = None
    records_carried_over: int | None = None
    records_withdrawn: int | None = None

    def compact(self) -> Summary:
        """For XCom and manifests. A chain can take a round for every record, so only the first are listed."""
        return replace(self, kept_per_round=self.kept_per_round[:ROUNDS_LISTED])
