"""`within_budget`: lower each person to the records that they can still afford in the next run.

This is only a forecast, from public counts. The trainer judges the real run, so a wrong one costs a refusal and never
a budget. Nothing of it is stored as a rule.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from msgspec.structs import replace

from contribution_bounding.core.access import find_limit
from contribution_bounding.core.composition import NOTHING, compose
from contribution_bounding.core.documents import Reservation
from contribution_bounding.core.people import People, cost_of
from contribution_bounding.core.registry import Registry
from contribution_bounding.errors import BoundingError
from contribution_bounding.publishing.plan import Plan
from contribution_bounding.publishing.shared_log import SharedLog

SHARE_PLANNED = 0.99  # of the budget. The rest is for a next run whose rate or steps differ a little
NEEDS_REGISTRY = "within_budget needs registry, which keeps what each person has spent."


@dataclass
class Forecast:
    """Who can afford how much of a run like the last. It counts those whom `lower` has lowered."""

    shared: SharedLog
    people: People
    next_runs: Sequence[Reservation]  # a training run with its scores
    total: float
    delta: float
    lowered: int = 0
    left_out: int = 0

    @classmethod
    def of(cls, plan: Plan) -> Forecast | None:
        """Read what was spent. None means that nobody has spent anything, or that there is no budget."""
        state, capacity = plan.state, plan.options.capacity
        if state.membership is None:
            raise BoundingError(NEEDS_REGISTRY)
        shared = SharedLog.load(Registry.of(state.dataset, state.membership))
        runs = shared.registry.runs()
        own_ceiling = {state.membership.member: plan.rules.ceiling} if plan.rules.ceiling else {}  # perhaps a new one
        total, delta = find_limit(runs, shared.registry.find_lowest(shared.registry.ceilings | own_ceiling))
        if total is None or not runs:
            return None
        own = [run for run in runs if run.member == state.membership.member]
        last = _find_last_job(own or [run for run in runs if run.member == runs[-1].member])
        # The b of this member's last run may be far below the capacity, if nobody has so many records.
        b = min(last[0].capacity, capacity or last[0].capacity) if own else capacity or last[0].capacity
        return cls(shared, People.read(shared.registry, runs), [_at_capacity(run, b) for run in last], total, delta)

    @property
    def capacity(self) -> int:
        """The b whose noise the trainer must add, or those who were lowered would pay more. 0 if there are none."""
        return self.next_runs[0].capacity if self.lowered or self.left_out else 0

    def lower(self, users: pa.Array, room: np.ndarray) -> np.ndarray:
        """Return how many records each of these users may have, given the room that their capacity leaves."""
        rows, places = np.unique(self.people.find_rows(self.shared.make_pseudonyms(users)), return_inverse=True)
        affordable = self._find_affordable(self.people.only(rows))[places]
        # Whoever can afford a whole run is not held to its b: at a higher one, the trainer adds more noise.
        is_lowered = (affordable < self.next_runs[0].capacity) & (affordable < room)
        self.lowered, self.left_out = (int((is_lowered & flags).sum()) for flags in (affordable > 0, affordable == 0))
        return np.where(is_lowered, affordable, room)

    def _find_affordable(self, people: People) -> np.ndarray:
        """Bisect for all at once. What k records cost is composed each time, as no formula in k is a bound."""
        b, limit = self.next_runs[0].capacity, self.total * SHARE_PLANNED
        # One who has spent nothing is never lowered. If a whole run is too much for them, the trainer says so.
        fits, too_many = np.where(people.flag_with(1), 0, b), np.full(len(people.pseudonyms), b + 1)
        tried = too_many - 1
        while len(rows := np.flatnonzero(too_many - fits > 1)):
            epsilons = people.only(rows).charged(self.next_runs, tried[rows]).compose(self.delta, tight_above=limit)
            for bounds, chosen in ((fits, rows[epsilons <= limit]), (too_many, rows[epsilons > limit])):
                bounds[chosen] = tried[chosen]
            tried = (fits + too_many) // 2
        return fits


def _find_last_job(runs: Sequence[Reservation]) -> list[Reservation]:
    """Return one member's last training run with the scores that followed it, or else its last run."""
    last = max((index for index, run in enumerate(runs) if run.kind == "training"), default=len(runs) - 1)
    return [runs[last], *(run for run in runs[last + 1 :] if run.kind == "score" and run.counts == runs[last].counts)]


def _at_capacity(run: Reservation, capacity: int) -> Reservation:
    """Return the run with another b, and with the noise that a trainer would then choose for the same epsilon."""
    other = replace(run, capacity=capacity)
    if capacity == run.capacity or run.noise_multiplier is None:
        return other
    low, high = sorted((run.noise_multiplier, run.noise_multiplier * capacity / run.capacity))
    low, high = low / 2, high * 2
    while high > low * 1.001:
        cost = cost_of(replace(other, noise_multiplier=math.sqrt(low * high), epsilon=math.inf), capacity)
        is_enough = compose(np.ones((1, 1), np.uint8), [NOTHING, cost], run.delta)[0] <= run.epsilon
        low, high = (low, math.sqrt(low * high)) if is_enough else (math.sqrt(low * high), high)
    return replace(other, noise_multiplier=low)
