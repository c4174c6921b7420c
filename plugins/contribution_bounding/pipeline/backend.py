"""What the steps need of an engine. Every rule that does not depend on where the rows are stays in the steps."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

if TYPE_CHECKING:
    import pyarrow as pa

    from contribution_bounding.core.storage import Fingerprint, Location
    from contribution_bounding.options import Options
    from contribution_bounding.options.times import Window
    from contribution_bounding.ownership.capacities import CapacityTable, LowerRoom
    from contribution_bounding.ownership.id_sets import IdSet
    from contribution_bounding.publishing.ledger import AppendHistory
    from contribution_bounding.publishing.rule_tables import RuleTables
    from contribution_bounding.results.steps import Figures
    from contribution_bounding.results.summary import BusiestOwners, Summary
    from contribution_bounding.tables.column_types import ColumnChanges

Opened = TypeVar("Opened")  # records with their link table and capacities, in the engine's own form
Frame = Any  # of pandas or Spark, as Great Expectations takes it


@dataclass(frozen=True)
class Origin:
    """What a manifest records about where records came from."""

    snapshot: str | None
    is_untyped: bool


@dataclass(frozen=True)
class Copied:
    """What an extraction has copied."""

    records: int
    origin: Origin
    rows_before_window: int = 0
    rows_after_window: int = 0
    columns_of_some_files: tuple[str, ...] = ()


@dataclass(frozen=True)
class Selected:
    """A selection that is made, but not written yet."""

    summary: Summary
    write: Callable[[Location], ColumnChanges | None]  # contents are first read here
    ids_are_positions: bool = False
    busiest_owners: tuple[BusiestOwners, ...] = ()


@dataclass(frozen=True)
class Recounted:
    """Anonymous numbers for the suite, by user and by record."""

    users: Frame
    records: Frame
    figures: Figures
    extract_records: int | None
    write_ledger: Callable[[Location], object] | None  # the version's rows; in append mode, those that it changes


@dataclass(frozen=True)
class Compared:
    """How some records' owners differ from those in the ledger. Only the records of its last version count."""

    unlisted: pa.Table  # as `OWNER_ROWS`: those whom the ledger lacks, or has only under an older key
    oldest_absent: int | None  # the first version that released a record which was not there to compare


class Workspace(Protocol[Opened]):
    """An engine at work on one step. Nothing that it gives outlasts the step."""

    @property
    def tables(self) -> RuleTables:
        """Its way to read, plan and write capacities."""

    def copy_records(
        self, source: Location, destination: Location, options: Options, time_column: str | None, window: Window
    ) -> Copied:
        """Copy records as Parquet. Those of a source without types stay text: see `tables.originals`."""

    def write_typed(self, copied: Location, destination: Location, options: Options) -> None:
        """Write copied records again, with ordinary typed columns."""

    def origin(self, inputs: Opened) -> Origin:
        """Say where the records came from."""

    def open(
        self, records: Location, ownership: Any, capacities: CapacityTable | None, withdrawn: IdSet, options: Options
    ) -> Opened:
        """Open the records, with their link table, their capacities and the ids of the withdrawn records."""

    def confine(self, inputs: Opened, options: Options, approved: Location, history: AppendHistory | None) -> Opened:
        """Return the inputs in which every record counts as withdrawn that these bounded records lack."""

    def count_owned(self, inputs: Opened, options: Options, users: pa.Array) -> int:
        """Count the records that any of these users owns."""

    def compare_owners(self, inputs: Opened | None, options: Options, history: AppendHistory) -> Compared:
        """Compare the owners of these records, if any, with the ledger. `options` must have no aliases."""

    def select(
        self,
        inputs: Opened,
        options: Options,
        ids_needed_for: str | None,
        add_positions: bool,
        lower: LowerRoom | None = None,
    ) -> Selected:
        """Select records. `ids_needed_for` says why row positions may not serve as ids, if they may not."""

    def select_addition(self, inputs: Opened, options: Options, history: AppendHistory, as_folder: bool) -> Selected:
        """Select new records within what each user has left. What is written is the whole next version.

        With `as_folder` the destination may become a folder, in which unchanged files stay as they are.
        """

    def recount(
        self,
        inputs: Opened,
        options: Options,
        extract: Location | None,
        history: AppendHistory | None,
        lists_rows: bool,
    ) -> Recounted:
        """Count again, without the engine's code. `lists_rows` asks for ledger rows even without a history."""

    def contents(self, inputs: Opened, columns: Sequence[str] | None, with_rows: bool) -> Frame:
        """Load at least those of these columns that exist, for a user's own expectations."""

    def fingerprints(self, files: Sequence[Location]) -> list[Fingerprint]:
        """Return the size and the checksum of each file."""


class Backend(Protocol):
    """An engine: this machine, or Spark."""

    def require_writable(self, destination: Location) -> None:
        """Refuse an output that this engine lacks, before anything starts."""

    def working(self, activity: str, beside: Location) -> AbstractContextManager[Workspace[Any]]:
        """Start the engine for one step. Its temporary tables go beside this place."""

    def copy_while_hashing(self, sources: Sequence[Location], targets: Sequence[Location]) -> list[Fingerprint]:
        """Copy files, and return the fingerprints of the very bytes that were written."""

    def cancel(self) -> None:
        """Stop work that would outlive this process."""
