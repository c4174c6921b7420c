"""What has been spent on a dataset: one numbered file in `privacy/` for each training run.

A run is written down before it starts and never taken back, since even a failed run may have shown something.
Creating number N + 1 exclusively is also the test that no other run was reserved meanwhile.
"""

from __future__ import annotations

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


def refuse_repeat(reservations: list[Reservation], version: int) -> None:
    for run in reservations:
        if run["version"] == version:
            raise AlreadyTrainedError(f"Version {version} was already trained on, in run {run['run']}.")


def reserve(
    root: Place, version: int, mechanism: Mechanism, delta: float, total_epsilon: float | None, *, once: bool
) -> Reservation:
    """Without `total_epsilon` the budget of the run before holds, at that run's delta if it is stricter."""
    if total_epsilon is not None:
        require_number("total_epsilon", total_epsilon, 0, 1000)
    while True:
        earlier = read_reservations(root)
        if once:
            refuse_repeat(earlier, version)
        budget, total_delta = total_epsilon, delta
        if budget is None and earlier and earlier[-1]["total_epsilon"] is not None:
            budget, total_delta = earlier[-1]["total_epsilon"], min(delta, earlier[-1]["composed_delta"])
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
        }
        file = root / "privacy" / f"{len(earlier) + 1:08d}.json"
        try:
            file.create_json(reservation)
            return reservation
        except FileExistsError:
            if not file.exists():
                raise
