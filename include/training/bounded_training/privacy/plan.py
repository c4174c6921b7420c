"""The mechanism of one training run."""

from __future__ import annotations

from dataclasses import dataclass, replace

from bounded_training.core.documents import Reservation
from bounded_training.errors import require_number
from bounded_training.privacy.accounting import Mechanism, noise_for
from bounded_training.privacy.requests import Request, require_name
from bounded_training.privacy.statements import Statement, reserve_on
from bounded_training.records.versions import Version


@dataclass(frozen=True)
class Plan:
    """One training run, before anything is spent on it."""

    version: Version
    mechanism: Mechanism
    delta: float
    max_grad_norm: float
    name: str | None = None

    @classmethod
    def of(
        cls,
        version: Version,
        epsilon: float,
        delta: float,
        sample_rate: float,
        steps: int,
        max_grad_norm: float,
        name: str | None = None,
    ) -> Plan:
        """Find the noise that reaches this epsilon on this version."""
        version._require_records()
        require_number("max_grad_norm", max_grad_norm, 1e-9, 10**9)
        require_name(name)
        capacity = max(1, version.max_contribution)
        noise = noise_for(capacity=capacity, epsilon=epsilon, sample_rate=sample_rate, steps=steps, delta=delta)
        return cls(version, Mechanism(capacity, noise, float(sample_rate), int(steps)), delta, max_grad_norm, name)

    def request(self, total_epsilon: float | None) -> Request:
        """Return what this run asks of the budget."""
        version = self.version
        return Request(version.number, self.mechanism, self.delta, total_epsilon, "training", self.name, version.part)

    def reserve(
        self, total_epsilon: float | None, *, once: bool, token: str | None = None, checkpoint: str | None = None
    ) -> tuple[Reservation, Statement]:
        """Charge the budget for this run, and return its statement too."""
        request = replace(self.request(total_epsilon), checkpoint=checkpoint)
        reservation, statement = reserve_on(self.version, request, once=once, token=token)
        return reservation, statement | {"max_grad_norm": self.max_grad_norm}
