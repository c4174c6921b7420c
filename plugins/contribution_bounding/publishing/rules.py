"""The rules of a dataset, and what a run changes in them. Nothing here reads or writes a file.

Ids are kept as they were given, and aliases are applied when the rules are asked. So when an alias is corrected, each
opt-out and limit stays with the user for whom it was meant.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Literal

from contribution_bounding.core.documents import Ceiling, StatedCeiling
from contribution_bounding.errors import BoundingError
from contribution_bounding.options.parsing import FOREVER


class StaleTablesError(BoundingError):
    """A run's tables contradict the rules in force, and the run is not the one that may change them."""


@dataclass(frozen=True)
class Changes:
    """What one entry of the log changes. A version that lifts opt-outs changes the rules too, as `lift`."""

    by: Literal["run", "withdraw", "readmit", "lift"]
    data_time: datetime | None = None  # of a run
    users: set[str] = field(default_factory=set)  # who goes out, or with `readmit` and `lift` comes back
    records: set[str] = field(default_factory=set)
    aliases: Mapping[str, str | None] = field(default_factory=dict)  # None drops an alias
    limits: Mapping[str, int | None] = field(default_factory=dict)  # None gives a user the run's capacity again
    ceiling: Ceiling | None = None
    retain_for: int | None = None

    def __bool__(self) -> bool:
        return bool(self.users or self.records or self.aliases or self.limits or self.ceiling or self.retain_for)


@dataclass(frozen=True)
class Rules:
    """The rules in force at one point of the log."""

    withdrawn: set[str] = field(default_factory=set)  # users whom only `readmit` lets back
    opted_out: dict[str, datetime | None] = field(default_factory=dict)  # by a run, with the time of its data
    records: set[str] = field(default_factory=set)  # withdrawn by their id
    aliases: dict[str, str] = field(default_factory=dict)  # each points straight at its user
    limits: dict[str, int | None] = field(default_factory=dict)  # None: a table once listed the id, but none does now
    ceiling: Ceiling | None = None
    retain_for: int | None = None  # in seconds

    @property
    def listed_as_out(self) -> set[str]:
        """The ids under which users were opted out or withdrawn."""
        return self.withdrawn | self.opted_out.keys()

    @property
    def out(self) -> set[str]:
        """Every id of every user who is out."""
        return self.all_ids_of(self.listed_as_out)

    def user_of(self, key: str) -> str:
        """Return the user whom an id stands for."""
        return self.aliases.get(key, key)

    def all_ids_of(self, keys: Iterable[str]) -> set[str]:
        """Return the users whom these ids stand for, under all their ids."""
        users = set(map(self.user_of, keys))
        return users | {alias for alias, user in self.aliases.items() if user in users} if users else users

    def capacities(self) -> dict[str, int]:
        """Return the capacity of each id that has its own. It is 0 for a user who is out."""
        limits = {key: limit for key, limit in self.limits.items() if limit is not None}
        return limits | dict.fromkeys(self.listed_as_out, 0)

    def folded(self, fold: Callable[[Iterable[str]], list[str]]) -> Rules:
        """Return rules that were made with `exact_ids` under loose ids. Where ids meet, the strictest rule holds."""
        limits: dict[str, int | None] = {}
        for key, limit in zip(fold(self.limits), self.limits.values(), strict=True):
            limits[key] = min(filter(None, (limit, limits.get(key))), default=None)
        opted_out = dict(zip(fold(self.opted_out), self.opted_out.values(), strict=True))
        aliases = _join_aliases({}, zip(fold(self.aliases), fold(self.aliases.values()), strict=True))
        return replace(self, withdrawn=set(fold(self.withdrawn)), opted_out=opted_out, aliases=aliases, limits=limits)

    def after(self, *history: Changes) -> Rules:
        """Return the rules in force after these changes, which are in the order of the log."""
        withdrawn, records = set(self.withdrawn), set(self.records)
        opted_out, limits = dict(self.opted_out), dict(self.limits)
        ceiling, retain_for = self.ceiling, self.retain_for
        aliases: dict[str, str | None] = dict(self.aliases)
        for changes in history:
            aliases.update(changes.aliases)
            limits.update(changes.limits)
            ceiling, retain_for = changes.ceiling or ceiling, changes.retain_for or retain_for
            if changes.by == "run":
                opted_out.update(dict.fromkeys(changes.users, changes.data_time))
            elif changes.by == "withdraw":
                withdrawn |= changes.users
                records |= changes.records
            else:
                for user in changes.users:
                    opted_out.pop(user, None)
            if changes.by == "readmit":
                withdrawn -= changes.users
                records -= changes.records
        in_force = {alias: user for alias, user in aliases.items() if user is not None}
        # Ids that older rules of matching kept apart can now form chains.
        if any(in_force[user] != user for user in in_force.keys() & in_force.values()):
            in_force = _join_aliases({}, in_force.items())
        return Rules(withdrawn, opted_out, records, in_force, limits, ceiling, retain_for)


