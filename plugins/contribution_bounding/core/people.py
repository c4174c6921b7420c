"""What each person in a registry has spent.

Why a figure is never too low:

1. Neighbours have the same graph. So k, the number of a person's records in a run's version, is public, and blanking
   that person moves the run as k records do. Runs compose for each person by themselves, with their own k in each.
2. Each version has a table of k by pseudonym, which is counted from its ledger. A run is refused without one, and no
   table is deleted but for a newer one. So erasure forgets nothing that was spent.
3. A table is named after the last entry of the registry that it knows. An alias or a late owner is in the registry
   before it is anywhere else, and each later one is applied here: a person gets all records of each earlier person with
   whom they share an id, and all that they may have gained. That is too many at worst, until the member counts again.
4. The runs are then composed afresh. Two ids' epsilons are never added, as twice the records cost more than twice.

It rests on the condition of any PLD composition: no run's settings or version, nor whether it happens, may depend on an
earlier result of any member. They may depend on what was spent, which is a function of the graph.
"""

from __future__ import annotations

import hashlib
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from .composition import NOTHING, compose, find_highest
from .documents import Reservation, StoredFile
from .errors import AlteredError, LagError
from .losses import Cost, as_group
from .registry import CATCH_UP, Registry, reading_registry
from .storage import Location

EVERYBODY_ELSE = 0  # the pseudonym that stands for all whom a table does not list
EXEMPT = 2**16 - 1  # in place of a number of records
TABLE_NAME = re.compile(r"(?P<name>[\w-]+)\.(?P<entries>\d+)\.\w{16}\.parquet")
VersionKey = tuple[str | None, str | None]  # a member, and the `counts_name` of one of its versions


class CountsFile(NamedTuple):
    """One version's table."""

    entries_applied: int
    file: Location


def list_counts(registry: Registry, member: str | None) -> dict[str | None, list[CountsFile]]:
    """Return the tables of each version of a member, the newest last."""
    folder, found = registry.store.root / "people" / str(member), dict[str | None, list[CountsFile]]()
    for parts in filter(None, map(TABLE_NAME.fullmatch, sorted(folder.names_of_children()))):
        found.setdefault(parts["name"], []).append(CountsFile(int(parts["entries"]), folder / parts[0]))
    return found


def store_counts(registry: Registry, key: VersionKey, entries_applied: int, counts: pa.Table) -> None:
    """Write a version's table of `person` and `records`. It is sorted by pseudonym, so its order shows nothing."""
    pq.write_table(counts.sort_by("person"), buffer := pa.BufferOutputStream(), use_dictionary=["records"])
    content = buffer.getvalue().to_pybytes()
    (registry.store.root / "people" / str(key[0]) / f"{key[1]}.{entries_applied:08d}.{_end_name(content)}").write(
        content
    )


def _end_name(content: bytes) -> str:
    return f"{hashlib.sha256(content).hexdigest()[:16]}.parquet"


def cost_of(run: Reservation, records: int) -> Cost:
    """Return what a run costs a person with so many records in its version."""
    if records in (0, EXEMPT):
        return NOTHING
    users = math.ceil(records / run.capacity)
    if run.noise_multiplier is None or run.sample_rate is None or run.steps is None:
        return Cost(0, None, 1, 1, *as_group(run.epsilon, run.delta, users))
    if run.kind == "mechanism":  # its caller vouched for whole users, and not for single records
        records = users * run.capacity
    stated = run.epsilon if users == 1 else math.inf
    return Cost(records, run.noise_multiplier, run.sample_rate, run.steps, stated, run.delta)


