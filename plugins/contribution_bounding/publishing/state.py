"""One state of a dataset: its versions, its rules, and which versions are closed. A step loads it once."""

from __future__ import annotations

import hashlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import pyarrow as pa

from contribution_bounding.core.access import closed_versions, versions_with_void_lifts
from contribution_bounding.core.coverage import versions_with_incomplete_owners
from contribution_bounding.core.dataset import Dataset, latest
from contribution_bounding.core.documents import LogEntry, Manifest, Membership, StoredFile
from contribution_bounding.core.registry import membership_in
from contribution_bounding.options import IdRules, Options
from contribution_bounding.options.owner_reading import OwnerReading
from contribution_bounding.ownership.aliases import NO_ALIASES
from contribution_bounding.ownership.id_sets import NO_IDS, IdSet, as_texts, keep_last
from contribution_bounding.ownership.matching import match_again
from contribution_bounding.publishing import old_formats
from contribution_bounding.publishing.old_formats import UnrecordedRules
from contribution_bounding.publishing.private_files import load_table
from contribution_bounding.publishing.versions import open_stored_files
from contribution_bounding.rules.in_force import Changes, Rules
from contribution_bounding.rules.learnt_owners import NOTHING_LEARNT, LearntOwners, stack_owner_rows
from contribution_bounding.runtime.threads import in_order


class StoredLimits(NamedTuple):
    """Some files of limits in the order of the log, with the rules by which their ids were matched."""

    files: Sequence[StoredFile]
    id_rules: IdRules


class StoredChanges(NamedTuple):
    """What one entry or manifest changes."""

    changes: Changes
    is_exact: bool  # its ids were matched with `exact_ids`
    limits: Sequence[StoredFile] = ()  # each engine reads these itself: see `rule_tables`
    has_other_keys: bool = False  # today's matching has changed some of its aliases, which may now form chains


