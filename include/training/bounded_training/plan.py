"""The mechanism of one training run, its place in the budget, and its privacy statement."""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from bounded_training import budget
from bounded_training.accounting import Mechanism, noise_for
from bounded_training.core.documents import Reservation, to_json
from bounded_training.errors import RESERVED, NoVersionError, TrainingError, require_number
from bounded_training.versions import Version

log = logging.getLogger(__name__)

STRETCHES, MOST_SECONDS_UNWATCHED = 25, 10
INFERRED_TYPES = (
    "The types of the columns were inferred from the records, so one record can change how the others are read. Unless "
    "training reads a value in the same way whatever its type, as the shipped trainers do, publish with schema."
)
ADJACENCY = (
    "Fixed-graph, zero-out: neighbouring datasets have the same records and owners, and in one of them the "
    "contents of one user's records are blanked, so that they add nothing to training."
)
NOT_PROTECTED = (
    "The ownership graph: who exists, who shares records, and how many were kept. This is not add/remove-user DP.",
    "The bounded dataset itself, its checksums, and the outcome of any check on its contents.",
    "Anything else computed from the records, such as a training loss, a vocabulary or settings tuned on them.",
    "Anybody, if a record id, weight or rank was computed from contents.",
)


def describe_exemptions(counts: Mapping[str, Any]) -> str:
    """Say how many owners a statement counts as exempt, and how many records as having no protected owner."""
    return (
        f"Exempt owners, who have no cap and no guarantee: {counts['exempt_owners']:,}. "
        f"Records with no protected owner: {counts['records_without_protected_owner']:,}."
    )


@dataclass(frozen=True)
class Plan:
    """One training run, before anything is spent on it."""

    version: Version
    mechanism: Mechanism
    delta: float
    max_grad_norm: float

    @classmethod
    def of(
        cls, version: Version, epsilon: float, delta: float, sample_rate: float, steps: int, max_grad_norm: float
    ) -> Plan:
        """Find the noise that reaches this epsilon on this version."""
        if not version.records:
            raise NoVersionError(f"Version {version.number} of {version._dataset.root} has no records.")
        require_number("max_grad_norm", max_grad_norm, 1e-9, 10**9)
        capacity = max(1, version.max_contribution)
        noise = noise_for(capacity=capacity, epsilon=epsilon, sample_rate=sample_rate, steps=steps, delta=delta)
        return cls(version, Mechanism(capacity, noise, float(sample_rate), int(steps)), delta, max_grad_norm)

    def reserve(self, total_epsilon: float | None, *, once: bool, token: str | None = None) -> Reservation:
        """Charge the budget for this run, unless an opt-out has closed its version since that was opened."""
        version = self.version
        version._require_not_closed()
        twins = version.twins() if once else set()
        reservation = budget.reserve(
            version._dataset,
            version.number,
            self.mechanism,
            self.delta,
            total_epsilon,
            once=once,
            twins=twins,
            token=token,
        )
        RESERVED.append(describe_spent(reservation))
        return reservation

    def statement(self, reservation: Reservation) -> dict[str, Any]:
        """Return the privacy statement: what the run guarantees, and what it does not."""
        version, manifest = self.version, self.version.manifest
        not_protected, warnings = list(NOT_PROTECTED), list(manifest.get("warnings", []))
        if missing := manifest["records_missing_owner"]:
            not_protected.append(f"The unknown owners of {missing:,} records, who have no cap.")
        if manifest.get("types_inferred"):
            not_protected.append(INFERRED_TYPES)
        exemptions = {name: manifest.get(name, 0) for name in ("exempt_owners", "records_without_protected_owner")}
        if exemptions["exempt_owners"]:
            not_protected.append(describe_exemptions(exemptions))
        users = manifest.get("users") or max(
            manifest.get("summary", {}).get("users", 0), version.records // self.mechanism.capacity
        )
        if self.delta * users >= 1:
            warnings.append(
                f"delta is {self.delta:g}, not well below 1 / {users:,} users: that allows some to be exposed."
            )
            log.warning("%s", warnings[-1])
        return {
            **{key: value for key, value in to_json(reservation).items() if key != "token"},
            "dataset": version.dataset,
            "records": version.records,
            "records_missing_owner": missing,
            **exemptions,
            "max_grad_norm": self.max_grad_norm,
            "unit": "user",
            "owner_columns": manifest.get("options", {}).get("owner_columns"),
            "link_table": manifest.get("link_table", False),
            "types_inferred": manifest.get("types_inferred", False),
            "warnings": warnings,
            "adjacency": ADJACENCY,
            "accounting": "DP-SGD with Poisson sampling, as a mixture of Gaussians in dp-accounting's PLD accountant",
            "not_protected": not_protected,
        }


def describe_spent(reservation: Reservation) -> str:
    """Say what a run that did not finish has cost."""
    return f"Run {reservation.run} had reserved epsilon {reservation.epsilon:g}, which stays spent."


class VersionWatch:
    """Stops a run whose version is closed. It asks the dataset before each stretch of steps, and every few seconds."""

    def __init__(self, plan: Plan, reservation: Reservation) -> None:
        self._version, self._reservation = plan.version, reservation
        self._stretch, self._asked_at = math.ceil(plan.mechanism.steps / STRETCHES), time.monotonic()

    def before_step(self, step: int) -> None:
        """Refuse this step, counted from 0, if the version is found to be closed."""
        if step % self._stretch and time.monotonic() < self._asked_at + MOST_SECONDS_UNWATCHED:
            return
        try:
            self._version._require_not_closed()
        except TrainingError as error:
            raise TrainingError(f"{error} {describe_spent(self._reservation)}") from None
        self._asked_at = time.monotonic()