@dataclass(frozen=True)
class People:
    """Some people, and some runs with the number of each person's records in them. The first is `EVERYBODY_ELSE`."""

    pseudonyms: np.ndarray  # sorted
    records: Mapping[VersionKey, np.ndarray]
    charges: Sequence[tuple[Reservation, np.ndarray]]

    @classmethod
    def read(cls, registry: Registry, runs: Sequence[Reservation], *also: VersionKey) -> People:
        """Read what these runs have charged to whom, and the counts of some further versions."""
        keys = list(dict.fromkeys([*((run.member, run.counts) for run in runs), *also]))
        with reading_registry(registry.store.root.uri):
            with suppress(FileNotFoundError):  # a member has just replaced a table
                return cls(*_read_counts(registry, keys), ()).charged(runs)
            return cls(*_read_counts(registry, keys), ()).charged(runs)

    def charged(self, runs: Iterable[Reservation], records: np.ndarray | None = None) -> People:
        """Return them after further runs, by default with the records that each has in those runs' versions."""
        more = ((run, self.records[run.member, run.counts] if records is None else records) for run in runs)
        return People(self.pseudonyms, self.records, [*self.charges, *more])

    def only(self, rows: np.ndarray) -> People:
        """Return those in these rows."""
        records = {key: column[rows] for key, column in self.records.items()}
        return People(self.pseudonyms[rows], records, [(run, column[rows]) for run, column in self.charges])

    def grouped(self, groups: Sequence[np.ndarray]) -> People:
        """Return a person for each group of rows, with the records of all of them."""
        rows, starts = np.concatenate(groups), np.cumsum([0, *map(len, groups[:-1])])
        sums = ((run, np.add.reduceat(column[rows].astype(np.int64), starts)) for run, column in self.charges)
        return People(self.pseudonyms[rows[starts]], {}, [(run, np.minimum(total, EXEMPT)) for run, total in sums])

    def find_rows(self, pseudonyms: np.ndarray) -> np.ndarray:
        """Return the row of each pseudonym, or that of `EVERYBODY_ELSE`."""
        rows = np.searchsorted(self.pseudonyms, pseudonyms) % len(self.pseudonyms)
        return np.where(self.pseudonyms[rows] == pseudonyms, rows, 0)

    def flag_with(self, fewest_records: int) -> np.ndarray:
        """Flag those who had at least so many records in some run. With `EXEMPT`, those who were exempt in one."""
        flags = np.zeros(len(self.pseudonyms), np.bool_)
        for _, records in self.charges:
            flags |= records >= fewest_records
        return flags

    def compose(self, delta: float, *, tight_above: float = 0) -> np.ndarray:
        """Return each one's epsilon, over the runs in which they were not exempt."""
        return compose(*self._tabulate(), delta, tight_above=tight_above)

    def find_highest(self, delta: float, *, despite_exemptions: bool = False) -> tuple[float, int]:
        """Return the highest epsilon of those who were never exempt, and how many of them have no finite one."""
        profiles, costs = self._tabulate()
        if not despite_exemptions:
            profiles[self.flag_with(EXEMPT)] = 0
        return find_highest(profiles, costs, delta)

    def most_delta_taken(self) -> float:
        """Return the most delta that (epsilon, delta) mechanisms have taken from one person."""
        others = People(self.pseudonyms, {}, [item for item in self.charges if item[0].noise_multiplier is None])
        profiles, costs = others._tabulate()
        return float(np.array([cost.delta for cost in costs])[profiles].sum(axis=1).max(initial=0))

    def _tabulate(self) -> tuple[np.ndarray, list[Cost]]:
        """Return a profile for each person, and the costs that those refer to."""
        numbers, lookups = {NOTHING: 0}, []
        for run, records in self.charges:
            lookups.append(lookup := np.bincount(records))
            for count in np.flatnonzero(lookup).tolist():
                lookup[count] = numbers.setdefault(cost_of(run, count), len(numbers))
        profiles = np.empty((len(self.pseudonyms), len(self.charges)), np.min_scalar_type(len(numbers)), order="F")
        for column, lookup, (_, records) in zip(profiles.T, lookups, self.charges, strict=True):
            column[:] = lookup[records]
        return profiles, list(numbers)


