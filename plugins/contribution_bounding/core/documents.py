"""The JSON files of a dataset, field by field as docs/reference/published-format.md gives them.

Each kind has a folder, in which its files are numbered from 1. A file is created once, and never changed.
"""

from __future__ import annotations

import hashlib
import json
import threading
from datetime import datetime
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, TypeVar

import msgspec
from msgspec import Meta, Struct

KNOWN_FORMATS = (1, 2, 3, 4)
PLAIN_FORMAT = 2  # is written for as long as it can say everything, so that trainers of that format go on working
RULES_FORMAT = 3  # adds all rules but opt-outs to the log, and exempt owners, corrections and expiry to a version
REGISTRY_FORMAT = 4  # of a registry and its members
# Raise it whenever owners are read or matched in a new way. Older datasets then have their owners read again.
MATCHING_VERSION = 4
DEFAULT_DELTA = 1e-6
USES_KNOWN_USERS = "uses_known_users"  # all that a manifest's options record of that list
FAILED_EXPECTATION = "Failed: "  # starts a manifest's warning that comes from contents, in every release
Json = dict[str, Any]
Mode = Literal["replace", "append"]
OnChanged = Literal["keep", "update"]
RunKind = Literal["training", "score", "mechanism"]  # the last is one that the caller runs
Typed = TypeVar("Typed")
# msgspec 0.19, which Airflow 3.0 pins, crashes the process if two threads meet a type for the first time together.
_CONVERTING = threading.Lock()


def to_json(value: Struct) -> Json:
    """Return a typed value as plain dicts and lists."""
    # Through text, since a tuple that is left in would be tagged as one by XCom.
    plain: Json = json.loads(json.dumps(msgspec.to_builtins(value)))
    return plain


def from_json(plain: object, kind: type[Typed]) -> Typed:
    """Return plain values as this type, ignoring keys that it lacks. Raises `msgspec.ValidationError`."""
    with _CONVERTING:
        return msgspec.convert(plain, kind)


def shared_fields(source: Struct, target: type[Struct]) -> dict[str, Any]:
    """Return the values of the fields that both types have, as keyword arguments for the target."""
    return {name: getattr(source, name) for name in target.__struct_fields__ if name in source.__struct_fields__}


class StoredFile(Struct, frozen=True):
    """A Parquet file of the dataset, with its checksum."""

    path: Annotated[str, Meta(pattern=r"\A(versions|_ledger|people)/[\w-]+/[\w-]+\.parquet\Z")]
    rows: int
    bytes: int
    sha256: str


class Span(Struct, frozen=True):
    """The window of time that a run extracted, in ISO 8601."""

    start: str | None
    end: str


class Publisher(Struct, frozen=True):
    """Who publishes a version: one task in one Airflow run, with its retries and clears, or one withdrawal."""

    dag_id: str
    run_id: str
    task_id: str
    map_index: int
    key: str  # a hash of the rest, which is safe in a path

    @classmethod
    def of(cls, dag_id: str, run_id: str, task_id: str, map_index: int = -1) -> Publisher:
        """Identify a publisher, and derive its key."""
        key = hashlib.sha256(json.dumps([dag_id, run_id, task_id, map_index]).encode()).hexdigest()[:20]
        return cls(dag_id, run_id, task_id, map_index, key)


class Check(Struct, frozen=True, kw_only=True):
    """The outcome of one check. Its description says what must hold."""

    name: str = ""
    description: str = ""
    expectation: str | None = None
    passed: bool
    violations: int | None = None

    def __str__(self) -> str:
        return self.description + (f" (violations: {self.violations:,})" if self.violations else "")


class Recount(Struct, frozen=True):
    """The b of a version under aliases or owners that came after it."""

    version: int
    max_contribution: int


class Document(Struct, frozen=True, kw_only=True):
    """A numbered file of a dataset."""

    FOLDER: ClassVar[str]
    NUMBERED_BY: ClassVar[str]  # the field that repeats the number in the file's name
    HAS_CHECKSUM: ClassVar[bool] = False  # of its own fields; releases before 0.3.0 wrote none
    format_version: int


class ReaderManifest(Document, frozen=True, kw_only=True):
    """The part of a manifest that a reader needs: where the records are, their b, and whether they may be used."""

    FOLDER = "manifests"
    NUMBERED_BY = "version"
    version: int
    mode: Mode
    data_time: str
    files: tuple[StoredFile, ...]
    records: int
    max_contribution: int
    checks: tuple[Check, ...]
    withdrawn_since_version: int | None  # the first version that held a record which this one has withdrawn
    opt_outs_read: int = 0  # how many entries of the log were applied to it
    opt_outs_lifted: int = 0
    expired_since_version: int | None = None  # the first version that held a record which has expired in this one
    records_gaining_owners: int = 0
    gains_are_logged: bool = False  # as late owners. Release 0.3.0 left them in the ledger, and wrote `recounts`
    recounts: tuple[Recount, ...] = ()  # of the earlier versions whose b those owners raise
    matching_version: int = 1
    has_incomplete_owners: bool = False  # it took over records whose owners could not all be read again
    users: int | None = None
    summary: Json = {}
    options: Json = {}
    exempt_owners: int = 0
    records_missing_owner: int = 0
    graph_hash: str | None = None  # of its record ids and their owners; keyed, so it confirms no guess
    budget_capacity: int = 0  # with `within_budget`: the b for whose noise people's capacities were lowered

    def __post_init__(self) -> None:
        datetime.fromisoformat(self.data_time)
        if not self.checks or not all(check.passed for check in self.checks):
            raise ValueError("a version is published only after its checks have passed")

    @property
    def counts_name(self) -> str:
        """What a registry calls it. A number alone could come twice, if a member is restored from a backup."""
        paths = " ".join(file.path for file in self.files)
        return f"{self.version:08d}-{hashlib.sha256(paths.encode()).hexdigest()[:8]}"


