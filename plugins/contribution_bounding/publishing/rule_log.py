"""The log of a dataset's rules: reading it, and adding an entry.

A run, `withdraw` and `readmit` each commit numbered entries. An entry has two effects:

- It changes the rules in force, which every later run reads before it selects: see `rules` and `run_rules`.
- It names the versions that the change makes unfit for training, so that trainers refuse them: see `core.access`.

A run's lifts of opt-outs are the one change that is listed in its manifest instead, so they count only if it publishes.
"""

from __future__ import annotations

import logging
import secrets
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import groupby

import pyarrow as pa

from contribution_bounding.core.access import closed_versions, most_if_merged
from contribution_bounding.core.dataset import FENCES, Dataset, create_json, latest
from contribution_bounding.core.documents import PLAIN_FORMAT, RULES_FORMAT, LogEntry, Manifest, Recount
from contribution_bounding.core.stores import require_exclusive_create
from contribution_bounding.options import IdRules
from contribution_bounding.options.parsing import describe_age
from contribution_bounding.ownership.matching import user_keys
from contribution_bounding.ownership.patterns import OwnerReading
from contribution_bounding.publishing.holdings import Holdings, IdSet, count_by_user, find_holdings
from contribution_bounding.publishing.private_files import (
    as_array,
    store_table,
    tabulate_ids,
    tabulate_values,
)
from contribution_bounding.publishing.rules import Changes, Rules, weigh_aliases
from contribution_bounding.publishing.stored_changes import ChangeReader

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class RuleLog:
    """A dataset's manifests and log at one moment, and the rules that are then in force."""

    dataset: Dataset
    manifests: Sequence[Manifest]
    entries: Sequence[LogEntry]
    id_rules: IdRules  # by which the stored ids were turned into the keys in `rules`
    rules: Rules
    changes: Sequence[Changes]  # of each entry
    has_loose_opt_outs: bool  # some of those in force were stored without exact_ids

    @classmethod
    def read(cls, dataset: Dataset, id_rules: IdRules | None = None) -> RuleLog:
        """Read and verify the whole log. By default ids are matched as in the latest version."""
        manifests = dataset.manifests()
        entries = dataset.log_entries(manifests)
        dataset.require_none_lost(manifests, entries)
        reader = ChangeReader(dataset, joins_binary_forms=bool(manifests) and manifests[0].format_version == 1)
        changes = list(map(reader.read_entry, entries))
        rules, is_exact, has_loose_opt_outs = Rules(), True, False
        for are_exact, group in groupby(reader.put_in_order(manifests, entries, changes), lambda step: step.is_exact):
            rules = (rules if are_exact else rules.folded(reader.fold)).after(*(step.changes for step in group))
            is_exact = are_exact
            has_loose_opt_outs = bool(rules.listed_as_out) and (has_loose_opt_outs or not are_exact)
        if id_rules is None:
            newest = latest(manifests)
            was_exact = bool(newest and newest.options.get("exact_ids"))
            id_rules = IdRules(was_exact and not has_loose_opt_outs, reader.joins_binary_forms)
        if is_exact and not id_rules.is_exact:
            rules = rules.folded(reader.fold)
        return cls(dataset, manifests, entries, id_rules, rules, changes, has_loose_opt_outs)

    @property
    def format_version(self) -> int:
        """The format of the next document. Once one has format 3, all later ones have."""
        formats = {item.format_version for item in (*self.manifests, *self.entries)}
        is_raised = RULES_FORMAT in formats or (self.dataset.root / FENCES[RULES_FORMAT]).exists()
        return RULES_FORMAT if is_raised or self.rules.aliases else PLAIN_FORMAT

    @property
    def unlogged_aliases(self) -> dict[str, str]:
        """The aliases in force that only a manifest of format 2 holds. No older version was recounted under them."""
        return {} if any(entry.aliases for entry in self.entries) else self.rules.aliases

    @property
    def has_unrecorded_limits(self) -> bool:
        """Whether a version of format 1 or 2 had personal limits, and no run has stated all limits since."""
        last = next((item for item in reversed(self.manifests) if item.format_version < RULES_FORMAT), None)
        if last is None or not (last.capacities_sha256 and last.has_own_limits):
            return False
        return not any(entry.has_all_limits and entry.versions_seen >= last.version for entry in self.entries)

    def closed_versions(self) -> dict[int, str]:
        """Return the versions that are refused for training, each with the reason."""
        return closed_versions(self.manifests, self.entries)

    def out_by_reading(self) -> dict[OwnerReading, set[str]]:
        """Return the ids that are out, by each way in which owners were read when they were recorded."""
        listed, found = self.rules.listed_as_out, defaultdict[OwnerReading, set[str]](set)
        for entry, changes in zip(self.entries, self.changes, strict=True):
            users = user_keys(as_array(changes.users), self.id_rules, lambda index: "the log").to_pylist()
            if entry.by == "readmit" or listed.isdisjoint(users):
                continue
            before = latest([item for item in self.manifests if item.version <= entry.versions_seen])
            of_its_run = [item for item in self.manifests if item.data_time == entry.data_time]
            for manifest in filter(None, [before, *of_its_run]):
                found[OwnerReading.of(manifest.options)] |= listed.intersection(users)
        return {reading: self.rules.all_ids_of(users) for reading, users in found.items()}

    def search(self, users: set[str], records: set[str]) -> Holdings:
        """Find the versions that an opt-out of these ids would close."""
        return find_holdings(self.dataset, self.manifests, IdSet(users, records, self.id_rules), despite_damage=True)

    def commit(
        self,
        changes: Changes,
        found: Holdings | None = None,
        run_token: str | None = None,
        has_all_limits: bool = False,
    ) -> bool:
        """Add an entry that closes the versions which these changes make unfit. False means: read the log again.

        :param found: where those who go out are, if the caller has searched for them already
        """
        assert changes.by != "lift"
        dataset, after = self.dataset, self.rules.after(changes)
        if found is None:
            found = self.search(after.out - self.rules.out, after.records - self.rules.records)
        last_version = self.manifests[-1].version if self.manifests else 0
        # A snapshot whose manifest is absent could not be searched, and may come back from a backup.
        absent = set(range(1, last_version)) - {manifest.version for manifest in self.manifests}
        may_close = changes.by != "readmit" and bool(changes.users or changes.records or changes.aliases)
        effect = weigh_aliases(self.rules, after, changes, self.changes)
        needs_recount = effect.ids_merged > 1 or any(manifest.exempt for manifest in self.manifests)
        recounts = tuple(self._recount(after, effect.ids, effect.ids_merged)) if effect.ids and needs_recount else ()

        require_exclusive_create(dataset.root)
        is_plain = not (changes.aliases or changes.limits or changes.ceiling or changes.retain_for)
        format_version = self.format_version if is_plain else RULES_FORMAT
        if all(manifest.format_version < format_version for manifest in self.manifests):
            create_json(dataset.root / FENCES[format_version], {"format_version": format_version})
        folder_name = f"opt-outs-{secrets.token_hex(8)}"
        folder = f"_ledger/{folder_name}"
        entry = LogEntry(
            format_version=format_version,
            number=len(self.entries) + 1,
            by=changes.by,
            recorded_at=datetime.now(UTC).isoformat(),
            data_time=changes.data_time.astimezone(UTC).isoformat() if changes.data_time else None,
            run_token=run_token,
            exact_ids=self.id_rules.is_exact,
            users=store_table(dataset, f"{folder}/users.parquet", tabulate_ids(changes.users)),
            records=store_table(dataset, f"{folder}/records.parquet", tabulate_ids(changes.records)),
            aliases=store_table(
                dataset, f"{folder}/aliases.parquet", tabulate_values(changes.aliases, pa.large_string())
            ),
            limits=store_table(dataset, f"{folder}/limits.parquet", tabulate_values(changes.limits, pa.int64())),
            ceiling=changes.ceiling,
            retain_for=changes.retain_for,
            versions_seen=last_version,
            versions_holding=tuple(sorted({*found.versions_holding, *(absent if may_close else ())})),
            recounts=recounts,
            replaces_recounts=effect.is_correction,
            ids_merged=effect.ids_merged,
            has_all_limits=has_all_limits,
            warnings=(*effect.warnings, *_warn_of_looser_rules(self.rules, changes)),
        )
        if not dataset.commit(entry):
            (dataset.root / folder).remove()
            return False
        for warning in entry.warnings:
            log.warning("%s", warning)
        if entry.folder_name:
            dataset.mark_committed(entry.folder_name, entry)
        return True

    def _recount(self, rules: Rules, merged: set[str], ids_merged: int) -> Iterator[Recount]:
        """Yield the b of each version in which a user has more records under these ids than its manifest states."""
        ids = IdSet(merged, set(), self.id_rules)
        for manifest, counts in count_by_user(self.dataset, self.manifests, ids, rules, despite_damage=True):
            most = most_if_merged(manifest, ids_merged) if counts is None else counts.most
            if most > manifest.max_contribution:
                yield Recount(manifest.version, most)


def _warn_of_looser_rules(before: Rules, changes: Changes) -> Iterator[str]:
    if ended := sum(limit is None for limit in changes.limits.values()):
        yield f"Personal limits that were ended: {ended:,}."
    if changes.ceiling and before.ceiling and changes.ceiling.allows_more_than(before.ceiling):
        yield changes.ceiling.describe_rise_from(before.ceiling)
    if changes.retain_for and before.retain_for and changes.retain_for > before.retain_for:
        yield f"retain_for was raised from {describe_age(before.retain_for)} to {describe_age(changes.retain_for)}."
