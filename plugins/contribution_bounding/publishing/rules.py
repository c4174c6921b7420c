"""The rules about people in a dataset, and what a run changes in them. Nothing here reads or writes a file.

Ids are kept as they were given, and aliases are applied when the rules are asked. So when an alias is corrected, each
opt-out and limit stays with the user for whom it was meant.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal

from contribution_bounding.errors import BoundingError


@dataclass(frozen=True)
class Changes:
    """What one entry of the log changes. A version that lifts opt-outs changes the rules too, as `lift`."""

    by: Literal["run", "withdraw", "readmit", "lift"]
    data_time: datetime | None = None  # of a run
    users: set[str] = field(default_factory=set)  # who goes out, or with `readmit` and `lift` comes back
    records: set[str] = field(default_factory=set)
    aliases: Mapping[str, str | None] = field(default_factory=dict)  # None drops an alias
    limits: Mapping[str, int | None] = field(default_factory=dict)  # None gives a user the run's capacity again

    def __bool__(self) -> bool:
        return bool(self.users or self.records or self.aliases or self.limits)


@dataclass(frozen=True)
class Rules:
    """The rules in force at one point of the log."""

    withdrawn: set[str] = field(default_factory=set)  # users whom only `readmit` lets back
    opted_out: dict[str, datetime | None] = field(default_factory=dict)  # by a run, with the time of its data
    records: set[str] = field(default_factory=set)  # withdrawn by their id
    aliases: dict[str, str] = field(default_factory=dict)  # each points straight at its user
    limits: dict[str, int | None] = field(default_factory=dict)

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

    def after(self, *history: Changes) -> Rules:
        """Return the rules in force after these changes, which are in the order of the log."""
        withdrawn, records = set(self.withdrawn), set(self.records)
        opted_out, limits = dict(self.opted_out), dict(self.limits)
        aliases: dict[str, str | None] = dict(self.aliases)
        for changes in history:
            aliases.update(changes.aliases)
            limits.update(changes.limits)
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
        # Ids that were stored with exact_ids, or by older rules of matching, can now form chains.
        if any(in_force[user] != user for user in in_force.keys() & in_force.values()):
            in_force = _join_aliases({}, in_force.items())
        return Rules(withdrawn, opted_out, records, in_force, limits)


@dataclass(frozen=True)
class Stated:
    """What a run says about people. Where it gives no table, it inherits the rules in force."""

    data_time: datetime
    capacity: int
    capacities: Mapping[str, int] | None = None
    aliases: Mapping[str, str] | None = None


def changes_by_run(rules: Rules, stated: Stated, may_loosen: bool) -> Changes:
    """Return what a run changes at once.

    Any run makes rules stricter. Only with `may_loosen` does it raise a limit, or drop or correct an alias.
    """
    users: set[str] = set()
    limits: dict[str, int | None] = {}
    if stated.capacities is not None:
        users = _find_opt_outs(rules, stated, stated.capacities)
        limits = _change_limits(rules, stated.capacities, stated.capacity, may_loosen)
    aliases = {} if stated.aliases is None else _change_aliases(rules, stated, stated.aliases, users, may_loosen)
    return Changes("run", stated.data_time, users - rules.opted_out.keys(), aliases=aliases, limits=limits)


def lifts_by_run(rules: Rules, stated: Stated) -> Changes:
    """Return the opt-outs of runs for older data that these capacities no longer hold."""
    if stated.capacities is None:
        return Changes("lift")
    earlier = {key for key, since in rules.opted_out.items() if since is not None and since < stated.data_time}
    staying = _find_opt_outs(rules, stated, stated.capacities) | rules.withdrawn | (rules.opted_out.keys() - earlier)
    lifted = earlier - rules.all_ids_of(staying)
    return Changes("lift", users=lifted if stated.capacity else lifted & rules.all_ids_of(stated.capacities))


def _find_opt_outs(rules: Rules, stated: Stated, capacities: Mapping[str, int]) -> set[str]:
    """Return the ids that the capacities give 0, and with a consent list those that it no longer holds."""
    users = {key for key, capacity in capacities.items() if capacity == 0}
    if stated.capacity == 0:
        known = Rules(aliases=_join_aliases(stated.aliases or {}, rules.aliases.items()))
        listed = known.all_ids_of(capacities)
        users |= rules.limits.keys() - listed
    return users


def _change_limits(
    rules: Rules, capacities: Mapping[str, int], default: int, may_loosen: bool
) -> dict[str, int | None]:
    wanted: dict[str, int | None] = {key: None for key in rules.limits if key not in capacities}
    wanted |= {key: capacity for key, capacity in capacities.items() if capacity > 0}

    def is_allowed(key: str, limit: int | None) -> bool:
        return may_loosen or key not in rules.limits or (limit or default) <= (rules.limits[key] or default)

    return {key: limit for key, limit in wanted.items() if limit != rules.limits.get(key) and is_allowed(key, limit)}


def _change_aliases(
    rules: Rules, stated: Stated, given: Mapping[str, str], opting_out: set[str], may_loosen: bool
) -> dict[str, str | None]:
    if given == rules.aliases:
        return {}
    moved = {
        alias
        for alias in given.keys() & rules.aliases.keys()
        if rules.user_of(given[alias]) != (user := rules.aliases[alias]) and given.get(user, user) != given[alias]
    }
    if moved and not may_loosen:
        raise BoundingError(
            f"Aliases that this run gives to another user than the dataset does: {len(moved):,}. Only a run for the "
            "newest data can correct an alias. Start such a run, or give this one the current aliases, or none."
        )
    # Such an id may have been opted out only as an alias of its old user. Format 2 did that to every alias.
    if doubtful := {
        alias
        for alias in moved & rules.listed_as_out
        if given[alias] not in rules.out | opting_out and (stated.capacities or {}).get(alias) != 0
    }:
        raise BoundingError(
            f"Aliases that are opted out themselves, and that this run gives to another user: {len(doubtful):,}. That "
            "user would be out too. First run with each as an alias of itself. Then `readmit` it, unless the other "
            "user did opt out, and run with the corrected aliases."
        )
    if may_loosen:
        # A table of identities often loses the rows of a user who has left. Their other ids must stay out.
        out = rules.all_ids_of(rules.listed_as_out | opting_out)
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