@dataclass(frozen=True)
class Stated:
    """What a run says about people, the budget and retention. Where it is silent, it inherits the rules."""

    data_time: datetime
    capacity: int
    capacities: Mapping[str, int] | None = None
    aliases: Mapping[str, str] | None = None
    exempt: Collection[str] = ()
    ceiling: StatedCeiling | None = None
    retain_for: int | None = None

    @property
    def is_consent_list(self) -> bool:
        """Whether only those who are in the capacities may be published."""
        return self.capacity == 0 and self.capacities is not None

    @property
    def zeros(self) -> set[str]:
        """The ids that the capacities give 0."""
        return {key for key, capacity in (self.capacities or {}).items() if capacity == 0}


@dataclass(frozen=True)
class Standing:
    """How a run stands to the dataset."""

    may_loosen: bool  # it is for the newest data, and no other run has stated rules since it began
    usual_capacity: int  # that of the latest version, which holds for a user without a limit
    earlier_users: Collection[str] = ()  # of versions that had no consent list; needed only if this run has one


def changes_by_run(rules: Rules, stated: Stated, standing: Standing) -> Changes:
    """Return what a run changes at once. Any run can make a rule stricter by stating it, but not by omitting it."""
    users = stated.zeros | _find_users_off_the_list(rules, stated, standing)
    limits = {} if stated.capacities is None else _change_limits(rules, stated.capacities, standing)
    aliases = (
        {} if stated.aliases is None else _change_aliases(rules, stated, stated.aliases, users, standing.may_loosen)
    )
    ceiling = None if stated.ceiling is None else _change_ceiling(rules.ceiling, stated.ceiling, standing.may_loosen)
    retain_for = _change_retention(rules.retain_for or FOREVER, stated.retain_for, standing.may_loosen)
    return Changes("run", stated.data_time, users - rules.opted_out.keys(), set(), aliases, limits, ceiling, retain_for)


def lifts_by_run(rules: Rules, stated: Stated) -> Changes:
    """Return the opt-outs of runs for older data that these capacities no longer hold."""
    if stated.capacities is None:
        return Changes("lift")
    earlier = {key for key, since in rules.opted_out.items() if since is not None and since < stated.data_time}
    lifted = earlier - rules.all_ids_of(stated.zeros | rules.withdrawn | (rules.opted_out.keys() - earlier))
    return Changes("lift", users=lifted & rules.all_ids_of(stated.capacities) if stated.is_consent_list else lifted)


@dataclass(frozen=True)
class AliasEffect:
    """What a change of aliases means for the versions that exist."""

    ids: set[str]  # whose records must be counted again
    ids_merged: int  # the most of them that are one user
    is_correction: bool  # it says outright that two ids are not one person, so `ids` are all that were ever aliases
    warnings: tuple[str, ...]


def weigh_aliases(before: Rules, after: Rules, changes: Changes, earlier: Iterable[Changes]) -> AliasEffect:
    """Work out what these changes do to the aliases. `earlier` are all changes before them."""
    known = changes.aliases.keys() & before.aliases.keys()
    parted = {alias: before.aliases[alias] for alias in known}
    parted = {alias: user for alias, user in parted.items() if after.user_of(alias) != after.user_of(user)}
    is_correction = any(changes.aliases[alias] is not None for alias in parted)
    steps = [changes, *(earlier if is_correction else ())]
    named = {key for step in steps for pair in step.aliases.items() for key in pair if key is not None}
    ids = after.all_ids_of({*named, *parted.values()})
    warnings = [f"Aliases that were dropped or corrected: {len(parted):,}."] if parted else []
    if parted and (freed := before.out - after.out):
        warnings.append(f"Ids that were out only through those aliases, and may now be published: {len(freed):,}.")
    return AliasEffect(ids, max(Counter(map(after.user_of, ids)).values(), default=1), is_correction, tuple(warnings))


