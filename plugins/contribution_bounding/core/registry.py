"""A registry: a dataset without versions, whose log and budget its members share.

A withdrawal, an alias, a late owner or a ceiling is committed to the registry's log first. Each member then applies it
in an entry of its own, which closes versions as any other does, and says how far it has got. Until then, trainers
refuse that member. So a kill or a member out of reach can close too much, but never leave a version open.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property

from .coverage import describe_uncovered
from .dataset import DOCUMENT_NAME, Dataset, create_json
from .documents import Ceiling, LogEntry, Member, Membership, ReaderManifest, Reservation, to_json
from .errors import (
    AbsentMemberError,
    AlteredError,
    InputError,
    LagError,
    RegistryError,
    TransientError,
    describe_safely,
    hide_addresses_in_uri,
)
from .storage import Location

LASTING_FAULTS = (InputError, PermissionError, FileNotFoundError, IsADirectoryError, NotADirectoryError)
RUN_COPIES = "privacy/copies"
CATCH_UP = "Its next run does so, and so does a repeat of the withdrawal from the registry."


@dataclass(frozen=True)
class Registry:
    """A registry's log at one moment."""

    store: Dataset
    entries: Sequence[LogEntry]

    @classmethod
    def at(cls, store: Dataset) -> Registry | None:
        """Read the registry at this place, if it is one."""
        if not _is_registry(store):
            return None
        registry = cls(store, store.log_entries([]))
        registry.require_original()
        return registry

    def require_original(self) -> None:
        """Refuse a copy, such as a backup: the members would never see what is written to it."""
        for member in self.present:
            original = None
            with suppress(Exception):  # a member that is out of reach has no say
                dataset, _, entries = self.open_member(member)
                followed = [dataset.reach(item.membership.registry) for item in entries if item.membership][-1]
                original = followed.root if _is_registry(followed) else None
            if original and not original.is_same_place(self.store.root):
                raise InputError(f"The members that {self.store.root} lists follow the registry {original}. Give that.")

    @classmethod
    def of(cls, dataset: Dataset, membership: Membership) -> Registry:
        """Read a member's registry. Refuse one that is gone, or is not the one that it has joined."""
        with reading_registry(membership.registry):
            store = dataset.reach(membership.registry)
            registry = cls(store, store.log_entries([]))
            if not registry.entries:
                raise AlteredError("Nothing is there. Restore it, or give a run its new place as registry.")
            last = registry.entries[: membership.entries_applied][-1:]
            if membership.member not in registry.members or any(
                membership.having_applied(item) != membership for item in last
            ):
                raise AlteredError(f"It lacks entries that {dataset.root} has applied. Restore it from a newer backup.")
        if registry.members[membership.member].is_gone:
            raise RegistryError(f"The registry {store.root} was told that {dataset.root} is deleted. Delete it.")
        return registry

    @cached_property
    def members(self) -> dict[str, Member]:
        """All members that it has ever had, in the order in which they joined."""
        return {entry.member: entry.place for entry in self.entries if entry.member and entry.place}

    @property
    def present(self) -> list[str]:
        """The members that are not gone."""
        return [member for member, place in self.members.items() if not place.is_gone]

    @cached_property
    def ceilings(self) -> dict[str, Ceiling]:
        """Each member's own `max_epsilon`."""
        return {entry.member: entry.ceiling for entry in self.entries if entry.member and entry.ceiling}

    @property
    def ceiling(self) -> Ceiling | None:
        """What holds for every person: the lowest epsilon and the lowest delta among the members."""
        return self.find_lowest(self.ceilings)

    def find_lowest(self, ceilings: Mapping[str, Ceiling]) -> Ceiling | None:
        """Return what would hold under these ceilings. A member that is gone has a say only if no other has one."""
        if not (counted := [ceilings[member] for member in self.present if member in ceilings] or ceilings.values()):
            return None
        return Ceiling(min(item.epsilon for item in counted), min(item.delta for item in counted))

    def runs(self) -> list[Reservation]:
        """Read the runs of all members. Refuse if any member that can be read has a copy of a further one."""
        copies: list[Location] = []
        for member in self.present:  # first, as a copy is written after its run
            with suppress(Exception):  # whatever its store's driver raises
                folder = self.store.reach(self.members[member].dataset).root / RUN_COPIES / member
                copies += [folder / name for name in folder.names_of_children() if DOCUMENT_NAME.fullmatch(name)]
        with reading_registry(self.store.root.uri):
            runs = self.store.reservations()
            if lost := [copy for copy in copies if int(copy.name[:8]) > len(runs)]:
                raise AlteredError(f"It has lost a run, as in an older backup. Copy {lost[0]} into its folder privacy.")
            return runs

    def commit_run(self, run: Reservation, member: Dataset) -> bool:
        """Add a run, and return True, unless another came first. Its member gets a copy, by which a loss would show."""
        if not self.store.commit(run):
            return False
        file = self.store.file_of(Reservation, run.run)
        create_json(member.root / RUN_COPIES / str(run.member) / file.name, to_json(run))
        return True

    def pending_for(self, membership: Membership) -> list[LogEntry]:
        """Return the entries that concern a member, and that it has not applied."""
        later = self.entries[membership.entries_applied :]
        return [entry for entry in later if entry.users or entry.aliases or entry.member == membership.member]

    def open_member(self, member: str) -> tuple[Dataset, list[ReaderManifest], list[LogEntry]]:
        """Return a member with its manifests and its log. Refuse if something else is at its place, or nothing."""
        dataset = self.store.reach(self.members[member].dataset)
        manifests = dataset.read_all(ReaderManifest)
        entries = dataset.log_entries(manifests)
        if (membership := membership_in(entries)) is None or membership.member != member:
            raise AbsentMemberError(
                "The member is not at that place, or its first run in the registry has not got far."
            )
        return dataset, manifests, entries

    def name_member(self, member: str | None) -> str:
        """Return a member's place, in a form that is safe to show."""
        return hide_addresses_in_uri(self.members[str(member)].dataset)

    def describe_uncovered(self, runs: Sequence[Reservation], unbounded: int = 0) -> list[str]:
        """Say whom the epsilon of these runs does not cover. Of exempt and unknown owners, only their members know."""
        sentences = [f"People whose epsilon has no bound at this delta: {unbounded:,}."] if unbounded else []
        for member in dict.fromkeys(str(run.member) for run in runs):
            try:
                _, manifests, entries = self.open_member(member)
            except Exception:  # whatever its store's driver raises, its runs still count
                sentences.append(f"Any exempt or unknown owners in {self.name_member(member)}, which cannot be read.")
            else:
                sentences += describe_uncovered(manifests, entries, [run for run in runs if run.member == member])
                sentences += self._describe_other_ids(member, manifests, runs)
        return sentences

    def _describe_other_ids(
        self, member: str, manifests: Sequence[ReaderManifest], runs: Sequence[Reservation]
    ) -> Iterator[str]:
        pattern = self.members[member].owner_pattern
        others = {item.counts_name for item in manifests if item.options.get("owner_pattern") != pattern}
        if numbers := [str(run.run) for run in runs if run.member == member and run.counts in others]:
            yield (
                f"Anybody who had several ids under the earlier owner_pattern of these runs: {', '.join(numbers)}. "
                "Everybody is charged their b."
            )