class Manifest(ReaderManifest, frozen=True, kw_only=True):
    """All that is recorded of a version. The version exists once this file does."""

    path: str
    published_at: str
    run: Publisher
    written_by: str
    ledger: tuple[StoredFile, ...]
    aliases: tuple[StoredFile, ...] = ()
    opt_outs_known: bool | None = None  # see `has_unrecorded_opt_outs`
    lifted: tuple[StoredFile, ...] = ()
    exempt: tuple[StoredFile, ...] = ()
    records_without_protected_owner: int = 0
    records_withdrawn: int
    records_vanished: int = 0  # that an update has removed
    records_expired: int = 0
    has_whole_ledger: bool = False  # its ledger files are a snapshot, so a run needs none before them
    window: Span | None
    time_column: str | None = None
    on_changed: OnChanged = "keep"
    retain_for: int | None = None  # in seconds
    expired_before: str | None = None  # no record from before this time is in it, or in any later version
    missing_columns: dict[str, Span] = {}  # for each, the windows of the records whose source lacked it
    added_columns: dict[str, Span | None] = {}  # for each that came later, the windows of the records that have it
    snapshot: str | None = None
    types_inferred: bool = False
    ids_are_positions: bool = False
    options: Json
    link_table: bool
    capacities_sha256: str | None
    has_own_limits: bool = True  # with `capacities_sha256`: some of the capacities are not opt-outs
    warnings: tuple[str, ...] = ()
    suspect_ids: int | None = None

    @property
    def has_unrecorded_opt_outs(self) -> bool:
        """Whether format 1 kept only a digest of the capacities, and no run has given them again since."""
        return bool(self.capacities_sha256) if self.opt_outs_known is None else not self.opt_outs_known

    @property
    def is_withdrawal(self) -> bool:
        """Whether it was made from the version before, and from no source."""
        return (self.run.dag_id, self.run.task_id) == ("", "withdraw")

    @property
    def folder_name(self) -> str:
        """The name of its folder in `versions/`, and of its folder in `_ledger/`."""
        return self.path.rpartition("/")[2]


class Ceiling(Struct, frozen=True):
    """The `max_epsilon` of a dataset: the most that all runs on it may spend together, judged at this delta."""

    epsilon: float
    delta: float

    def __str__(self) -> str:
        return f"{self.epsilon:g} at delta {self.delta:g}"

    def allows_more_than(self, other: Ceiling) -> bool:
        """Tell whether it is looser than another in either number."""
        return self.epsilon > other.epsilon or self.delta > other.delta

    def describe_rise_from(self, earlier: Ceiling) -> str:
        """Say that it has replaced a stricter one."""
        return f"The publisher raised max_epsilon from {earlier} to {self}."


class StatedCeiling(NamedTuple):
    """A run's `max_epsilon`, and its `max_delta` if it gives one."""

    epsilon: float
    delta: float | None = None

    def after(self, earlier: Ceiling | None) -> Ceiling:
        """Return the ceiling that the run asks for. A delta that it does not give stays as it was."""
        return Ceiling(self.epsilon, self.delta or (earlier.delta if earlier else DEFAULT_DELTA))


class Membership(Struct, frozen=True):
    """Where a member stands in its registry."""

    registry: str  # the folder or URI
    member: str  # random, and the same for as long as the dataset lasts
    entries_applied: int = 0  # of the registry's log
    last_recorded_at: str = ""  # of the last of those, since a restored registry could use its number again

    def having_applied(self, entry: LogEntry) -> Membership:
        """Return where it stands after the registry's entries up to this one."""
        return Membership(self.registry, self.member, entry.number, entry.recorded_at)


class Member(Struct, frozen=True, omit_defaults=True):
    """What a registry knows of a dataset that has joined it."""

    dataset: str  # the folder or URI
    owner_pattern: str | None
    key_check: str  # shows that the key of the pseudonyms is still the same
    is_gone: bool = False  # somebody has vouched that its files are deleted


