"""What a run asks of the budget, and how that is written down."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import UTC, datetime

from bounded_training.core import __version__
from bounded_training.core.documents import RULES_FORMAT, Reservation, RunKind
from bounded_training.errors import TrainingError, require_number
from bounded_training.privacy.accounting import LEAST_DELTA, MOST_DELTA, Charge, Guarantee, Mechanism, composed_epsilon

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

    def write_down(self, number: int, epsilon: float) -> Reservation:
        """Return the record of this run, as if it were the only one."""
        gaussian = self.charge if isinstance(self.charge, Mechanism) else None
        return Reservation(
            # Trainers of format 1 can account for all Gaussian noise. They must refuse what they cannot.
            format_version=1 if gaussian else RULES_FORMAT,
            run=number,
            name=self.name,
            kind=self.kind,
            version=self.version,
            part=self.part,
            reserved_at=datetime.now(UTC).isoformat(),
            written_by=__version__,
            capacity=self.charge.capacity,
            noise_multiplier=gaussian.noise_multiplier if gaussian else None,
            sample_rate=gaussian.sample_rate if gaussian else None,
            steps=gaussian.steps if gaussian else None,
            epsilon=epsilon,
            delta=float(self.delta),
            composed_epsilon=epsilon,
            composed_delta=float(self.delta),
            total_epsilon=None,
            checkpoint=self.checkpoint,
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
