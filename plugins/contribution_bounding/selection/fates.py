"""Which published records an append run still wants, before any capacity counts. Both engines call this."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from contribution_bounding.ownership.released import RecordFacts, Upkeep


class Fates(NamedTuple):
    """Flags for each record of the ledger."""

    expiring: np.ndarray  # it is too old, and from now on counts against nobody
    of_window: np.ndarray  # the extract should have it again
    absent: np.ndarray  # it should, and does not
    removed: np.ndarray  # it is absent in an update, and so leaves
    wanted: np.ndarray  # it stays or comes back, if its owners have room


def decide_fates(upkeep: Upkeep, records: RecordFacts, is_delivered: np.ndarray) -> Fates:
    """Decide on each published record, given whether the run's extract has it."""
    expiring = upkeep.flag_expired(records.times) & (records.active | records.vanished)
    lasting = records.active & ~expiring
    of_window = lasting & upkeep.flag_reread(records)
    absent = of_window & ~is_delivered
    if not upkeep.updates:
        return Fates(expiring, of_window, absent, removed=np.zeros_like(absent), wanted=lasting)
    return Fates(expiring, of_window, absent, removed=absent, wanted=(lasting & ~absent) | (is_delivered & ~expiring))
