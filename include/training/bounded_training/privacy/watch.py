"""Stop a run whose version is closed while it trains, as by an opt-out."""

from __future__ import annotations

import math
import time
from contextlib import suppress

from bounded_training.core.access import require_not_closed
from bounded_training.core.documents import Reservation
from bounded_training.core.errors import LagError
from bounded_training.errors import TrainingError
from bounded_training.privacy.plan import Plan
from bounded_training.privacy.statements import describe_spent
from bounded_training.records.versions import Version

STRETCHES, MOST_SECONDS_UNWATCHED, MOST_SECONDS_PAUSED = 25, 10, 60


class VersionWatch:
    """Stops a run whose version is closed. It asks the dataset before each stretch of steps, and every few seconds."""

    def __init__(self, plan: Plan, reservation: Reservation) -> None:
        self._version, self._reservation = plan.version, reservation
        self._stretch, self._asked_at = math.ceil(plan.mechanism.steps / STRETCHES), time.monotonic()

    def before_step(self, step: int) -> None:
        """Refuse this step, counted from 0, if the version is found to be closed."""
        if step % self._stretch and time.monotonic() < self._asked_at + MOST_SECONDS_UNWATCHED:
            return
        stop_if_closed(self._version, self._reservation)
        self._asked_at = time.monotonic()


def stop_if_closed(version: Version, reservation: Reservation) -> None:
    """Stop a run that is paid for, if its version has been closed since."""
    if version._allow_withdrawn:
        return
    try:
        _wait_until_current(version)
    except TrainingError as error:
        raise TrainingError(f"{error} {describe_spent(reservation)}") from None


def _wait_until_current(version: Version) -> None:
    """Take no step while a member applies its registry's newest rule, which may well leave this version open."""
    for _ in range(MOST_SECONDS_PAUSED):
        with suppress(LagError):
            return require_not_closed(version._dataset, version.number)
        time.sleep(1)
    return require_not_closed(version._dataset, version.number)
