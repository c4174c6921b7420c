"""Hold a run's records against the ways in which owners were read when the opt-outs were recorded."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

from contribution_bounding.errors import BoundingError
from contribution_bounding.options import Options
from contribution_bounding.ownership.patterns import OwnerReading
from contribution_bounding.pipeline.backend import Workspace
from contribution_bounding.publishing.private_files import as_array
from contribution_bounding.publishing.run_rules import Plan

UNREADABLE_AS_BEFORE = (
    "Some opt-outs were recorded under an earlier owner_pattern or owner_separator, with which these records cannot be "
    "read. If those users have other ids now, withdraw them under these."
)


def hold_earlier_readings(plan: Plan, work: Workspace[Any], inputs: Any, options: Options) -> list[str]:
    """Refuse records that an earlier reading gives to a user who is out. Return a warning if one cannot be tried."""
    now, out, warnings = OwnerReading.of(options.record()), plan.rules.out, []

    def count_owned(reading: OwnerReading, users: set[str]) -> int:
        return work.count_owned(inputs, replace(reading.applied_to(options), aliases=None), as_array(users))

    for earlier, recorded in plan.log.out_by_reading().items():
        if not (users := recorded & out):
            continue
        count = 0
        if (in_same_columns := earlier._replace(columns=now.columns)) != now:
            try:
                count = count_owned(in_same_columns, users)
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
                count = count_owned(earlier._replace(columns=(column,)), users)
            if count:
                raise BoundingError(
                    f"The column '{column}' names users who have opted out in {count:,} of these records, and this "
                    "run no longer reads it. Add it to owner_columns again, or remove it from the source."
                )
    return warnings
