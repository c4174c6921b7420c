"""What the commands other than `bound` and `check` return."""

from __future__ import annotations

from collections.abc import Mapping

from msgspec import Struct

from contribution_bounding.core.documents import Ceiling, Publisher, RunKind
from contribution_bounding.results.summary import Bucket, BusiestOwners, Summary, Suspects


class OwnersBucket(Bucket, frozen=True):
    """The records that have between `low` and `high` owners."""

    records: int


class Inspection(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """How the owners of an input were read."""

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
    unknown_owners: int | None = None  # with `known_users`
    records_with_unknown_owner: int | None = None
    ids: dict[str, dict[str, int]] | None = None  # only on request: the busiest users, and those of each kind


class LabelShare(Struct, frozen=True):
    """How much one capacity keeps of the records with one label."""

    capacity: int
    value: str | None
    records_in: int
    records_kept: int
    share_kept: float


class Breakdown(Struct, frozen=True):
    """The share kept for each label. It is computed from contents, so it is not private."""

    warning: str
    column: str
    groups: tuple[LabelShare, ...]


class Recommendation(Struct, frozen=True):
    """The capacity that suits an epsilon, if any keeps a record."""

    epsilon: float
    capacity: int | None
    reason: str


class Sweep(Struct, frozen=True):
    """What each of several capacities would keep."""

    order: str
    capacities: Mapping[int, Summary]
    not_private: Breakdown | None
    busiest_owners: Mapping[int, tuple[BusiestOwners, ...]]  # by capacity
    recommendation: Recommendation | None


class RuleCounts(Struct, frozen=True, kw_only=True):
    """How many rules of each kind are in force."""

    users_opted_out: int  # by a run's capacities, and not withdrawn as well
    users_withdrawn: int
    records_withdrawn: int
    aliases: int
    limits: int
    retain_for: int | None = None  # in seconds


class Spending(Struct, frozen=True, kw_only=True):
    """The budget, as the last run recorded it, under today's ceiling."""

    training_runs: int
    other_runs: int = 0  # scores, and mechanisms that their callers ran
    composed_epsilon: float
    delta: float | None = None
    total_epsilon: float | None = None
    max_epsilon: Ceiling | None = None
    runs_understated: tuple[int, ...] = ()  # their version's b has risen since, so more may be spent
    not_covered: tuple[str, ...] = ()  # a sentence for each kind of person who has no such guarantee
    registry: str | None = None  # of a member. All figures are then the registry's, and the epsilon is one person's


class Overview(Struct, frozen=True, kw_only=True):
    """The state of a whole dataset. A part that cannot be read is None, and has a warning."""

    rules: RuleCounts | None
    exempt_owners: int  # in the latest version
    left_to_delete: tuple[int, ...]  # closed versions whose records are still stored
    spending: Spending | None
    warnings: tuple[str, ...]
    is_lagging: bool = False  # behind its registry, or unable to read it


class ListedVersion(Struct, frozen=True, kw_only=True):
    """One line of `versions`."""

    version: int
    mode: str
    data_time: str
    published_at: str
    records: int
    records_withdrawn: int
    max_contribution: int
    run: Publisher
    uri: str
    latest: bool
    pruned: bool
    opens: bool  # for training
    closed_because: str | None
    true_max_contribution: int  # under the aliases that came since
    exempt_owners: int
    overview: Overview | None = None  # only beside the latest version


class TrainingRun(Struct, frozen=True, kw_only=True):
    """A run on the dataset, as `spent` numbers it."""

    run: int
    name: str | None = None
    kind: RunKind = "training"
    version: int
    reserved_at: str
    epsilon: float
    delta: float
    is_understated: bool = False  # its version's b has risen since, and its epsilon with it
    has_model: bool | None = None  # None where its trainer was too old to record one
    model: str | None = None  # where a job has stored it
    checkpoint: str | None = None  # which holds weights too, and may remain
    people_exempt: int = 0  # of this request, to whom its epsilon gave no guarantee


class Receipt(Struct, frozen=True, kw_only=True):
    """What an erasure has removed, and what remains. It holds no id."""

    erased_at: str
    records: int  # of those users, or with those ids, in any version
    versions_deleted: tuple[int, ...]  # that held them or may have, whenever they were deleted
    versions_left: tuple[int, ...]  # that may still hold them, as another run came in between
    training_runs: tuple[TrainingRun, ...]  # on any of those versions
    folders_deleted: int  # leftovers of killed runs, and stale staging
    folders_left: int  # that a run may still be using
    staging_found: bool  # false for a local folder that does not exist, as on another machine than the workers'
    dataset: str = ""
    reference: str | None = None  # the request's own number
    versions_deleted_before: tuple[int, ...] = ()  # those of `versions_deleted` that were gone before this request
    # What the raw search finds in the versions that remain. It may come from contents, so no manifest has it.
    records_in_doubt: int = 0  # their owners, or a whole value beside those, may be one of these people
    records_mentioning: int = 0  # within a longer text
    versions_with_hits: tuple[int, ...] = ()
    versions_incomplete: tuple[int, ...] = ()  # stored or trained on, with owners that could not all be read
    not_covered: tuple[str, ...] = ()  # by the epsilon of those runs
    is_of_registry: bool = False
    members: tuple[Receipt, ...] = ()  # of a registry. Only they name versions; all other fields above are totals
    members_unfinished: tuple[str, ...] = ()  # each with its place and the cause


class Withdrawal(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """What `withdraw` has done."""

    users: int  # newly recorded by this request
    records: int
    unmatched: int
    version: int | None  # the first that was published without them
    records_withdrawn: int  # of this request alone, from the version that was then the latest
    versions_closed: tuple[int, ...]  # of the whole dataset
    receipt: Receipt | None = None  # only of an erasure
    unmatched_user_rows: tuple[int, ...] = ()  # the first few, counted from 1 without the header
    unmatched_record_rows: tuple[int, ...] = ()
    matched: int = 0  # people and record ids that some version holds or has held
    left_to_delete: tuple[int, ...] = ()  # closed versions whose records are still stored
    versions_holding: tuple[int, ...] = ()  # those of the closed versions that hold what this request names
    reference: str | None = None
    not_in_registry: str | None = None  # a member's registry, from which these users are not withdrawn
    dataset: str | None = None  # of each of `members`
    registry: str | None = None  # if one was asked
    members: tuple[Withdrawal, ...] = ()
    members_unfinished: tuple[str, ...] = ()  # each with its place and the cause


class RecordHistory(Struct, frozen=True):
    """Where one record was released, and which training runs saw it."""

    record_id: str
    versions: tuple[int, ...]
    training_runs: tuple[int, ...]


class UserRecords(Struct, frozen=True, kw_only=True):
    """What `lookup` found for one user."""

    row: int  # of the user, in the file that was given
    opted_out: bool
    records: tuple[RecordHistory, ...]
    versions_unknown: tuple[int, ...]
    versions_stored: tuple[int, ...]  # that hold any of the records, or may, and are not deleted
    versions_incomplete: tuple[int, ...] = ()  # stored or trained on, with owners that could not all be read
    dataset: str | None = None  # where a registry was asked


class RunOnPerson(Struct, frozen=True, kw_only=True):
    """A run of a registry, for one person whom it has charged."""

    run: int
    name: str | None
    kind: RunKind
    dataset: str
    version: int
    records: int | None  # that they are charged for. None if they were exempt


class Person(Struct, frozen=True, kw_only=True):
    """What `lookup` found for one person in a registry."""

    row: int
    opted_out: bool  # withdrawn from the registry
    epsilon: float | None  # their own, over all runs. None if it has no bound, as after an exemption
    delta: float
    total_epsilon: float | None
    runs: tuple[RunOnPerson, ...]
    runs_not_charged: tuple[int, ...]  # on a snapshot that has one of their records, but does not name them on it
    members: tuple[UserRecords, ...]
    members_not_reached: tuple[str, ...]  # each with its place and the cause. Their runs count all the same
    not_covered: tuple[str, ...]


class Pruning(Struct, frozen=True, kw_only=True):
    """What `prune` has deleted, or would delete."""

    versions: tuple[int, ...]
    leftovers: tuple[str, ...]
    maybe_in_progress: tuple[str, ...]
    deleted: bool
