"""What was spent and what may be: on one dataset for all its users alike, or in a registry for each person."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from msgspec import structs

from bounded_training.core.access import ceiling_in_force, find_limit, trainers_total, true_max_contributions
from bounded_training.core.coverage import describe_uncovered
from bounded_training.core.dataset import Dataset
from bounded_training.core.documents import REGISTRY_FORMAT, Ceiling, LogEntry, ReaderManifest, Reservation
from bounded_training.core.errors import LagError
from bounded_training.core.people import EXEMPT, People
from bounded_training.core.registry import CATCH_UP, Registry, find_unimported, membership_in
from bounded_training.errors import BudgetError, TrainingError
from bounded_training.privacy.accounting import (
    MOST_CAPACITY,
    MOST_DELTA,
    Charge,
    Guarantee,
    Mechanism,
    bound_epsilon,
    composed_epsilon,
    delta_taken_by,
    largest_epsilon,
)
from bounded_training.privacy.requests import Request, charge_of, own_epsilon


class Standing(NamedTuple):
    """The epsilon of some runs together, the delta at which it is judged, and the budget if there is one."""

    epsilon: float
    delta: float
    total_epsilon: float | None
    people_unbounded: int = 0  # in a registry: those outside the run who have no finite epsilon at this delta


@dataclass(frozen=True)
class Account:
    """The runs on a dataset at one moment, and the rules that say what they have spent and may spend."""

    dataset: Dataset
    runs: Sequence[Reservation]
    manifests: Sequence[ReaderManifest]
    entries: Sequence[LogEntry]

    @staticmethod
    def read(dataset: Dataset) -> Account:
        """Read it as it is now."""
        runs, manifests = dataset.reservations(), dataset.read_all(ReaderManifest)
        entries = dataset.log_entries(manifests)
        if (membership := membership_in(entries)) is None:
            return Account(dataset, runs, manifests, entries)
        registry = Registry.of(dataset, membership)
        account = MemberAccount(dataset, registry.runs(), manifests, entries, registry, membership.member)
        if find_unimported(runs, account.own_runs):
            raise LagError(f"{dataset.root} has yet to tell its registry what it spent before it joined. {CATCH_UP}")
        return account

    @property
    def own_runs(self) -> Sequence[Reservation]:
        """The runs on this dataset."""
        return self.runs

    @property
    def ceiling(self) -> Ceiling | None:
        """The dataset's `max_epsilon`."""
        return ceiling_in_force(self.entries)

    def true_charges(self) -> list[Charge]:
        """Return what each run has really spent, at the b that its version is known to have today."""
        true_b, charges = true_max_contributions(self.manifests, self.entries), []
        for run in self.own_runs:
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

    def require_room(self, request: Request, *later: Charge) -> Standing:
        """Return how the budget would stand after this run and these later ones. Refuse what passes it."""
        charges = [*self.true_charges(), request.charge, *later]
        total, delta = self._find_limit_for(request, delta_taken_by(charges))
        epsilon = composed_epsilon(charges, delta)
        if total is not None and epsilon > total:
            raise self._refusal(request, later, f"{self.dataset.root} to epsilon {epsilon:g}, past its", total)
        return Standing(epsilon, delta, total)

    def find_largest_epsilon(self, like: Request, later: Sequence[Charge] = ()) -> float | None:
        """Return the largest epsilon that fits the budget, if there is one, for a run with this b, rate and steps."""
        total, delta = find_limit(self.runs, self.ceiling, like.total_epsilon, like.delta)
        if total is None or not isinstance(like.charge, Mechanism):
            return None
        return largest_epsilon(
            lambda *more: self._compose_with(like, [*more], later, delta), like.charge, like.delta, total
        )

    def commit(self, request: Request, token: str) -> Reservation | None:
        """Write the run down if it fits. None means that another came first."""
        reservation = self._write_down(request, token)
        if not self.dataset.commit(reservation):
            return None
        if membership_in(self.dataset.read_all(LogEntry)):  # whose registry has perhaps not seen this run
            raise LagError(f"{self.dataset.root} has joined a registry just now. This run is charged, but not made.")
        return reservation

    def _write_down(self, request: Request, token: str) -> Reservation:
        standing, ceiling = self.require_room(request), self.ceiling
        asked = trainers_total(self.runs) if request.total_epsilon is None else float(request.total_epsilon)
        return structs.replace(
            request.write_down(len(self.runs) + 1, own_epsilon(request.charge, request.delta)),
            composed_epsilon=standing.epsilon,
            composed_delta=float(standing.delta),
            total_epsilon=None if standing.total_epsilon is None else float(standing.total_epsilon),
            max_epsilon=ceiling.epsilon if ceiling else None,
            trainers_total=asked if ceiling else None,
            token=token,
            people_unbounded=standing.people_unbounded,
        )

    def _compose_with(self, like: Request, charges: Sequence[Charge], later: Sequence[Charge], delta: float) -> float:
        return bound_epsilon([*self.true_charges(), *later, *charges], delta)

    def _find_limit_for(self, request: Request, delta_taken: float) -> tuple[float | None, float]:
        """Return the budget of a run and its delta, given what (epsilon, delta) mechanisms take with this run."""
        if true_max_contributions(self.manifests, self.entries).get(request.version, 0) > request.charge.capacity:
            raise TrainingError(
                f"The b of version {request.version} has risen since it was opened. Open it again. Nothing was spent."
            )
        is_guarantee = isinstance(request.charge, Guarantee)
        # A guarantee's own delta is spent, and says nothing of the budget's.
        total, delta = find_limit(
            self.runs, self.ceiling, request.total_epsilon, None if is_guarantee else request.delta
        )
        # Whatever delta the (epsilon, delta) mechanisms take is lost to all other runs, so half is kept for those.
        if (needed := 2 * delta_taken) > (MOST_DELTA if total is None else delta):
            is_own_fault = is_guarantee and needed - 2 * request.delta <= delta
            advice = "Give it a lower delta" if is_own_fault else "Only a budget with a higher delta allows another run"
            raise BudgetError(
                f"The (epsilon, delta) mechanisms on {self.dataset.root} may take half of the budget's delta of "
                f"{delta:g}, and {'with this one ' if is_guarantee else ''}they take {needed / 2:g}. "
                f"Nothing was spent. {advice}."
            )
        return total, max(delta, needed)

    def _refusal(
        self, request: Request, later: Sequence[Charge], whom: str, total: float, other_way: str = ""
    ) -> BudgetError:
        is_ceiling = self.ceiling is not None and total == self.ceiling.epsilon
        limit = f"max_epsilon of {self.ceiling}" if is_ceiling else f"total of {total:g}"
        advice = "Ask for a lower epsilon."
        if (fits := self.find_largest_epsilon(request, later)) is not None:
            advice = f"The largest epsilon that fits is {fits:g}." if fits else "No epsilon fits any more."
        return BudgetError(
            f"This run{' and its score' if later else ''} would take {whom} {limit}. Runs so far: {len(self.runs)}. "
            f"Nothing was spent. {advice}{other_way}"
        )


