"""What a version changes in the ledger, as the check finds it from the version's own rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from msgspec.structs import replace

from contribution_bounding.checks.pairs import Pairs
from contribution_bounding.checks.record_states import find_outcomes
from contribution_bounding.ownership.corrections import Corrections
from contribution_bounding.ownership.id_sets import take_or
from contribution_bounding.ownership.released import Ledger
from contribution_bounding.publishing.ledger import AppendHistory
from contribution_bounding.publishing.ledger_rows import (
    FULL_ROW,
    HELD,
    PLAIN_ROW,
    tabulate_ledger,
)
from contribution_bounding.results.steps import Figures
from contribution_bounding.runtime.threads import slices

LEDGER_BATCH_ROWS = 1 << 16


@dataclass(frozen=True)
class EarlierRecords:
    """What has become of the records that were released before a version."""

    figures: Figures  # of the whole version, with those that have left it
    rows: pa.Table  # for the ledger
    may_be_held: np.ndarray  # for each row of the version: it is new, or was not withdrawn


def list_new_rows(
    ids: pa.ChunkedArray,
    pairs: Pairs,
    missing: np.ndarray,
    is_new: np.ndarray,
    groups: pa.Array | None,
    times: np.ndarray | None,
) -> Iterator[pa.RecordBatch]:
    """Yield the new records' ledger rows a few at a time, as text ids take several times the memory of numbers."""
    for start, stop in slices(len(ids), LEDGER_BATCH_ROWS):
        if is_new[start:stop].any():
            no = np.zeros(stop - start, np.bool_)
            columns = [
                ids[start:stop].cast(pa.large_string()).combine_chunks(),
                pairs.as_lists(start, stop),
                missing[start:stop],
                no,
                pa.nulls(len(no), pa.large_string()) if groups is None else groups[start:stop],
            ]
            if times is not None:
                columns += [
                    pa.repeat(pa.scalar(HELD, pa.large_string()), len(no)),
                    times[start:stop],
                    pa.nulls(len(no), pa.int64()),
                    no,
                ]
            yield pa.record_batch(columns, schema=PLAIN_ROW if times is None else FULL_ROW).filter(is_new[start:stop])


def follow_earlier_records(
    figures: Figures,
    history: AppendHistory,
    ledger: Ledger,
    corrections: Corrections | None,
    in_ledger: np.ndarray,
) -> EarlierRecords:
    """Work out what has become of each earlier record. `in_ledger` gives each row's place in the ledger, or -1."""
    upkeep, none = history.upkeep, np.zeros(len(ledger.ids), np.bool_)
    is_held = np.bincount(in_ledger[in_ledger >= 0], minlength=len(none)) > 0
    is_delivered, has_gained = (corrections.is_delivered, corrections.has_gained) if corrections else (none, none)
    outcomes = find_outcomes(upkeep, ledger.facts, is_held, is_delivered)

    def first_version_with(records: np.ndarray) -> int | None:
        return int(ledger.released_in[records].min()) if records.any() else None

    figures = replace(
        figures,
        records_missing_owner=figures.records_missing_owner + int(ledger.owner_missing[is_held].sum()),
        records_withdrawn=int(outcomes.leaves_withdrawn.sum()),
        records_vanished=int(outcomes.leaves_vanished.sum()),
        records_expired=int(outcomes.leaves_expired.sum()),
        records_gaining_owners=int(has_gained.sum()),
        withdrawn_since_version=first_version_with(outcomes.closes_versions),
        expired_since_version=first_version_with(outcomes.leaves_expired),
        has_whole_ledger=history.is_snapshot_due(len(none)),
    )
    is_written = outcomes.has_new_state | (corrections.is_changed if corrections else none) | figures.has_whole_ledger
    schema = FULL_ROW if upkeep.needs_times else PLAIN_ROW
    rows = tabulate_ledger(ledger, is_written, outcomes.state, has_gained).select(schema.names)
    return EarlierRecords(figures, rows, take_or(ledger.active | is_delivered, in_ledger, default=True))