def _is_registry(store: Dataset) -> bool:
    return store.file_of(LogEntry, 1).exists() and store.read(LogEntry, 1).place is not None


@contextmanager
def reading_registry(uri: str) -> Iterator[None]:
    """Say of any failure that it is the registry's."""
    try:
        yield
    except RegistryError:
        raise
    except Exception as error:
        kind = RegistryError if isinstance(error, LASTING_FAULTS) else TransientError
        raise kind(f"The registry {hide_addresses_in_uri(uri)} cannot be read. {describe_safely(error)}") from None


def membership_in(entries: Sequence[LogEntry]) -> Membership | None:
    """Return where a dataset with this log stands in its registry, if it has one."""
    return next((entry.membership for entry in reversed(entries) if entry.membership), None)


def require_not_lagging(dataset: Dataset, entries: Sequence[LogEntry]) -> None:
    """Refuse a member that has not applied a withdrawal, an alias or a late owner, as any version may break it."""
    if (membership := membership_in(entries)) is None:
        return
    registry = Registry.of(dataset, membership)
    pending = (entry for entry in registry.pending_for(membership) if entry.by != "readmit")
    if any(entry.users or entry.aliases or entry.gains for entry in pending):
        raise LagError(
            f"{dataset.root} is closed until it has applied the newest rules of the registry {registry.store.root}. "
            f"{CATCH_UP}"
        )


def describe_lag(dataset: Dataset, entries: Sequence[LogEntry]) -> str | None:
    """Say why its registry closes all versions of a dataset, if it does."""
    try:
        require_not_lagging(dataset, entries)
    except RegistryError as error:
        return str(error)
    return None


def runs_of(dataset: Dataset) -> list[Reservation]:
    """Read the runs on a dataset. Those of a member have the numbers that its registry gave them."""
    stored_here = dataset.reservations()
    if (membership := membership_in(dataset.read_all(LogEntry))) is None:
        return stored_here
    runs = [run for run in Registry.of(dataset, membership).runs() if run.member == membership.member]
    return [*runs, *find_unimported(stored_here, runs)]


def find_unimported(stored_here: Sequence[Reservation], of_member: Sequence[Reservation]) -> list[Reservation]:
    """Return a member's runs from before it joined that its registry does not have yet."""
    imported = {run.run_before_joining for run in of_member}
    return [run for run in stored_here if run.run not in imported]
