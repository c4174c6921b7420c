"""The log of a dataset's rules about people: reading it, and adding an entry.

A run, `withdraw` and `readmit` each commit numbered entries. An entry has two effects:

- It changes the rules in force, which every later run reads before it selects: see `rules` and `run_rules`.
- It names the versions that the change makes unfit for training, so that trainers refuse them: see `core.access`.

A run's lifts of opt-outs are the one change that is listed in its manifest instead, so they count only if it publishes.
"""

from __future__ import annotations

import secrets
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import pyarrow as pa

from contribution_bounding.core.access import are_lifts_valid, closed_versions, most_if_merged
from contribution_bounding.core.dataset import FENCES, Dataset, create_json, latest
from contribution_bounding.core.documents import PLAIN_FORMAT, RULES_FORMAT, LogEntry, Manifest, Recount, StoredFile
from contribution_bounding.core.stores import require_exclusive_create
from contribution_bounding.options import IdRules
from contribution_bounding.ownership.matching import user_keys
from contribution_bounding.ownership.patterns import OwnerReading
from contribution_bounding.publishing.holdings import Holdings, IdSet, count_by_user, find_holdings
from contribution_bounding.publishing.private_files import load_table, store_table, tabulate_ids, tabulate_values
from contribution_bounding.publishing.rules import Changes, Rules

NO_ROWS = tabulate_values({}, pa.large_string())


@dataclass(frozen=True)
class RuleLog:
    """A dataset's manifests and log at one moment, and the rules that are then in force."""

    dataset: Dataset
    manifests: Sequence[Manifest]
    entries: Sequence[LogEntry]
    id_rules: IdRules  # by which the stored ids were turned into the keys in `rules`
    rules: Rules
    changes: Sequence[Changes]  # of each entry

    @classmethod
    def read(cls, dataset: Dataset, id_rules: IdRules | None = None) -> RuleLog:
        """Read and verify the whole log. By default ids are matched as in the latest version."""
        manifests = dataset.manifests()
        entries = dataset.log_entries(manifests)
        dataset.require_none_lost(manifests, entries)
        if id_rules is None:
            newest = latest(manifests)
            is_exact = bool(newest and newest.options.get("exact_ids"))
            id_rules = IdRules(is_exact, joins_binary_forms=bool(manifests) and manifests[0].format_version == 1)
        reader = _ChangeReader(dataset, id_rules)
        changes = list(map(reader.read_entry, entries))
        history = defaultdict[int, list[Changes]](list, {number: [item] for number, item in enumerate(changes, 1)})
        if of_format_2 := latest([item for item in manifests if item.format_version < RULES_FORMAT]):
            history[0].append(reader.read_aliases_of(of_format_2))
        for manifest in manifests:
            if manifest.lifted and are_lifts_valid(manifest, entries):
                history[manifest.opt_outs_read].append(reader.read_lifts_of(manifest))
        rules = Rules().after(*(item for number in sorted(history) for item in history[number]))
        return cls(dataset, manifests, entries, id_rules, rules, changes)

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

    def closed_versions(self) -> dict[int, str]:
        """Return the versions that are refused for training, each with the reason."""
        return closed_versions(self.manifests, self.entries)

    def out_by_reading(self) -> dict[OwnerReading, set[str]]:
        """Return the ids that are out, by each way in which owners were read when they were recorded."""
        listed, found = self.rules.listed_as_out, defaultdict[OwnerReading, set[str]](set)
        for entry, changes in zip(self.entries, self.changes, strict=True):
            if entry.by == "readmit" or not (users := changes.users & listed):
                continue
            before = latest([item for item in self.manifests if item.version <= entry.versions_seen])
            of_its_run = [item for item in self.manifests if item.data_time == entry.data_time]
            for manifest in filter(None, [before, *of_its_run]):
                found[OwnerReading.of(manifest.options)] |= users
        return {reading: self.rules.all_ids_of(users) for reading, users in found.items()}

    def read_aliases_of(self, manifest: Manifest) -> Mapping[str, str | None]:
        """Return the aliases under which a version was counted."""
        return _ChangeReader(self.dataset, self.id_rules).read_aliases_of(manifest).aliases

    def search(self, users: set[str], records: set[str]) -> Holdings:
        """Find the versions that an opt-out of these ids would close."""
        return find_holdings(self.dataset, self.manifests, IdSet(users, records, self.id_rules), despite_damage=True)

    def commit(self, changes: Changes, found: Holdings | None = None, run_token: str | None = None) -> bool:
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
        merged = after.all_ids_of(alias for alias, user in changes.aliases.items() if user is not None)
        ids_merged = max(Counter(map(after.user_of, merged)).values(), default=1)
        recounts = tuple(self._recount(after, merged, ids_merged)) if ids_merged > 1 else ()

        require_exclusive_create(dataset.root)
        format_version = RULES_FORMAT if changes.aliases or changes.limits else self.format_version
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
            versions_seen=last_version,
            versions_holding=tuple(sorted({*found.versions_holding, *(absent if may_close else ())})),
            recounts=recounts,
            ids_merged=ids_merged,
        )
        if not dataset.commit(entry):
            (dataset.root / folder).remove()
            return False
        if entry.files:
            dataset.mark_committed(folder_name, entry)
        return True

    def _recount(self, rules: Rules, merged: set[str], ids_merged: int) -> Iterator[Recount]:
        """Yield the b of each version in which a user has more records under these ids than its manifest states."""
        ids = IdSet(merged, set(), self.id_rules)
        for manifest, counts in count_by_user(self.dataset, self.manifests, ids, rules, despite_damage=True):
            most = most_if_merged(manifest, ids_merged) if counts is None else counts.most
            if most > manifest.max_contribution:
                yield Recount(manifest.version, most)


@dataclass(frozen=True)
class _ChangeReader:
    """Loads the ids that entries and manifests list, as keys under today's rules of matching."""

    dataset: Dataset
    id_rules: IdRules

    def read_entry(self, entry: LogEntry) -> Changes:
        """Return what an entry changes."""
        users, records, aliases, limits = map(self._load, (entry.users, entry.records, entry.aliases, entry.limits))
        return Changes(
            entry.by,
            datetime.fromisoformat(entry.data_time) if entry.data_time else None,
            set(self._keys(users["id"])) - {None},
            set(records["id"].to_pylist()),
            dict(zip(self._keys(aliases["id"]), self._keys(aliases["value"]), strict=True)),
            dict(zip(self._keys(limits["id"]), limits["value"].to_pylist(), strict=True)),
        )

    def read_aliases_of(self, manifest: Manifest) -> Changes:
        """Return a version's aliases. Format 2 stored them nowhere else."""
        aliases, users = self._load(manifest.aliases).drop_null().columns
        return Changes("run", aliases=dict(zip(self._keys(aliases), self._keys(users), strict=True)))

    def read_lifts_of(self, manifest: Manifest) -> Changes:
        """Return the opt-outs that a version lifts."""
        return Changes("lift", users=set(self._keys(self._load(manifest.lifted)["id"])))

    def _load(self, files: Sequence[StoredFile]) -> pa.Table:
        return load_table(self.dataset, files) if files else NO_ROWS

    def _keys(self, ids: pa.ChunkedArray) -> list[Any]:
        return user_keys(ids.combine_chunks(), self.id_rules, lambda index: "the log").to_pylist() if len(ids) else []
