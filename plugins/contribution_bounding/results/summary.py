"""What bounding kept and what it cost. docs/reference/results.md explains each field."""

from __future__ import annotations

from msgspec import Struct, field
from msgspec.structs import replace

from contribution_bounding.core.documents import Json, from_json

ROUNDS_LISTED = 100
TOPS = (10, 100)  # how many of the busiest owners are weighed
# What is doubtful, and what settles it. The gravest come first.
KINDS = {
    "garbled_opt_out": (
        "have opted out, and are doubly encoded: their UTF-8 was read as Latin-1",
        "Mend the export, or add them to aliases.",
    ),
    "opt_out": ("nearly match an opt-out, which missed them", "Add them to aliases, or to the capacities."),
    "spelling": ("may be other spellings of one user", "Merge them with aliases."),
    "several": (
        "may hold several users, or one with something stuck to it",
        "Set owner_separator, owner_pattern or aliases.",
    ),
    "fragment": ("look cut off or garbled", "Look at owner_separator, owner_pattern and encoding."),
    "placeholder": ("look like placeholders for an unknown owner", "List them in missing_values."),
    "name": ("are names among addresses, so their users may have an address too", "Map them with aliases."),
    "rare": ("have a character that nearly no other id has", "Look at owner_separator, owner_pattern and aliases."),
    "unexamined": ("are too many for a second look on Spark", "Run `inspect` on a part of the data."),
}
USE_KNOWN_USERS = "With known_users, a misread id would only cost its records."
HOW_TO_SETTLE = "`contribution-bounding inspect --show-ids` lists them. Give one that is right as an alias of itself."


class Suspects(Struct, frozen=True):
    """How many user ids of one kind may not be one person each, and where the first is. It holds no id."""

    kind: str
    count: int
    place: str  # of the first
    advice: str

    def __str__(self) -> str:
        return f"User ids that {KINDS[self.kind][0]}: {self.count:,}. The first is in {self.place}. {self.advice}"


class Bucket(Struct, frozen=True):
    """One bar of a histogram."""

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


class BusiestOwners(Struct, frozen=True):
    """What some of the busiest owners hold back. It holds no id."""

    owners: int
    records_dropped: int  # that any of them owns
    kept_if_exempt: int


class Summary(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """The counts of one selection."""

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
    # With `known_users`. Those owners are in no other count, and their records are among `records_missing_owner`.
    unknown_owners: int | None = None
    records_with_unknown_owner: int | None = None
    # With `exempt`. Those owners are in no other count.
    exempt_owners: int | None = None
    records_without_protected_owner: int | None = None  # among the kept ones
    # With `within_budget`: those who could afford some records but not a whole run, and those who could afford none.
    users_lowered_for_budget: int | None = None
    users_out_of_budget: int | None = None
    # With weights, in place of `upper_bound`; `proven_optimal` is then about these.
    weight_kept: int | float | None = None
    weight_bound: int | float | None = None
    duplicate_rows: int = 0  # that `on_duplicate` has left out. They are in no other count
    rows_before_window: int = 0  # of the source, which the extract has left out
    rows_after_window: int = 0
    # In append mode only.
    records_seen_before: int | None = None
    records_carried_over: int | None = None
    records_withdrawn: int | None = None
    records_of_window: int = 0  # published ones, which the extract should have again
    records_vanished: int = 0  # of those, the ones that it lacks
    records_updated: int | None = None  # only with on_changed="update": those that take its contents, changed or not
    records_gaining_owners: int = 0
    records_expired: int = 0
    records_too_old: int = 0  # in the extract, and not published before

    @property
    def changes_records(self) -> bool:
        """Whether an append run adds, corrects or removes any record."""
        is_corrected = self.records_updated or self.records_gaining_owners or self.records_removed
        return bool(self.records_kept or self.records_withdrawn or self.records_expired or is_corrected)

    @property
    def records_removed(self) -> int:
        """The vanished records that leave the dataset, which they do only in an update."""
        return 0 if self.records_updated is None else self.records_vanished

    def compact(self) -> Summary:
        """List only the first rounds, for XCom and manifests: a chain can take a round for every record."""
        return replace(self, kept_per_round=self.kept_per_round[:ROUNDS_LISTED])

    @classmethod
    def read(cls, stored: Json) -> Summary | None:
        """Read a stored summary. Of records that were selected elsewhere it has three counts, and None is returned."""
        return from_json(stored, cls) if "records_in" in stored else None