def _read_counts(registry: Registry, keys: Sequence[VersionKey]) -> tuple[np.ndarray, dict[VersionKey, np.ndarray]]:
    """Return all pseudonyms, and for each version their records under the registry's aliases and late owners."""
    listed = {member: list_counts(registry, member) for member in {member for member, _ in keys}}
    if absent := [(member, name) for member, name in keys if name not in listed[member]]:
        member, name = absent[0]
        raise LagError(
            f"The registry {registry.store.root} lacks the counts of version {int(str(name)[:8])} of "
            f"{registry.name_member(member)}, which that member has to write. {CATCH_UP}"
        )
    files, counts = {key: listed[key[0]][key[1]][-1] for key in keys}, _Counts()
    for key, (_, file) in files.items():
        content = file.read()
        if not file.name.endswith(_end_name(content)):
            raise AlteredError(f"{file} is damaged. Delete it, and the member's next run counts that version again.")
        counts.add(key, *_read_columns(content))

    def read_columns(stored: StoredFile) -> list[np.ndarray]:
        return _read_columns(registry.store.verify_file(stored).read())

    for entry in registry.store.log_entries([]):  # afresh, so that no table knows an alias which is not applied here
        older = [key for key, file in files.items() if file.entries_applied < entry.number]
        for stored in entry.moves if older else ():
            counts.move(older, *read_columns(stored))
        for stored in entry.gains if older else ():
            counts.gain([key for key in older if key[0] == entry.member], *read_columns(stored))
    return counts.pseudonyms, {key: counts.take(key)[counts.rows] for key in keys}


def _read_columns(content: bytes) -> list[np.ndarray]:
    return [column.to_numpy() for column in pq.ParquetFile(pa.BufferReader(content)).read(use_threads=False).columns]


class _Counts:
    """A column of counts for each version. People get rows as they turn up, so only one table is held at a time."""

    def __init__(self) -> None:
        self.pseudonyms, self.rows = np.array([EVERYBODY_ELSE], np.uint64), np.zeros(1, np.int64)  # side by side
        self._columns: dict[VersionKey, np.ndarray] = {}

    def add(self, key: VersionKey, people: np.ndarray, records: np.ndarray) -> None:
        """Take in a version's table."""
        rows = self._find_rows(people)
        self._columns[key] = np.full(len(self.rows), records[people == EVERYBODY_ELSE].sum(), np.uint16)
        self._columns[key][rows] = records

    def move(self, keys: Sequence[VersionKey], before: np.ndarray, after: np.ndarray) -> None:
        """Give each person `after` all records of those `before`. Some in the first column may be no more."""
        sources, (targets, places) = self._find_rows(before), np.unique(self._find_rows(after), return_inverse=True)
        for key in keys:
            column = self._columns[key] = self.take(key)
            sums = np.bincount(places, column[sources])
            column[sources] = 0
            column[targets] = np.minimum(sums, EXEMPT)

    def gain(self, keys: Sequence[VersionKey], people: np.ndarray, records: np.ndarray) -> None:
        """Give some people more records."""
        rows = self._find_rows(people)
        for key in keys:
            column = self._columns[key] = self.take(key)
            column[rows] = np.minimum(column[rows].astype(np.int64) + records, EXEMPT)

    def take(self, key: VersionKey) -> np.ndarray:
        """Remove a column, and return it with a row for everybody."""
        column = self._columns.pop(key)
        absent = len(self.rows) - len(column)
        return np.pad(column, (0, absent), constant_values=column[0]) if absent else column

    def _find_rows(self, people: np.ndarray) -> np.ndarray:
        places = np.searchsorted(self.pseudonyms, people)
        if len(new := np.unique(people[self.pseudonyms[places % len(self.rows)] != people])):
            gaps = np.searchsorted(self.pseudonyms, new)
            self.pseudonyms = np.insert(self.pseudonyms, gaps, new)
            self.rows = np.insert(self.rows, gaps, len(self.rows) + np.arange(len(new)))
            places = np.searchsorted(self.pseudonyms, people)
        rows: np.ndarray = self.rows[places]
        return rows
