"""Owners of stored records whom the ledger lacks. However they are learnt, they enter the log in this one form."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import pyarrow as pa

from contribution_bounding.ownership.id_sets import TEXT

# An id that has expired may come again, so a record is known by its id and the first version that held it.
OWNER_ROWS = pa.schema({"record_id": TEXT, "released_in": pa.int64(), "owner": TEXT})  # owners without aliases


@dataclass(frozen=True)
class LearntOwners:
    """What a step has learnt about the owners of stored records."""

    late: pa.Table = field(default_factory=OWNER_ROWS.empty_table)  # they own the record in every version
    # A snapshot's record may have grown since. So these count for opt-outs and lookups, but raise no b.
    of_snapshot: pa.Table = field(default_factory=OWNER_ROWS.empty_table)
    is_complete: Mapping[int, bool] = field(default_factory=dict)  # for each version that was read again
    with_real_ids: frozenset[int] = frozenset()  # those of them that did not say whether their ids are row positions

    @property
    def owners(self) -> pa.Table:
        """The rows of both kinds."""
        return stack_owner_rows(self.late, self.of_snapshot)

    def __bool__(self) -> bool:
        return bool(len(self.late) or len(self.of_snapshot) or self.is_complete)


NOTHING_LEARNT = LearntOwners()


def stack_owner_rows(*tables: pa.Table) -> pa.Table:
    """Return the rows of all these tables, of which there may be none."""
    return pa.concat_tables([OWNER_ROWS.empty_table(), *(table.cast(OWNER_ROWS) for table in tables)])