@dataclass(frozen=True)
class DatasetState:
    """A dataset's manifests and log at one moment, and all that follows from them."""

    dataset: Dataset
    manifests: Sequence[Manifest]
    entries: Sequence[LogEntry]
    changes: Sequence[Changes]  # of each entry
    id_rules: IdRules  # by which the stored ids were turned into the keys in `rules`
    rules: Rules
    limits: Sequence[StoredLimits]
    has_loose_opt_outs: bool  # some of those in force were stored without exact_ids
    learnt: LearntOwners = NOTHING_LEARNT  # that the log lacks so far

    @classmethod
    def load(cls, dataset: Dataset, exact_ids: bool | None = None) -> DatasetState:
        """Read and verify the whole log. By default ids are matched as in the latest version."""
        manifests = dataset.manifests()
        entries = dataset.log_entries(manifests)
        dataset.require_none_lost(manifests, entries)
        loose = IdRules(False, old_formats.joins_binary_forms(manifests))
        of_entries = [_read_entry(dataset, entry, loose._replace(is_exact=entry.exact_ids)) for entry in entries]

        rules, was_exact, has_loose_opt_outs = Rules(), False, False
        limits: list[StoredLimits] = []
        history = _put_in_order(dataset, manifests, entries, of_entries, loose)
        for is_exact, group in groupby(history, lambda stored: stored.is_exact):
            steps = list(group)
            rules = _apply(rules.under_loose_ids(loose) if was_exact else rules, steps, is_first=not limits)
            files = [file for step in steps for file in step.limits]
            limits.append(StoredLimits(files, loose._replace(is_exact=is_exact)))
            has_loose_opt_outs = bool(rules.listed_as_out) and (has_loose_opt_outs or not is_exact)
            was_exact = is_exact

        if exact_ids is None:
            newest = latest(manifests)
            exact_ids = newest is not None and OwnerReading.of(newest.options).is_exact and not has_loose_opt_outs
        if was_exact and not exact_ids:
            rules = rules.under_loose_ids(loose)
            limits.append(StoredLimits((), loose))
        changes = [stored.changes for stored in of_entries]
        id_rules = loose._replace(is_exact=exact_ids)
        return cls(dataset, manifests, entries, changes, id_rules, rules, limits, has_loose_opt_outs)

    def load_again(self) -> DatasetState:
        """Return the state as it is now."""
        return self.load(self.dataset, self.id_rules.is_exact)

    def with_entry(self, entry: LogEntry, changes: Changes) -> DatasetState:
        """Return the state that follows when this process commits an entry."""
        rules = self.rules.after(changes)
        is_loose = self.has_loose_opt_outs or not self.id_rules.is_exact
        return replace(
            self,
            entries=[*self.entries, entry],
            changes=[*self.changes, changes],
            rules=rules,
            limits=[*self.limits, StoredLimits(entry.limits, self.id_rules)],
            has_loose_opt_outs=is_loose and bool(rules.listed_as_out),
        )

    def knowing(self, learnt: LearntOwners) -> DatasetState:
        """Return the state with owners that are not in the log yet."""
        return replace(self, learnt=learnt) if learnt else self

    def is_current(self) -> bool:
        """Tell whether no version and no entry has arrived since."""
        now = self.dataset.last_number(Manifest), self.dataset.last_number(LogEntry)
        return now == (self.last_version, len(self.entries))

    @property
    def stamp(self) -> str:
        """A value that differs between any two states, of this dataset or of another."""
        documents = [*(item.path for item in self.manifests), *(item.recorded_at for item in self.entries)]
        return hashlib.sha256(repr(documents).encode()).hexdigest()

    @property
    def last_version(self) -> int:
        """The highest number of a version, or 0."""
        return self.manifests[-1].version if self.manifests else 0

    @cached_property
    def membership(self) -> Membership | None:
        """Where the dataset stands in its registry, if it has one."""
        return membership_in(self.entries)

    @cached_property
    def newest(self) -> Manifest | None:
        """The latest version, if there is one."""
        return latest(self.manifests)

    @cached_property
    def closed(self) -> dict[int, str]:
        """The versions that are refused for training, each with the reason."""
        return closed_versions(self.manifests, self.entries)

    @cached_property
    def late_owners(self) -> pa.Table:
        """The owners that stored records have beside those in their ledger rows, as `OWNER_ROWS`."""
        return stack_owner_rows(load_late_owners(self.dataset, self.entries), self.learnt.late)

    def late_owners_in(self, manifests: Sequence[Manifest]) -> pa.Table:
        """Return at least the late owners of these versions. In append mode they start with a whole ledger.

        That has all who were known when it was written, so the files of older entries are not read.
        """
        read = (item.opt_outs_read if item.version <= self.last_version else len(self.entries) for item in manifests)
        since = self.entries[min(read, default=len(self.entries)) :]
        return stack_owner_rows(load_late_owners(self.dataset, since), self.learnt.late)

    @cached_property
    def withdrawn_records(self) -> IdSet:
        """The records that no version may hold: those withdrawn by id, and those that snapshots gave a withdrawn user.

        A backfill, a waiting run or a scrubbed source may bring such a record without naming that user.
        """
        files = [file for entry in self.entries for file in entry.their_records]
        if not files:
            return self.rules.records
        pairs, withdrawn = load_table(self.dataset, files), self.rules.aliases.all_ids_of(self.rules.withdrawn)
        is_out = withdrawn.holds(match_again(pairs["owner"], self.id_rules))
        return self.rules.records | IdSet.of(pairs["record_id"].filter(pa.array(is_out)))

    @cached_property
    def snapshots_with_ids(self) -> set[int]:
        """The snapshots in which a record id means the same record as in the others, unlike a row position."""
        found = self.learnt.with_real_ids.union(*(entry.versions_with_real_ids for entry in self.entries))
        return old_formats.list_snapshots_with_ids(self.manifests, found)

    def stream_snapshot_owners(self) -> Iterator[pa.RecordBatch]:
        """Yield the owners whom later snapshots' sources have named, of which each day may add many."""
        for entry in self.entries:
            yield from open_stored_files(self.dataset, entry.snapshot_owners).batches()
        yield from self.learnt.of_snapshot.to_batches()

    @cached_property
    def incomplete(self) -> set[int]:
        """The versions whose records may have owners who are not known."""
        read_again = self.learnt.is_complete
        others = versions_with_incomplete_owners(self.manifests, self.entries) - read_again.keys()
        return others | {version for version, is_complete in read_again.items() if not is_complete}

    @property
    def has_limits(self) -> bool:
        """Whether any id has a personal limit, or once had one."""
        return any(stored.files for stored in self.limits)

    @cached_property
    def unrecorded(self) -> UnrecordedRules:
        """The rules that a version was published under, and that nothing stored tells."""
        return UnrecordedRules.of(self.manifests, self.entries)

    def capacity_without_limit(self, manifest: Manifest) -> int:
        """Return a version's capacity for a user with no limit in the log. If its limits are unknown, that is its b."""
        has_unknown_limits = manifest.capacities_sha256 and (self.unrecorded.limits or not self.has_limits)
        return int(max(manifest.options["capacity"], manifest.max_contribution if has_unknown_limits else 0))

    @property
    def unlogged_aliases(self) -> pa.Table:
        """The aliases in force that are in no entry yet. No older version was counted again under them."""
        return NO_ALIASES.rows if any(entry.aliases for entry in self.entries) else self.rules.aliases.rows

    @property
    def lowest_format(self) -> int:
        """The lowest format that the next document may have."""
        documents: list[Manifest | LogEntry] = [*self.manifests, *self.entries]
        return old_formats.find_lowest_format(self.dataset, documents, has_aliases=self.rules.aliases.count > 0)

    def adapt(self, options: Options) -> Options:
        """Return the options under which ids match those that this dataset has stored."""
        return replace(options, joins_binary_forms=True) if self.id_rules.joins_binary_forms else options


