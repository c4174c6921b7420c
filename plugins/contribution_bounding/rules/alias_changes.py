"""What a run's aliases change in those of the dataset, and what that means for the versions that exist."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.errors import BoundingError
from contribution_bounding.ownership.aliases import NO_ALIASES, Aliases
from contribution_bounding.ownership.id_sets import NO_IDS, TEXT, IdSet, as_texts, find_rows
from contribution_bounding.rules.in_force import Changes, Rules


class StaleTablesError(BoundingError):
    """A run's tables contradict the rules in force, and the run is not the one that may change them."""


def change_aliases(rules: Rules, given: Aliases, going_out: IdSet, given_zero: IdSet, *, may_loosen: bool) -> pa.Table:
    """Return the rows that turn the aliases in force into those that hold after a run with this table.

    :param going_out: the ids that the run opts out
    :param given_zero: those of them that its capacities name
    """
    in_force = rules.aliases
    if given == in_force:
        return NO_ALIASES.rows
    moved = _find_moved(in_force, given)
    if moved and not may_loosen:
        raise StaleTablesError(
            f"Aliases that this run gives to another user than the dataset does: {len(moved):,}. Only a run for the "
            "newest data can correct an alias. Start such a run, or give this one the current aliases, or none."
        )
    out = in_force.all_ids_of(rules.listed_as_out | going_out)
    _refuse_moving_opt_outs((moved & rules.listed_as_out) - given_zero, given, out)
    if not may_loosen:
        return _add_aliases(in_force, given)
    # A table of identities often loses the rows of a user who has left. Their other ids must stay out.
    staying = ((out & IdSet(in_force.keys)) - IdSet(given.keys)).array
    return find_differences(in_force, given.joined_with(staying, in_force.resolve(staying)))


def add_shared_aliases(in_force: Aliases, given: Aliases) -> pa.Table:
    """Return the rows that add a member's aliases to its registry's. No run ends one: another member may rely on it."""
    if moved := _find_moved(in_force, given):
        raise StaleTablesError(
            f"Aliases that are given to another user here than in the registry: {len(moved):,}. If both users are one "
            "person, add that as an alias. If the registry is wrong, mend every member's table, and end those aliases "
            "with `contribution-bounding readmit REGISTRY --aliases FILE`."
        )
    return _add_aliases(in_force, given)


def _add_aliases(in_force: Aliases, given: Aliases) -> pa.Table:
    in_order = Aliases.of_rows(given.rows.sort_by("id"))  # so that the table's row order decides nothing
    return find_differences(in_force, in_force.joined_with(in_order.keys, in_order.users))


def _find_moved(in_force: Aliases, given: Aliases) -> IdSet:
    """Return the aliases that a table takes from one person to another, as from `a.r: ana` to `a.r: bo`.

    It does not if the log or the table knows both as one person, as when `ana` has been renamed to `bo`.
    """
    old_users = in_force.look_up(given.keys)
    has_other_user = pc.not_equal(old_users, given.users).fill_null(False)
    aliases, old, new = (column.filter(has_other_user) for column in (given.keys, old_users, given.users))
    are_one_in_log = pc.equal(in_force.resolve(new), old)
    are_one_in_table = pc.equal(given.resolve(old), new)
    return IdSet(aliases.filter(pc.invert(pc.or_(are_one_in_log, are_one_in_table))))


def _refuse_moving_opt_outs(moved: IdSet, given: Aliases, out: IdSet) -> None:
    """Refuse to give these ids to a user who is not out. Each may be out only as an alias of its old user."""
    if count := int((~out.holds(given.resolve(moved.array))).sum()):
        raise BoundingError(
            f"Aliases that are opted out themselves, and that this run gives to another user: {count:,}. That "
            "user would be out too. First run with each as an alias of itself. Then `readmit` it, unless the other "
            "user did opt out, and run with the corrected aliases."
        )


def find_differences(before: Aliases, after: Aliases) -> pa.Table:
    """Return the rows that turn one table into the other."""
    is_new = pc.not_equal(before.look_up(after.keys), after.users).fill_null(True)
    dropped = (IdSet(before.keys) - IdSet(after.keys)).array
    return pa.concat_tables(
        [after.rows.filter(is_new), pa.table({"id": dropped, "value": pa.nulls(len(dropped), TEXT)})]
    )


@dataclass(frozen=True)
class AliasEffect:
    """What a change of aliases means for the versions that exist."""

    ids: IdSet = NO_IDS  # whose records must be counted again
    ids_merged: int = 1  # the most of them that are one user
    is_correction: bool = False  # it says that two ids are not one person, so `ids` are all that were ever aliases
    warnings: tuple[str, ...] = ()


def weigh_aliases(before: Rules, after: Rules, changes: Changes, earlier: Iterable[Changes]) -> AliasEffect:
    """Work out what these changes do to the aliases. `earlier` are all changes before them."""
    if not len(changes.aliases):
        return AliasEffect()
    changed = as_texts(changes.aliases["id"])
    old_users = before.aliases.look_up(changed)
    were_aliases, old_users = changes.aliases.filter(old_users.is_valid()), old_users.drop_null()
    is_parted = pc.not_equal(after.aliases.resolve(as_texts(were_aliases["id"])), after.aliases.resolve(old_users))
    parted = were_aliases.filter(is_parted)
    is_correction = parted["value"].null_count < len(parted)

    history = [changes, *earlier] if is_correction else [changes]
    named = IdSet.of(*(column for step in history for column in step.aliases.columns), old_users.filter(is_parted))
    ids = after.aliases.all_ids_of(named)
    users = after.aliases.resolve(ids.array)
    warnings = []
    if len(parted):
        warnings.append(f"Aliases that were dropped or corrected: {len(parted):,}.")
        if freed := before.out - after.out:
            warnings.append(f"Ids that were out only through those aliases, and may now be published: {len(freed):,}.")
    return AliasEffect(ids, int(np.bincount(find_rows(users, users)).max()), is_correction, tuple(warnings))
