"""Hold a run's records against the ways in which owners were read when the opt-outs were recorded."""

from __future__ import annotations

from bisect import bisect_right
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import accumulate
from typing import Any

import pyarrow as pa

from contribution_bounding.core.dataset import recency
from contribution_bounding.core.documents import Manifest
from contribution_bounding.errors import BoundingError
from contribution_bounding.options import Options
from contribution_bounding.options.owner_reading import OwnerReading
from contribution_bounding.ownership.id_sets import IdSet
from contribution_bounding.ownership.matching import match_again
from contribution_bounding.pipeline.backend import Workspace
from contribution_bounding.publishing.plan import Plan
from contribution_bounding.publishing.state import DatasetState

UNREADABLE_AS_BEFORE = (
    "Some opt-outs were recorded under an earlier owner_pattern or owner_separator, with which these records cannot be "
    "read. If those users have other ids now, withdraw them under these."
)


def hold_earlier_readings(plan: Plan, work: Workspace[Any], inputs: Any, options: Options) -> list[str]:
    """Refuse records that an earlier reading gives to a user who is out. Return a warning if one cannot be tried."""
    now, warnings = options.reading, []

    def count_owned(reading: OwnerReading, columns: tuple[str, ...], users: IdSet) -> int:
        as_before = options.with_reading(reading._replace(columns=columns, is_exact=now.is_exact))
        return work.count_owned(inputs, replace(as_before, aliases=None), users.array)

    for earlier, recorded in _find_opt_outs_by_reading(plan.state).items():
        if not (users := recorded & plan.rules.out):
            continue
        count = 0
        if not earlier.splits_cells_like(now):
            try:
                count = count_owned(earlier, now.columns, users)
            except BoundingError:
                warnings = [UNREADABLE_AS_BEFORE]
        if count:
            raise BoundingError(
                f"With an earlier owner_pattern or owner_separator, {count:,} of these records belong to users who "
                "have opted out, and this run reads them under other ids. Restore that setting. Or withdraw those "
                "users under their new ids, or give the new ids as aliases of the old ones."
            )
        for column in sorted(set(earlier.columns) - set(now.columns)):
            with suppress(BoundingError):  # the source need not have that column any more
                count = count_owned(earlier, (column,), users)
            if count:
                raise BoundingError(
                    f"The column '{column}' names users who have opted out in {count:,} of these records, and this "
                    "run no longer reads it. Add it to owner_columns again, or remove it from the source."
                )
    return warnings


def _find_opt_outs_by_reading(state: DatasetState) -> dict[OwnerReading, IdSet]:
    """Return the ids that are out, by each way in which owners were read when they were recorded."""
    versions = [manifest.version for manifest in state.manifests]
    latest_up_to = list(accumulate(state.manifests, partial(max, key=recency)))
    by_data_time = defaultdict[str | None, list[Manifest]](list)
    for manifest in state.manifests:
        by_data_time[manifest.data_time].append(manifest)

    recorded = defaultdict[OwnerReading, list[pa.Array]](list)
    for entry, changes in zip(state.entries, state.changes, strict=True):
        if entry.by != "readmit" and changes.users:
            seen = bisect_right(versions, entry.versions_seen)
            latest_then = [latest_up_to[seen - 1]] if seen else []
            for manifest in [*latest_then, *by_data_time[entry.data_time]]:
                recorded[OwnerReading.of(manifest.options)].append(changes.users.array)

    found, rules = {}, state.rules
    for reading, arrays in recorded.items():
        users = IdSet.of(match_again(pa.chunked_array(arrays), state.id_rules))
        found[reading] = rules.aliases.all_ids_of(users & rules.listed_as_out)
    return found
