"""What has been spent on a dataset: one numbered file in `privacy/` for each training run.

A run is written down before it starts and never taken back, since even a failed run may have shown something.
Creating number N + 1 exclusively is also the test that no other run was reserved meanwhile.
"""

from __future__ import annotations

import secrets
from collections.abc import Collection
from dataclasses import asdict, fields
from datetime import UTC, datetime
from typing import Any

from bounded_training.accounting import Mechanism, composed_epsilon
from bounded_training.errors import AlreadyTrainedError, BudgetError, TrainingError, require_number
from bounded_training.storage import Place

FORMAT_VERSION = 1
Reservation = dict[str, Any]


def read_reservations(root: Place) -> list[Reservation]:
    documents = (root / "privacy").numbered_documents()
    if list(documents) != list(range(1, len(documents) + 1)):
        raise TrainingError(f"A run is missing from {root / 'privacy'}, so what was spent is unknown.")
    return list(documents.values())


def mechanisms_of(reservations: list[Reservation]) -> list[Mechanism]:
    return [Mechanism(**{item.name: run.get(item.name, 0) for item in fields(Mechanism)}) for run in reservations]


def refuse_repeat(reservations: list[Reservation], version: int, twins: Collection[int] = ()) -> None:
    """`twins` are the versions with the same bytes."""
    for run in reservations:
        if run["version"] == version:
            raise AlreadyTrainedError(f"Version {version} was already trained on, in run {run['run']}.")
        if run["version"] in twins:
            raise AlreadyTrainedError(
                f"Version {version} has the same records as version {run['version']}, which was already trained on."
            )


def total_in_force(root: Place) -> float | None:
    return next((run["total_epsilon"] for run in read_reservations(root)[-1:]), None)


def reserve(
    root: Place,
    version: int,
    mechanism: Mechanism,
    delta: float,
    total_epsilon: float | None,
    *,
    once: bool,
    twins: Collection[int] = (),
    token: str | None = None,
) -> Reservation:
    """Without `total_epsilon` the budget of the run before holds. Either is judged at the strictest delta so far.

    A reservation with this `token` is our own: from a run that is resumed, or from a write that was sent twice.
    """
    if total_epsilon is not None:
        require_number("total_epsilon", total_epsilon, 0, 1000)
    token = token or secrets.token_hex(16)
    while True:
        earlier = read_reservations(root)
        if own := next((run for run in earlier if run.get("token") == token), None):
            if (own["version"], own["delta"], *mechanisms_of([own])) != (version, delta, mechanism):
                raise TrainingError(f"The checkpoint is of run {own['run']}, which had another version or settings.")
            return own
        if once:
            refuse_repeat(earlier, version, twins)
        budget, total_delta = total_epsilon, delta
        if earlier and earlier[-1]["total_epsilon"] is not None:
            budget = earlier[-1]["total_epsilon"] if budget is None else budget
            total_delta = min(delta, earlier[-1]["composed_delta"])
        composed = composed_epsilon([*mechanisms_of(earlier), mechanism], total_delta)
        if budget is not None and composed > budget:
            raise BudgetError(
                f"This run would take {root} to epsilon {composed:g}, past its total of {budget:g}. "
                f"Runs so far: {len(earlier)}. Nothing was spent."
            )
        reservation = {
            "format_version": FORMAT_VERSION,
            "run": len(earlier) + 1,
            "version": version,
            "reserved_at": datetime.now(UTC).isoformat(),
            **asdict(mechanism),
            "epsilon": composed_epsilon([mechanism], delta),
            "delta": delta,
            "composed_epsilon": composed,
            "composed_delta": total_delta,
            "total_epsilon": budget,
            "token": token,
        }
        file = root / "privacy" / f"{len(earlier) + 1:08d}.json"
        try:
            file.create_json(reservation)
            return reservation
        except FileExistsError:
            if not file.scheme and not file.exists():
                raise
