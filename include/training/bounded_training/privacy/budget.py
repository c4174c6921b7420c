"""What has been spent on a dataset: one numbered reservation for each run.

A run is written down before it starts and never taken back, since even a failed run may have shown something.
Committing number N + 1 is also the test that no other run was reserved meanwhile.
"""

from __future__ import annotations

import math
import secrets
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import NamedTuple

from bounded_training.core import __version__
from bounded_training.core.access import ceiling_in_force, require_not_expired, trainers_total, true_max_contributions
from bounded_training.core.coverage import describe_uncovered
from bounded_training.core.dataset import Dataset
from bounded_training.core.documents import (
    DEFAULT_DELTA,
    RULES_FORMAT,
    Ceiling,
    LogEntry,
    ReaderManifest,
    Reservation,
    RunKind,
)
from bounded_training.errors import AlreadyTrainedError, BudgetError, TrainingError, require_number
from bounded_training.privacy.accounting import (
    LEAST_DELTA,
    MOST_CAPACITY,
    MOST_DELTA,
    Charge,
    Guarantee,
    Mechanism,
    composed_epsilon,
    delta_taken_by,
    largest_epsilon,
)

LONGEST_NAME = 250  # that of a run id in Airflow


@dataclass(frozen=True)
class Request:
    """What one run asks of the budget."""

    version: int
    charge: Charge
    delta: float  # at which its own epsilon is stated
    total_epsilon: float | None = None
    kind: RunKind = "training"
    name: str | None = None
    part: tuple[float, float] | None = None
    checkpoint: str | None = None

    def __post_init__(self) -> None:
        if self.total_epsilon is not None:
            require_number("total_epsilon", self.total_epsilon, 0, 1000)
        if isinstance(self.charge, Mechanism):
            require_number("delta", self.delta, LEAST_DELTA, MOST_DELTA)
        require_name(self.name)


class Standing(NamedTuple):
    """The epsilon of some runs together, the delta at which it is judged, and the budget if there is one."""

    epsilon: float
    delta: float
    total_epsilon: float | None


@dataclass(frozen=True)
class Account:
    """The runs on a dataset at one moment, and the rules that say what they have spent and may spend."""

    dataset: Dataset
    runs: Sequence[Reservation]
    manifests: Sequence[ReaderManifest]
    entries: Sequence[LogEntry]

    @classmethod
    def read(cls, dataset: Dataset) -> Account:
        """Read it as it is now."""
        runs, manifests = dataset.reservations(), dataset.read_all(ReaderManifest)
        return cls(dataset, runs, manifests, dataset.log_entries(manifests))

    @property
    def ceiling(self) -> Ceiling | None:
        """The dataset's `max_epsilon`."""
        return ceiling_in_force(self.entries)

    def true_charges(self) -> list[Charge]:
        """Return what each run has really spent, at the b that its version is known to have today."""
        true_b, charges = true_max_contributions(self.manifests, self.entries), []
        for run in self.runs:
            capacity = max(run.capacity, true_b.get(run.version, 0))
            if run.kind == "mechanism":  # its caller vouched for whole users, and not for single records
                capacity = run.capacity * math.ceil(capacity / run.capacity)
            if capacity > MOST_CAPACITY:
                raise BudgetError(
                    f"The b of version {run.version} has risen to {true_b[run.version]:,}, which is more "
                    f"than can be accounted for. So what run {run.run} has spent has no known bound, and no run can "
                    "follow it."
                )
            charges.append(charge_of(run).with_capacity(capacity))
        return charges

    def describe_uncovered(self, last_run: int | None = None) -> list[str]:
        """Say whom the epsilon of all runs together, or of those up to this one, does not cover."""
        return describe_uncovered(self.manifests, self.entries, self.runs[:last_run])

    def trainers_total(self, asked: float | None) -> float | None:
        """Return the total that a run asks for, or else that of the run before it."""
        return trainers_total(self.runs) if asked is None else float(asked)

    def find_limit(self, asked_total: float | None = None, delta: float | None = None) -> tuple[float | None, float]:
        """Return the budget for a run that gives this total and this delta, and the delta at which it is judged.

        A trainers' total is judged at the strictest delta so far, and counts only where it is below the ceiling.
        """
        total, ceiling = self.trainers_total(asked_total), self.ceiling
        if trainers_total(self.runs) is not None:
            delta = min(delta or 1, self.runs[-1].composed_delta)
        if ceiling is None:
            return total, delta or DEFAULT_DELTA
        if total is None or total >= ceiling.epsilon:
            return ceiling.epsilon, ceiling.delta
        return total, min(delta or 1, ceiling.delta)

    def require_room(self, request: Request, *later: Charge) -> Standing:
        """Return how the dataset would stand after this run and these later ones. Refuse what passes the budget."""
        if true_max_contributions(self.manifests, self.entries).get(request.version, 0) > request.charge.capacity:
            raise TrainingError(
                f"The b of version {request.version} has risen since it was opened. Open it again. Nothing was spent."
            )
        charges, is_guarantee = [*self.true_charges(), request.charge, *later], isinstance(request.charge, Guarantee)
        # A guarantee's own delta is spent, and says nothing of the budget's.
        total, delta = self.find_limit(request.total_epsilon, None if is_guarantee else request.delta)
        # Whatever delta the (epsilon, delta) mechanisms take is lost to all other runs, so half is kept for those.
        if (needed := 2 * delta_taken_by(charges)) > (MOST_DELTA if total is None else delta):
            is_own_fault = is_guarantee and needed - 2 * request.delta <= delta
            advice = "Give it a lower delta" if is_own_fault else "Only a budget with a higher delta allows another run"
            raise BudgetError(
                f"The (epsilon, delta) mechanisms on {self.dataset.root} may take half of the budget's delta of "
                f"{delta:g}, and {'with this one ' if is_guarantee else ''}they take {needed / 2:g}. "
                f"Nothing was spent. {advice}."
            )
        delta = max(delta, needed)
        epsilon = composed_epsilon(charges, delta)
        if total is not None and epsilon > total:
            is_ceiling = self.ceiling is not None and total == self.ceiling.epsilon
            limit = f"its max_epsilon of {self.ceiling}" if is_ceiling else f"its total of {total:g}"
            advice = "Ask for a lower epsilon."
            if isinstance(request.charge, Mechanism):
                fits = self.find_largest_epsilon(request.charge, request.delta, request.total_epsilon, later)
                advice = f"The largest epsilon that fits is {fits:g}." if fits else "No epsilon fits any more."
            raise BudgetError(
                f"This run{' and its score' if later else ''} would take {self.dataset.root} to epsilon {epsilon:g}, "
                f"past {limit}. Runs so far: {len(self.runs)}. Nothing was spent. {advice}"
            )
        return Standing(epsilon, delta, total)

    def find_largest_epsilon(
        self, like: Mechanism, delta: float, asked_total: float | None, later: Sequence[Charge] = ()
    ) -> float | None:
        """Return the largest epsilon that fits the budget, if there is one, for a run with this b, rate and steps."""
        total, total_delta = self.find_limit(asked_total, delta)
        return (
            None if total is None else largest_epsilon([*self.true_charges(), *later], like, delta, total, total_delta)
        )