def _find_users_off_the_list(rules: Rules, stated: Stated, standing: Standing) -> set[str]:
    """Return the known users whom a consent list does not hold, and who are not out already."""
    if not stated.is_consent_list:
        return set()
    joined = Rules(aliases=_join_aliases(stated.aliases or {}, rules.aliases.items()))
    settled = joined.all_ids_of([*(stated.capacities or ()), *stated.exempt, *rules.listed_as_out])
    users = {*rules.limits, *standing.earlier_users} - settled
    if users and not standing.may_loosen:  # the list may be from before they agreed
        raise StaleTablesError(
            f"Users whom the dataset knows, but this run's consent list does not: {len(users):,}. Only a run for the "
            "newest data can take a user off the list. Give this run the current list, or give those users 0."
        )
    return users


def _change_limits(rules: Rules, capacities: Mapping[str, int], standing: Standing) -> dict[str, int | None]:
    changed = {key: limit for key, limit in capacities.items() if limit > 0 and limit != rules.limits.get(key)}
    if not standing.may_loosen:
        usual = standing.usual_capacity
        return {key: limit for key, limit in changed.items() if limit <= (rules.limits.get(key) or usual)}
    omitted = [key for key, limit in rules.limits.items() if limit is not None and key not in capacities]
    return {**dict.fromkeys(omitted), **changed}


def _change_ceiling(before: Ceiling | None, stated: StatedCeiling, may_loosen: bool) -> Ceiling | None:
    wanted = stated.after(before)
    if before and not may_loosen:
        wanted = Ceiling(min(wanted.epsilon, before.epsilon), min(wanted.delta, before.delta))
    return None if wanted == before else wanted


def _change_retention(before: int, stated: int | None, may_loosen: bool) -> int | None:
    is_change = stated is not None and (stated < before or (stated > before and may_loosen))
    return stated if is_change else None


def _moves(rules: Rules, given: Mapping[str, str], alias: str) -> bool:
    """Tell whether a table takes an alias from one person to another, as from `a.r: ana` to `a.r: bo`.

    It does not if the log or the table knows both as one person, as when `ana` has been renamed to `bo`.
    """
    old_user, new_user = rules.aliases[alias], given[alias]
    are_one_in_log = rules.user_of(new_user) == old_user
    are_one_in_table = given.get(old_user, old_user) == new_user
    return not (are_one_in_log or are_one_in_table)


def _change_aliases(
    rules: Rules, stated: Stated, given: Mapping[str, str], opting_out: set[str], may_loosen: bool
) -> dict[str, str | None]:
    if given == rules.aliases:
        return {}
    moved = {alias for alias in given.keys() & rules.aliases.keys() if _moves(rules, given, alias)}
    if moved and not may_loosen:
        raise StaleTablesError(
            f"Aliases that this run gives to another user than the dataset does: {len(moved):,}. Only a run for the "
            "newest data can correct an alias. Start such a run, or give this one the current aliases, or none."
        )
    # Such an id may have been opted out only as an alias of its old user. Format 2 did that to every alias.
    out = rules.all_ids_of(rules.listed_as_out | opting_out)
    if doubtful := {alias for alias in (moved & rules.listed_as_out) - stated.zeros if given[alias] not in out}:
        raise BoundingError(
            f"Aliases that are opted out themselves, and that this run gives to another user: {len(doubtful):,}. That "
            "user would be out too. First run with each as an alias of itself. Then `readmit` it, unless the other "
            "user did opt out, and run with the corrected aliases."
        )
    if may_loosen:
        # A table of identities often loses the rows of a user who has left. Their other ids must stay out.
        kept = [(alias, user) for alias, user in rules.aliases.items() if alias in out and alias not in given]
        wanted = _join_aliases(given, kept)
    else:
        wanted = _join_aliases(rules.aliases, given.items())
    return {key: wanted.get(key) for key in {*wanted, *rules.aliases} if wanted.get(key) != rules.aliases.get(key)}


def _join_aliases(aliases: Mapping[str, str], more: Iterable[tuple[str, str]]) -> dict[str, str]:
    """Return the aliases with more pairs of ids joined, so that each alias points straight at its user."""
    parents = dict(aliases)

    def find_user(key: str) -> str:
        while (parent := parents.get(key, key)) != key:
            parents[key] = parents.get(parent, parent)  # so that long chains are followed only once
            key = parent
        return key

    for alias, user in more:
        one, other = find_user(alias), find_user(user)
        if one != other or one == alias == user:  # an alias of itself vouches for an id
            parents[one] = other
    return {key: find_user(key) for key in list(parents)}
