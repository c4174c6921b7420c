"""One run and one state of its dataset: which rules the run works under, and what it records."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property
from typing import Any

import pyarrow.compute as pc

from contribution_bounding.core.commit import RaceLostError
from contribution_bounding.core.dataset import Dataset
from contribution_bounding.core.documents import Mode, StatedCeiling
from contribution_bounding.core.storage import Location, locate
from contribution_bounding.errors import BoundingError
from contribution_bounding.options import Options
from contribution_bounding.options.parsing import INT64_MAX
from contribution_bounding.options.times import BEGINNING
from contribution_bounding.ownership.capacities import CapacityTable
from contribution_bounding.ownership.id_sets import NO_IDS, IdSet, overlay
from contribution_bounding.ownership.matching import match_again
from contribution_bounding.ownership.opening import load_id_tables
from contribution_bounding.ownership.patterns import refuse_cut_opt_outs
from contribution_bounding.publishing.ledger_scan import read_ledger_rows
from contribution_bounding.publishing.old_formats import find_versions_since_consent_list
from contribution_bounding.publishing.private_files import key_digest
from contribution_bounding.publishing.rule_log import OfRun, apply_shared_rules, commit_entry
from contribution_bounding.publishing.rule_tables import PlannedLimits, RuleTables
from contribution_bounding.publishing.state import DatasetState
from contribution_bounding.results.steps import LogPosition, PlanSummary
from contribution_bounding.rules.alias_changes import StaleTablesError
from contribution_bounding.rules.by_run import RunInputs, changes_by_run, lifts_by_run
from contribution_bounding.rules.in_force import Changes, Rules
from contribution_bounding.rules.learnt_owners import NOTHING_LEARNT, LearntOwners
from contribution_bounding.rules.limits import LimitPolicy


@dataclass(frozen=True)
class Target:
    """A dataset, and the mode and the time of the data that a run brings to it."""

    dataset: Dataset
    mode: Mode
    data_time: datetime
    position: LogPosition | None  # noted before the run first read its capacities and aliases
    ceiling: StatedCeiling | None = None
    retain_for: int | None = None
    registry: Location | None = None  # that the run names; a member remembers its own

    @property
    def uri(self) -> str | None:
        """The dataset's place, if the run has one."""
        return None if self is NO_TARGET else self.dataset.root.uri

    def plan(self, options: Options, capacities: Any, tables: RuleTables, *, was_bounded: bool = False) -> Plan:
        """Load the dataset's state, read the run's tables of users, and work out which rules hold for it."""
        state = apply_shared_rules(DatasetState.load(self.dataset, options.exact_ids))
        options = load_id_tables(state.adapt(options))
        given = RunInputs(
            self.data_time,
            options.capacity,
            capacities=tables.read_capacities(capacities, options),
            aliases=options.aliases,
            exempt=IdSet(options.exempt.keys) if options.exempt else NO_IDS,
            ceiling=self.ceiling,
            retain_for=self.retain_for,
        )
        return plan_run(Run(self.mode, self.position, given, options, was_bounded), state, tables)


# A run without a dataset plans like any other, under an empty state. Nothing can be written to this place.
NO_TARGET = Target(Dataset(locate(os.devnull)), "replace", BEGINNING, position=None)


@dataclass(frozen=True)
class Run:
    """What a run is given, and where it stands in the log."""

    mode: Mode
    position: LogPosition | None  # None for a run without a dataset, whose state is empty
    given: RunInputs
    options: Options
    was_bounded: bool = False  # under this dataset's rules, so that a contradiction now comes from a race
    learnt: LearntOwners = NOTHING_LEARNT  # from its source, about the records that are published already