def load_late_owners(dataset: Dataset, entries: Sequence[LogEntry]) -> pa.Table:
    """Read the late owners that these entries have recorded."""
    return stack_owner_rows(*(load_table(dataset, entry.late_owners) for entry in entries if entry.late_owners))


def load_snapshot_owners(dataset: Dataset, entries: Sequence[LogEntry]) -> pa.Table:
    """Read the owners whom the snapshots of these entries have added to earlier records."""
    return stack_owner_rows(*(load_table(dataset, item.snapshot_owners) for item in entries if item.snapshot_owners))


def _apply(rules: Rules, steps: Sequence[StoredChanges], *, is_first: bool) -> Rules:
    """Apply changes whose ids were matched alike. Once any ids were matched anew, aliases can form chains."""
    rules = rules.after(*(step.changes for step in steps))
    if is_first and not any(step.has_other_keys for step in steps):
        return rules
    return replace(rules, aliases=rules.aliases.without_chains())


def _put_in_order(
    dataset: Dataset,
    manifests: Sequence[Manifest],
    entries: Sequence[LogEntry],
    of_entries: Sequence[StoredChanges],
    loose: IdRules,
) -> Iterator[StoredChanges]:
    """Yield the entries' changes and those that manifests list, in the order in which they were committed."""

    def rules_of(manifest: Manifest) -> IdRules:
        return loose._replace(is_exact=OwnerReading.of(manifest.options).is_exact)

    after_entry = defaultdict[int, list[StoredChanges]](list)
    if (first := old_formats.find_version_with_aliases(manifests)) and first.aliases:
        rows = load_table(dataset, first.aliases).drop_null()  # a row without a user is a placeholder
        aliases, has_other_keys = _match_aliases(rows, rules_of(first))
        after_entry[0].append(
            StoredChanges(Changes("run", aliases=aliases), rules_of(first).is_exact, (), has_other_keys)
        )
    for entry, stored in zip(entries, of_entries, strict=True):
        after_entry[entry.number].append(stored)
    void = versions_with_void_lifts(manifests, entries)
    for manifest in manifests:
        if manifest.lifted and manifest.version not in void:
            lift = Changes("lift", users=_read_users(dataset, manifest.lifted, rules_of(manifest)))
            after_entry[manifest.opt_outs_read].append(StoredChanges(lift, rules_of(manifest).is_exact))
    for number in sorted(after_entry):
        yield from (stored for stored in after_entry[number] if stored.changes or stored.limits)


def _read_entry(dataset: Dataset, entry: LogEntry, id_rules: IdRules) -> StoredChanges:
    aliases, has_other_keys = NO_ALIASES.rows, False
    if entry.aliases:
        aliases, has_other_keys = _match_aliases(load_table(dataset, entry.aliases), id_rules)
    for file in entry.limits:
        dataset.verify_file(file)
    changes = Changes(
        entry.by,
        datetime.fromisoformat(entry.data_time) if entry.data_time else None,
        users=_read_users(dataset, entry.users, id_rules),
        records=IdSet.of(load_table(dataset, entry.records)["id"]) if entry.records else NO_IDS,
        aliases=aliases,
        ceiling=entry.ceiling,
        retain_for=entry.retain_for,
        is_shared=entry.is_shared,
    )
    return StoredChanges(changes, entry.exact_ids, entry.limits, has_other_keys)


def _read_users(dataset: Dataset, files: Sequence[StoredFile], id_rules: IdRules) -> IdSet:
    return IdSet.of(match_again(load_table(dataset, files)["id"], id_rules)) if files else NO_IDS


def _match_aliases(stored: pa.Table, id_rules: IdRules) -> tuple[pa.Table, bool]:
    """Return stored aliases under today's rules of matching, and whether those have changed any."""
    before = pa.table(list(map(as_texts, stored.columns)), ["id", "value"])
    rows = pa.table(list(in_order(lambda column: match_again(column, id_rules), before.columns)), ["id", "value"])
    if rows.equals(before):
        return rows, False
    return keep_last(rows.filter(rows["id"].is_valid())), True
