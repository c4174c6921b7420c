"""What a run changes in the rules. Any run can make one stricter by stating it, but not by omitting it."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import datetime
from functools import cached_property

from contribution_bounding.core.documents import Ceiling, StatedCeiling
from contribution_bounding.options.parsing import FOREVER
from contribution_bounding.ownership.aliases import NO_ALIASES, Aliases
from contribution_bounding.ownership.capacities import CapacityTable
from contribution_bounding.ownership.id_sets import NO_IDS, IdSet
from contribution_bounding.rules.alias_changes import StaleTablesError, add_shared_aliases, change_aliases
from contribution_bounding.rules.in_force import Changes, Rules


@dataclass(frozen=True)
class RunInputs:
    """What a run is given about people, the budget and retention. Where it is given nothing, it inherits the rules."""

    data_time: datetime
    capacity: int
    capacities: CapacityTable | None = None
    aliases: Aliases | None = None
    exempt: IdSet = NO_IDS
    ceiling: StatedCeiling | None = None
    retain_for: int | None = None

    @property
    def is_consent_list(self) -> bool:
        """Whether only those who are in the capacities may be published."""
        return self.capacity == 0 and self.capacities is not None

    @cached_property
    def opt_outs(self) -> IdSet:
        """The ids that the capacities give 0."""
        return IdSet(self.capacities.opted_out) if self.capacities else NO_IDS

    def find_listed(self, ids: IdSet, aliases: Aliases) -> IdSet:
        """Return all ids of those of these users whom the capacities list, under any id."""
        if self.capacities is None or not ids:
            return NO_IDS
        return aliases.all_ids_of(self.capacities.find_listed(aliases.all_ids_of(ids)))


def changes_by_run(
    rules: Rules, given: RunInputs, earlier_users: IdSet, *, may_loosen: bool, is_member: bool = False
) -> Changes:
    """Return what a run changes at once, beside limits.

    :param earlier_users: those of the dataset whom a consent list may have left out; none for any other run
    :param may_loosen: the run is for the newest data, and no other run has stated rules since it began
    """
    going_out = given.opt_outs | _find_users_off_the_list(rules, given, earlier_users, may_loosen)
    aliases = NO_ALIASES.rows
    if given.aliases is not None and is_member:
        aliases = add_shared_aliases(rules.aliases, given.aliases)
    elif given.aliases is not None:
        aliases = change_aliases(rules, given.aliases, going_out, given.opt_outs, may_loosen=may_loosen)
    return Changes(
        "run",
        given.data_time,
        users=going_out - rules.opted_out,
        aliases=aliases,
        ceiling=_change_ceiling(rules.ceiling, given.ceiling, may_loosen),
        retain_for=_change_retention(rules.retain_for or FOREVER, given.retain_for, may_loosen),
    )


def lifts_by_run(rules: Rules, given: RunInputs) -> IdSet:
    """Return the opt-outs of runs for older data that this run's capacities no longer hold."""
    if given.capacities is None:
        return NO_IDS
    older_opt_outs = rules.opted_out_before(given.data_time)
    still_out = given.opt_outs | rules.withdrawn | (rules.opted_out - older_opt_outs)
    lifted = older_opt_outs - rules.aliases.all_ids_of(still_out)
    if given.is_consent_list:
        return lifted & given.find_listed(lifted, rules.aliases)
    return lifted


def _find_users_off_the_list(rules: Rules, given: RunInputs, earlier_users: IdSet, may_loosen: bool) -> IdSet:
    """Return the earlier users whom a consent list does not hold, and who are not out already."""
    if not earlier_users:
        return NO_IDS
    aliases = (given.aliases or NO_ALIASES).joined_with(rules.aliases.keys, rules.aliases.users)
    settled = given.find_listed(earlier_users, aliases) | aliases.all_ids_of(given.exempt | rules.listed_as_out)
    users = earlier_users - settled
    if users and not may_loosen:  # the list may be from before they agreed
        raise StaleTablesError(
            f"Users whom the dataset knows, but this run's consent list does not: {len(users):,}. Only a run for the "
            "newest data can take a user off the list. Give this run the current list, or give those users 0."
        )
    return users


def _change_ceiling(before: Ceiling | None, given: StatedCeiling | None, may_loosen: bool) -> Ceiling | None:
    if given is None:
        return None
    wanted = given.after(before)
    if before and not may_loosen:
        wanted = Ceiling(min(wanted.epsilon, before.epsilon), min(wanted.delta, before.delta))
    return None if wanted == before else wanted


def _change_retention(before: int, given: int | None, may_loosen: bool) -> int | None:
    if given is None or given == before:
        return None
    return given if given < before or may_loosen else None
