"""What has been spent on a dataset: one numbered reservation for each training run.

A run is written down before it starts and never taken back, since even a failed run may have shown something.
Committing number N + 1 is also the test that no other run was reserved meanwhile.
"""

from __future__ import annotations

import secrets
from collections.abc import Collection, Sequence
from dataclasses import asdict, replace
from datetime import UTC, datetime

from bounded_training.accounting import MOST_CAPACITY, Mechanism, composed_epsilon
from bounded_training.core.access import read_true_max_contributions
from bounded_training.core.dataset import Dataset
from bounded_training.core.documents import Reservation
from bounded_training.errors import AlreadyTrainedError, BudgetError, TrainingError, require_number


def mechanism_of(run: Reservation) -> Mechanism:
    """Return the mechanism that a run has reserved."""
    return Mechanism(run.capacity, run.noise_multiplier, run.sample_rate, run.steps)


def true_mechanisms(dataset: Dataset, runs: Sequence[Reservation]) -> list[Mechanism]:
    """Return what each run has really spent: its mechanism, at the b that its version is known to have today."""
    true_b = read_true_max_contributions(dataset) if runs else {}
    for run in runs:
        if true_b.get(run.version, 0) > MOST_CAPACITY:
            raise BudgetError(
                f"Later aliases raise the b of version {run.version} to {true_b[run.version]:,}, which is more than "
                f"can be accounted for. So what run {run.run} has spent has no known bound, and no run can follow it."
            )
    return [replace(mechanism_of(run), capacity=max(run.capacity, true_b.get(run.version, 0))) for run in runs]


def refuse_repeat(runs: Sequence[Reservation], version: int, twins: Collection[int] = ()) -> None:
    """Refuse a version that was trained on before, or one of whose `twins`, which have the same bytes, was."""
    for run in runs:
        if run.version == version:
            raise AlreadyTrainedError(f"Version {version} was already trained on, in run {run.run}.")
        if run.version in twins:
            raise AlreadyTrainedError(
                f"Version {version} has the same records as version {run.version}, which was already trained on."
            )


def total_in_force(dataset: Dataset) -> float | None:
    """Return the budget that the last run stated, or None if there is no limit."""
    runs = dataset.reservations()
    return runs[-1].total_epsilon if runs else None


def reserve(
    dataset: Dataset,
    version: int,
    mechanism: Mechanism,
    delta: float,
    total_epsilon: float | None,
    *,
    once: bool,
    twins: Collection[int] = (),
    token: str | None = None,
) -> Reservation:
    """Charge the budget for a run, or refuse a run that would pass it.

    Without `total_epsilon` the budget of the run before holds. Either is judged at the strictest delta so far.
    A reservation that has this `token` is returned as it is: it is that of a run which is being resumed.
    """
    if total_epsilon is not None:
        require_number("total_epsilon", total_epsilon, 0, 1000)
    token = token or secrets.token_hex(16)
    while True:
        earlier = dataset.reservations()
        if own := next((run for run in earlier if run.token == token), None):
            if (own.version, own.delta, mechanism_of(own)) != (version, delta, mechanism):
                raise TrainingError(
                    f"The checkpoint is of run {own.run}, which had another version or settings. "
                    "Repeat those, or give another checkpoint."
                )
            return own
        if once:
            refuse_repeat(earlier, version, twins)
        budget, total_delta = total_epsilon, delta
        if earlier and earlier[-1].total_epsilon is not None:
            budget = earlier[-1].total_epsilon if budget is None else budget
            total_delta = min(delta, earlier[-1].composed_delta)
        composed = composed_epsilon([*true_mechanisms(dataset, earlier), mechanism], total_delta)
        if budget is not None and composed > budget:
            raise BudgetError(
                f"This run would take {dataset.root} to epsilon {composed:g}, past its total of {budget:g}. "
                f"Runs so far: {len(earlier)}. Nothing was spent. Ask for a lower epsilon."
            )
        reservation = Reservation(
            format_version=1,  # later formats did not change it, and trainers of format 1 can read it
            run=len(earlier) + 1,
            version=version,
            reserved_at=datetime.now(UTC).isoformat(),
            **asdict(mechanism),
            epsilon=composed_epsilon([mechanism], delta),
            delta=float(delta),
            composed_epsilon=composed,
            composed_delta=float(total_delta),
            total_epsilon=None if budget is None else float(budget),
            token=token,
        )
        if dataset.commit(reservation):
            return reservation