class LogEntry(Document, frozen=True, kw_only=True, omit_defaults=True):
    """One change to the dataset's rules. Trainers read it, so the ids themselves are in files under `_ledger/`."""

    FOLDER = "opt_outs"
    NUMBERED_BY = "number"
    HAS_CHECKSUM = True
    number: int
    by: Literal["run", "withdraw", "readmit"]
    recorded_at: str
    data_time: str | None  # of a run
    run_token: str | None = None  # lets a run or a withdrawing task tell its own entries from others
    exact_ids: bool
    users: tuple[StoredFile, ...]
    records: tuple[StoredFile, ...]
    aliases: tuple[StoredFile, ...] = ()
    limits: tuple[StoredFile, ...] = ()
    late_owners: tuple[StoredFile, ...] = ()  # of stored records, whose ledger rows lack them
    snapshot_owners: tuple[StoredFile, ...] = ()  # whom a later snapshot's source names on such records
    their_records: tuple[StoredFile, ...] = ()  # of withdrawn users in snapshots, which no later snapshot may hold
    ceiling: Ceiling | None = None  # that holds from now on
    retain_for: int | None = None  # likewise, in seconds
    versions_seen: int  # the last version that was searched for these ids
    versions_holding: tuple[int, ...]  # the versions that hold somebody who is now out, or may
    recounts: tuple[Recount, ...] = ()  # of the versions whose b these aliases or late owners raise
    replaces_recounts: bool = False  # of all earlier entries, since it corrects an alias
    ids_merged: int = 1  # the most ids of one user among these aliases
    most_gained: int = 0  # the most records of one user among these late owners
    matching_version: int = 0  # if not 0, the owners of all versions seen have been read again by these rules
    versions_incomplete: tuple[int, ...] = ()  # those of them whose owners could not all be read
    versions_with_real_ids: tuple[int, ...] = ()  # snapshots that do not say so, but whose ids are no row positions
    has_all_limits: bool = False  # the run's capacities replaced all personal limits
    warnings: tuple[str, ...] = ()  # which the next version takes over
    # In a member.
    membership: Membership | None = None  # from this entry on
    is_shared: bool = False  # its users were withdrawn from the registry, or readmitted there
    # In a registry.
    member: str | None = None  # whose place, ceiling or late owners these are
    place: Member | None = None
    moves: tuple[StoredFile, ...] = ()  # what its aliases do to pseudonyms
    gains: tuple[StoredFile, ...] = ()  # how many records each of its late owners gains, by pseudonym

    @property
    def files(self) -> tuple[StoredFile, ...]:
        """All files that it lists."""
        of_owners = (*self.late_owners, *self.snapshot_owners, *self.their_records)
        return (*self.users, *self.records, *self.aliases, *self.limits, *of_owners)

    @property
    def folder_name(self) -> str | None:
        """The name of its folder in `_ledger/`, which shows if it is lost. One that changes no rule has none."""
        if self.files:
            return self.files[0].path.split("/")[1]
        return f"rules-{self.number}" if self.ceiling or self.retain_for or self.membership or self.place else None


class PruneMark(Document, frozen=True, kw_only=True):
    """Says that a version's records were deleted on purpose."""

    FOLDER = "pruned"
    NUMBERED_BY = "version"
    version: int
    pruned_at: str


class Reservation(Document, frozen=True, kw_only=True, omit_defaults=True):
    """What one run takes from the privacy budget. It is written before the run starts."""

    FOLDER = "privacy"
    NUMBERED_BY = "run"
    run: int
    name: str | None = None
    kind: RunKind = "training"
    version: int
    part: tuple[float, float] | None = None  # of a split version: the range of the hashes of its record ids
    reserved_at: str
    written_by: str | None = None  # releases before 0.3.0 wrote none, and recorded no model
    capacity: int
    # These three are null for a mechanism of which only epsilon and delta are known.
    noise_multiplier: float | None
    sample_rate: float | None
    steps: int | None
    epsilon: float
    delta: float
    composed_epsilon: float
    composed_delta: float
    total_epsilon: float | None
    max_epsilon: float | None = None  # the dataset's ceiling at that time
    trainers_total: float | None = None  # under a ceiling: the total that trainers had set, which may be above it
    token: str | None = None  # shared with the checkpoint that may resume the run
    checkpoint: str | None = None  # where that is
    member: str | None = None  # in a registry: whose version it reads
    counts: str | None = None  # the name of that version's table of counts
    people_unbounded: int = 0  # who have no finite epsilon at `composed_delta`, and so are not in `composed_epsilon`
    run_before_joining: int | None = None

    @property
    def number_in_dataset(self) -> int:
        """The number under which its dataset keeps its steps and its model."""
        return self.run_before_joining or self.run


class ModelRecord(Document, frozen=True, kw_only=True):
    """Ties a model to the run that made it. A run writes one when it ends, and a job another with its files."""

    FOLDER = "privacy/models"
    NUMBERED_BY = "number"
    HAS_CHECKSUM = True
    number: int
    run: int
    recorded_at: str
    written_by: str
    weights_sha256: str | None  # of all its tensors
    trained_sha256: str | None  # of the trained ones alone, as an adapter is saved
    files_sha256: tuple[str, ...]  # of each file of weights that a job has stored
    statement: Json
