"""What has become of each published record, as the check finds it from a version's rows. Both engines call this."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from contribution_bounding.ownership.released import RecordFacts, Upkeep
from contribution_bounding.publishing.ledger_rows import EXPIRED, HELD, STATES, VANISHED, WITHDRAWN


class Outcomes(NamedTuple):
    """An item for each record of the ledger."""

    state: np.ndarray  # its place in `STATES`
    has_new_state: np.ndarray
    # Of a record that the version before held:
    leaves_withdrawn: np.ndarray
    leaves_vanished: np.ndarray
    leaves_expired: np.ndarray
    closes_versions: np.ndarray  # those that hold it


def find_outcomes(upkeep: Upkeep, records: RecordFacts, is_held: np.ndarray, is_delivered: np.ndarray) -> Outcomes:
    """Find each record's state, given whether the version holds it, and what an update's extract says of it."""
    held, withdrawn, vanished, expired = map(STATES.index, (HELD, WITHDRAWN, VANISHED, EXPIRED))
    before = np.select([records.active, records.vanished], [held, vanished], withdrawn)
    is_expected = records.vanished | (upkeep.flag_reread(records) & upkeep.updates)
    first_that_holds = [is_held, before == withdrawn, upkeep.flag_expired(records.times), is_expected & ~is_delivered]
    state = np.select(first_that_holds, [held, withdrawn, expired, vanished], withdrawn)

    leaves_withdrawn, leaves_vanished, leaves_expired = (
        records.active & (state == each) for each in (withdrawn, vanished, expired)
    )
    closes_versions = leaves_withdrawn | leaves_vanished
    return Outcomes(state, state != before, leaves_withdrawn, leaves_vanished, leaves_expired, closes_versions)