def require_name(name: object) -> None:
    """Refuse a name that would not stand on one line of `spent`."""
    if name is not None and not (isinstance(name, str) and name.isprintable() and 0 < len(name) <= LONGEST_NAME):
        raise TrainingError(f"name must be one line of text, of 1 to {LONGEST_NAME} characters.")


def charge_of(run: Reservation) -> Charge:
    """Return what a run has reserved."""
    if run.noise_multiplier is None or run.sample_rate is None or run.steps is None:
        return Guarantee(run.capacity, run.epsilon, run.delta)
    return Mechanism(run.capacity, run.noise_multiplier, run.sample_rate, run.steps)


def own_epsilon(charge: Charge, delta: float) -> float:
    """Return the epsilon of one run by itself."""
    return charge.epsilon if isinstance(charge, Guarantee) else composed_epsilon([charge], delta)


def refuse_repeat(runs: Sequence[Reservation], version: int, twins: Collection[int] = ()) -> None:
    """Refuse a version that was trained on before, or one of whose `twins`, with the same ids and owners, was."""
    for run in runs:
        if run.kind == "training" and run.version == version:
            raise AlreadyTrainedError(f"Version {version} was already trained on, in run {run.run}.")
        if run.kind == "training" and run.version in twins:
            raise AlreadyTrainedError(
                f"Version {version} has the same records as version {run.version}, which was already trained on."
            )


def reserve(
    dataset: Dataset, request: Request, *, once: bool = False, twins: Collection[int] = (), token: str | None = None
) -> Reservation:
    """Charge the budget for a run, or refuse a run that would pass it.

    A reservation that has this `token` is returned as it is: it is that of a run which is being resumed.
    """
    token = token or secrets.token_hex(16)
    while True:
        account = Account.read(dataset)
        if own := next((run for run in account.runs if run.token == token), None):
            asked = (request.version, request.part, request.delta, request.charge)
            if (own.version, own.part, own.delta, charge_of(own)) != asked:
                raise TrainingError(
                    f"The checkpoint is of run {own.run}, which had another version or settings. "
                    "Repeat those, or give another checkpoint."
                )
            return own
        if request.kind != "score":  # which belongs to a model whose run has begun
            require_not_expired(account.manifests, request.version)
        if once:
            refuse_repeat(account.runs, request.version, twins)
        reservation = _write_down(account, request, token)
        if dataset.commit(reservation):
            return reservation


def _write_down(account: Account, request: Request, token: str) -> Reservation:
    standing, charge = account.require_room(request), request.charge
    gaussian = charge if isinstance(charge, Mechanism) else None
    return Reservation(
        # Trainers of format 1 can account for all Gaussian noise. They must refuse what they cannot.
        format_version=1 if gaussian else RULES_FORMAT,
        run=len(account.runs) + 1,
        name=request.name,
        kind=request.kind,
        version=request.version,
        part=request.part,
        reserved_at=datetime.now(UTC).isoformat(),
        written_by=__version__,
        capacity=charge.capacity,
        noise_multiplier=gaussian.noise_multiplier if gaussian else None,
        sample_rate=gaussian.sample_rate if gaussian else None,
        steps=gaussian.steps if gaussian else None,
        epsilon=own_epsilon(charge, request.delta),
        delta=float(request.delta),
        composed_epsilon=standing.epsilon,
        composed_delta=float(standing.delta),
        total_epsilon=None if standing.total_epsilon is None else float(standing.total_epsilon),
        max_epsilon=account.ceiling.epsilon if account.ceiling else None,
        trainers_total=account.trainers_total(request.total_epsilon) if account.ceiling else None,
        token=token,
        checkpoint=request.checkpoint,
    )