@dataclass(frozen=True)
class Plan:
    """What a run means for one state of its dataset."""

    run: Run
    state: DatasetState
    changes: Changes  # that are not in the log yet, beside those of limits
    limits: PlannedLimits
    has_all_limits: bool  # the run's capacities replace all personal limits
    lifted: IdSet  # who comes back, if the run publishes
    rules: Rules  # that the run must keep

    @property
    def changes_rules(self) -> bool:
        """Whether the log lacks any rule of the run."""
        return bool(self.changes) or self.limits.count("is_changed") > 0

    @property
    def needs_entry(self) -> bool:
        """Whether the run has to commit an entry.

        One that only repeats the rules commits an empty one, so that no run which began before it loosens them.
        """
        state, given = self.state, self.run.given
        has_capacities = bool(state.rules.opted_out) or state.has_limits or state.unrecorded.limits
        repeats_capacities = given.capacities is not None and has_capacities
        repeats_aliases = given.aliases is not None and state.rules.aliases.count > 0
        repeats_rules = repeats_capacities or repeats_aliases or given.ceiling is not None
        return self.changes_rules or (repeats_rules and not has_entry_of(state, self.run.position))

    @cached_property
    def options(self) -> Options:
        """The run's options, with the aliases in force."""
        aliases, given = self.rules.aliases, self.run.given.aliases
        return replace(self.run.options, aliases=aliases if aliases.count and aliases != given else given)

    def having_learnt(self, learnt: LearntOwners) -> Plan:
        """Return the plan that records these owners too."""
        return replace(self, run=replace(self.run, learnt=learnt), changes=replace(self.changes, learnt=learnt))

    def find_capacities(self) -> CapacityTable | None:
        """Return the capacity of each id that has its own, which is 0 for a user who is out. None if none has."""
        out = self.rules.listed_as_out
        if self.run.given.capacities is None and not out and not self.limits.count("is_limited"):
            return None
        return self.limits.in_force().with_opt_outs(out)

    def summarise(self) -> PlanSummary:
        """Return what a manifest and its warnings need to know of the plan."""
        inherited_digest = None
        if self.run.given.capacities is None and self.limits.count("is_limited"):
            inherited = self.limits.in_force().without(self.rules.listed_as_out)
            inherited_digest = inherited.digest() if inherited.count else None
        return PlanSummary(
            state_stamp=self.state.stamp,
            data_time=self.run.given.data_time.isoformat(),
            is_recorded=not self.needs_entry,
            states_limits=self.limits.count("is_stated") > 0,
            limits_not_raised=self.limits.count("is_not_raised"),
            inherited_limits_sha256=key_digest(self.state.dataset, inherited_digest),
        )


def plan_run(run: Run, state: DatasetState, tables: RuleTables) -> Plan:
    """Work out what a run changes, and which rules it must keep. Nothing is written."""
    given = run.given
    _refuse_unmatchable_rules(run, state)
    may_loosen = _may_loosen(run, state)
    policy = _choose_limit_policy(run, state, may_loosen)
    limits = tables.plan_limits(state, given.capacities, policy)
    earlier_users = _find_earlier_users(state, limits) if given.is_consent_list else NO_IDS
    try:
        changes = changes_by_run(
            state.rules, given, earlier_users, may_loosen=may_loosen, is_member=bool(state.membership)
        )
        if run.mode == "append" and limits.count("is_not_restored"):
            _refuse_to_withdraw_listed_users(state, given, limits.collect_ids("is_not_restored"))
    except StaleTablesError:
        if run.was_bounded:
            raise RaceLostError(state.dataset) from None
        raise
    changes = replace(changes, aliases=overlay([state.unlogged_aliases, changes.aliases]), learnt=run.learnt)
    recorded = state.rules.after(changes)

    has_newer_data = all(datetime.fromisoformat(item.data_time) < given.data_time for item in state.manifests)
    lifted = lifts_by_run(recorded, given) if may_loosen and has_newer_data else NO_IDS
    rules = recorded.after(Changes("lift", users=lifted))
    if run.position is not None:  # a dataset would keep an opt-out that the pattern misses
        refuse_cut_opt_outs(rules.out, run.options)
    return Plan(run, state, changes, limits, policy.ends_omitted, lifted, rules)