@dataclass(frozen=True)
class MemberAccount(Account):
    """The account of a registry's member. Its `runs` are those of all members, and `core.people` composes them."""

    registry: Registry
    member: str

    @cached_property
    def own_runs(self) -> Sequence[Reservation]:
        """The runs on this member."""
        return [run for run in self.runs if run.member == self.member]

    @property
    def ceiling(self) -> Ceiling | None:
        """The lowest `max_epsilon` among the members."""
        return self.registry.ceiling

    def describe_uncovered(self, last_run: int | None = None) -> list[str]:
        """Say whom the epsilon of all members' runs so far does not cover."""
        return self.registry.describe_uncovered(self.runs, self.runs[-1].people_unbounded if self.runs else 0)

    def require_room(self, request: Request, *later: Charge) -> Standing:
        """Refuse a run that takes anybody in its version past the budget. Return the highest epsilon of any person."""
        everybody = self._read_people(request.version).charged(self._draft(request, [request.charge], later))
        in_version = self._keep_people_in(everybody, request.version)
        # Without a budget, the delta is raised until everybody has an epsilon at it.
        has_budget = find_limit(self.runs, self.ceiling, request.total_epsilon)[0] is not None
        total, delta = self._find_limit_for(request, (in_version if has_budget else everybody).most_delta_taken())
        epsilons = in_version.compose(delta, tight_above=math.inf if total is None else total)
        if total is not None and (over := int((epsilons > total).sum())):
            whom = f"{over:,} of the {len(epsilons):,} people in version {request.version} past the registry's"
            other_way = " In replace mode, publishing now with within_budget makes room for a run like the last one."
            raise self._refusal(request, later, whom, total, other_way)
        if np.isinf(epsilons).any():
            raise TrainingError("With this run some people have no finite epsilon. Add noise, or raise delta.")
        highest, unbounded = everybody.find_highest(delta)
        return Standing(highest, delta, total, unbounded)

    def commit(self, request: Request, token: str) -> Reservation | None:
        """Take the next number in the registry, which proves that no member has charged anybody meanwhile."""
        reservation = self._write_down(request, token)
        reservation = structs.replace(
            reservation, format_version=REGISTRY_FORMAT, member=self.member, counts=self._name_counts(request.version)
        )
        return reservation if self.registry.commit_run(reservation, self.dataset) else None

    def _compose_with(self, like: Request, charges: Sequence[Charge], later: Sequence[Charge], delta: float) -> float:
        people = self._keep_people_in(self._read_people(like.version), like.version)
        highest, unbounded = people.charged(self._draft(like, charges, later, is_trial=True)).find_highest(
            delta, despite_exemptions=True
        )
        return math.inf if unbounded else highest

    def _draft(
        self, request: Request, charges: Sequence[Charge], later: Sequence[Charge], *, is_trial: bool = False
    ) -> list[Reservation]:
        """Write down runs that are not reserved yet. A trial saves the time of finding their own epsilons."""
        requests = [replace(request, charge=charge) for charge in charges]
        requests += [replace(request, charge=charge, kind="score") for charge in later]
        drafts = (
            item.write_down(0, math.inf if is_trial else own_epsilon(item.charge, item.delta)) for item in requests
        )
        return [
            structs.replace(draft, member=self.member, counts=self._name_counts(request.version)) for draft in drafts
        ]

    def _name_counts(self, version: int) -> str:
        return self.dataset.read(ReaderManifest, version).counts_name

    def _read_people(self, version: int) -> People:
        if version not in self._people:
            self._people[version] = People.read(self.registry, self.runs, (self.member, self._name_counts(version)))
        return self._people[version]

    @cached_property
    def _people(self) -> dict[int, People]:
        return {}

    def _keep_people_in(self, people: People, version: int) -> People:
        records = people.records[self.member, self._name_counts(version)]
        return people.only(np.flatnonzero((records > 0) & (records < EXEMPT)))
