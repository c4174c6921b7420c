"""Load the changes of rules that a dataset's entries and manifests list."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any, NamedTuple

import pyarrow as pa

from contribution_bounding.core.access import versions_with_void_lifts
from contribution_bounding.core.dataset import Dataset, latest
from contribution_bounding.core.documents import RULES_FORMAT, LogEntry, Manifest, StoredFile
from contribution_bounding.options import IdRules
from contribution_bounding.ownership.matching import user_keys
from contribution_bounding.publishing.private_files import load_table, tabulate_values
from contribution_bounding.publishing.rules import Changes

NO_ROWS = tabulate_values({}, pa.large_string())


class Step(NamedTuple):
    """Some changes, and whether their ids were matched with `exact_ids`."""

    changes: Changes
    is_exact: bool


@dataclass(frozen=True)
class ChangeReader:
    """Reads stored ids as keys under today's rules of matching, exact or not as they were stored."""

    dataset: Dataset
    joins_binary_forms: bool

    def read_entry(self, entry: LogEntry) -> Changes:
        """Return what an entry changes."""
        users, records, aliases, limits = map(self._load, (entry.users, entry.records, entry.aliases, entry.limits))
        is_exact = entry.exact_ids
        return Changes(
            entry.by,
            datetime.fromisoformat(entry.data_time) if entry.data_time else None,
            set(self._keys(users["id"], is_exact)) - {None},
            set(records["id"].to_pylist()),
            dict(zip(self._keys(aliases["id"], is_exact), self._keys(aliases["value"], is_exact), strict=True)),
            dict(zip(self._keys(limits["id"], is_exact), limits["value"].to_pylist(), strict=True)),
            entry.ceiling,
            entry.retain_for,
        )

    def put_in_order(
        self, manifests: Sequence[Manifest], entries: Sequence[LogEntry], changes: Sequence[Changes]
    ) -> list[Step]:
        """Return the entries' changes and those that manifests list, in the order in which they were committed."""
        after_entry = defaultdict[int, list[Step]](list)
        if of_format_2 := latest([item for item in manifests if item.format_version < RULES_FORMAT]):
            is_exact = bool(of_format_2.options.get("exact_ids"))  # that format stored its aliases nowhere else
            sides = (self._keys(side, is_exact) for side in self._load(of_format_2.aliases).drop_null().columns)
            after_entry[0].append(Step(Changes("run", aliases=dict(zip(*sides, strict=True))), is_exact))
        for entry, own in zip(entries, changes, strict=True):
            after_entry[entry.number].append(Step(own, entry.exact_ids))
        void = versions_with_void_lifts(manifests, entries)
        for manifest in manifests:
            if manifest.lifted and manifest.version not in void:
                is_exact = bool(manifest.options.get("exact_ids"))
                lifted = set(self._keys(self._load(manifest.lifted)["id"], is_exact))
                after_entry[manifest.opt_outs_read].append(Step(Changes("lift", users=lifted), is_exact))
        return [step for number in sorted(after_entry) for step in after_entry[number] if step.changes]

    def fold(self, keys: Iterable[str]) -> list[str]:
        """Return keys as they are without `exact_ids`."""
        return self._keys(pa.chunked_array([list(keys)], pa.large_string()), is_exact=False)

    def _load(self, files: Sequence[StoredFile]) -> pa.Table:
        return load_table(self.dataset, files) if files else NO_ROWS

    def _keys(self, ids: pa.ChunkedArray, is_exact: bool) -> list[Any]:
        id_rules = IdRules(is_exact, self.joins_binary_forms)
        return user_keys(ids.combine_chunks(), id_rules, lambda index: "the log").to_pylist() if len(ids) else []