def record_plan(plan: Plan, tables: RuleTables) -> Plan:
    """Commit the run's changes. Return the plan that was recorded, with a state that has the run's entry."""
    assert plan.run.position is not None
    token = plan.run.position.run_token
    while True:
        if plan.state.is_current():
            if not plan.needs_entry:
                return plan
            if state := commit_entry(
                plan.state, plan.changes, run=OfRun(plan.limits, plan.has_all_limits), token=token
            ):
                return replace(plan, state=state)
        plan = plan_run(plan.run, plan.state.load_again(), tables)


def has_entry_of(state: DatasetState, position: LogPosition | None) -> bool:
    """Tell whether the run at this position has committed an entry."""
    return position is not None and any(entry.run_token == position.run_token for entry in state.entries)


def _may_loosen(run: Run, state: DatasetState) -> bool:
    """Tell whether the run is for the newest data, and no other run has stated rules since it began."""
    if run.position is not None:
        since = state.entries[run.position.entries_seen :]
        if any(entry.by == "run" and entry.run_token != run.position.run_token for entry in since):
            return False
    times = [(item.data_time, item.published_at) for item in state.manifests]
    times += [(item.data_time, item.recorded_at) for item in state.entries if item.data_time]
    # Data counts as no newer than its run, or one window that ends in the future would freeze the rules until then.
    return all(min(map(datetime.fromisoformat, pair)) <= run.given.data_time for pair in times)


def _choose_limit_policy(run: Run, state: DatasetState, may_loosen: bool) -> LimitPolicy:
    capacity = run.given.capacity
    usual_capacity = state.newest.options["capacity"] if state.newest else capacity
    return LimitPolicy(
        may_loosen=may_loosen,
        usual_capacity=usual_capacity,
        ends_omitted=may_loosen and run.given.capacities is not None,
        # Each snapshot has its own b, which a limit that the run was not given must not raise.
        most_inherited=capacity if run.mode == "replace" and capacity else INT64_MAX,
        # Cap an unrecorded limit at the larger of this run's and the latest version's capacity.
        most_unrecorded=INT64_MAX if state.unrecorded.limits else max(capacity, usual_capacity),
    )


def _find_earlier_users(state: DatasetState, limits: PlannedLimits) -> IdSet:
    """Return the users of earlier consent lists whom this one does not name, and those of the versions since."""
    owners = [
        match_again(pc.unique(batch["owners"].flatten()), state.id_rules, "the ledger")
        for manifest in find_versions_since_consent_list(state.manifests)
        for batch in read_ledger_rows(state.dataset, manifest) or ()
    ]
    late = match_again(state.late_owners["owner"], state.id_rules, "the ledger")
    return IdSet.of(limits.collect_ids("is_unlisted").array, late, *owners)


def _refuse_to_withdraw_listed_users(state: DatasetState, given: RunInputs, without_capacity: IdSet) -> None:
    """Refuse a backfill that would take the records of users on its consent list, only as it may loosen no rule."""
    if users := without_capacity - state.rules.aliases.all_ids_of(state.rules.listed_as_out | given.opt_outs):
        raise StaleTablesError(
            f"Users on this run's consent list whose capacity a run for newer data has ended: {len(users):,}. This run "
            "cannot restore it, and would withdraw their records for good. Publish a run for the newest data first, "
            "or give those users 0."
        )


def _refuse_unmatchable_rules(run: Run, state: DatasetState) -> None:
    """Refuse a run that could not keep the rules, since they were stored in a form that it cannot match."""
    root, given = state.dataset.root, run.given
    inherits_aliases = state.rules.aliases.count > 0 and given.aliases is None
    inherits_limits = state.has_limits and given.capacities is None
    were_loose = any(not entry.exact_ids for entry in state.entries if entry.aliases or entry.limits)
    inherits_loose_rules = state.has_loose_opt_outs or (were_loose and (inherits_aliases or inherits_limits))
    if run.options.exact_ids and inherits_loose_rules:
        raise BoundingError(
            f"The rules of {root} were recorded without exact_ids, so they could miss with it. Turn it off."
        )
    is_backfill = any(given.data_time < datetime.fromisoformat(item.data_time) for item in state.manifests)
    state.unrecorded.refuse_ending(root, run.mode, has_capacities=given.capacities is not None, is_backfill=is_backfill)
