"""The rules in force, and the changes that add up to them. Personal limits are in `limits`.

Ids are kept as they were given, and aliases are applied when the rules are asked. So when an alias is corrected, each
opt-out and limit stays with the user for whom it was meant.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from functools import cached_property
from typing import Literal

import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.core.documents import Ceiling, Membership
from contribution_bounding.options import IdRules
from contribution_bounding.ownership.aliases import NO_ALIASES, Aliases
from contribution_bounding.ownership.id_sets import NO_IDS, IdSet, as_texts, overlay
from contribution_bounding.ownership.matching import match_again, match_rows_again
from contribution_bounding.rules.learnt_owners import NOTHING_LEARNT, LearntOwners

TIME = pa.timestamp("us", "UTC")
NEVER_LIFTED = datetime.max.replace(tzinfo=UTC)  # as no data is newer
NO_OPT_OUTS = pa.table({"id": NO_IDS.array, "value": pa.nulls(0, TIME)})


@dataclass(frozen=True)
class Changes:
    """What one entry of the log changes. A version that lifts opt-outs changes the rules too, as `lift`."""

    by: Literal["run", "withdraw", "readmit", "lift"]
    data_time: datetime | None = None  # of a run
    users: IdSet = NO_IDS  # who goes out, or with `readmit` and `lift` comes back
    records: IdSet = NO_IDS
    aliases: pa.Table = field(default_factory=lambda: NO_ALIASES.rows)  # `id` and `value`; a null drops an alias
    ceiling: Ceiling | None = None
    retain_for: int | None = None
    learnt: LearntOwners = NOTHING_LEARNT  # of a new entry alone: those in the log are loaded only when asked for
    is_shared: bool = False  # its users were withdrawn from the registry, or readmitted there
    membership: Membership | None = None  # of a new entry that applies the registry's log up to there
    warnings: tuple[str, ...] = ()  # of a new entry

    def __bool__(self) -> bool:
        return any((self.users, self.records, len(self.aliases), self.ceiling, self.retain_for, self.learnt))


@dataclass(frozen=True)
class Rules:
    """The rules in force at one point of the log."""

    withdrawn_here: IdSet = NO_IDS
    withdrawn_everywhere: IdSet = NO_IDS  # from the registry. Neither kind of `readmit` undoes the other's withdrawal
    opt_outs: pa.Table = field(default_factory=lambda: NO_OPT_OUTS)  # by runs: `id`, and the time of that run's data
    records: IdSet = NO_IDS  # withdrawn by their id
    aliases: Aliases = NO_ALIASES
    ceiling: Ceiling | None = None
    retain_for: int | None = None  # in seconds

    @cached_property
    def withdrawn(self) -> IdSet:
        """The users whom only `readmit` lets back."""
        return self.withdrawn_here | self.withdrawn_everywhere

    @property
    def opted_out(self) -> IdSet:
        """The ids that runs have opted out."""
        return IdSet(as_texts(self.opt_outs["id"]))

    @cached_property
    def listed_as_out(self) -> IdSet:
        """The ids under which users were opted out or withdrawn."""
        return self.withdrawn | self.opted_out

    @cached_property
    def out(self) -> IdSet:
        """Every id of every user who is out."""
        return self.aliases.all_ids_of(self.listed_as_out)

    def opted_out_before(self, data_time: datetime) -> IdSet:
        """Return the ids that runs for older data than this have opted out."""
        is_older = pc.less(self.opt_outs["value"], pa.scalar(data_time, TIME))
        return IdSet(as_texts(self.opt_outs["id"].filter(is_older)))

    def under_loose_ids(self, loose: IdRules) -> Rules:
        """Return rules that were made with `exact_ids` under loose ids."""
        aliases = NO_ALIASES.joined_with(match_again(self.aliases.keys, loose), match_again(self.aliases.users, loose))
        withdrawn = IdSet.of(match_again(self.withdrawn_here.array, loose))
        return replace(self, withdrawn_here=withdrawn, opt_outs=match_rows_again(self.opt_outs, loose), aliases=aliases)

    def after(self, *history: Changes) -> Rules:
        """Return the rules in force after these changes, which are in the order of the log.

        Each kind of rule is a stack of tables. The last row of an id counts, and a null in it ends the rule.
        """
        here, everywhere, records = (
            [_mark(self.withdrawn_here)],
            [_mark(self.withdrawn_everywhere)],
            [_mark(self.records)],
        )
        opt_outs, aliases = [self.opt_outs], []
        ceiling, retain_for = self.ceiling, self.retain_for
        for changes in history:
            if changes.by == "run":
                opt_outs.append(_with_value(changes.users, pa.scalar(changes.data_time or NEVER_LIFTED, TIME)))
            if changes.by in ("lift", "readmit") and not changes.is_shared:
                opt_outs.append(_with_value(changes.users, pa.scalar(None, TIME)))
            if changes.by in ("withdraw", "readmit"):
                (everywhere if changes.is_shared else here).append(
                    _mark(changes.users, is_out=changes.by == "withdraw")
                )
                records.append(_mark(changes.records, is_out=changes.by == "withdraw"))
            if len(changes.aliases):
                aliases.append(changes.aliases)
            ceiling = changes.ceiling or ceiling
            retain_for = changes.retain_for or retain_for
        return Rules(
            withdrawn_here=_find_marked(here),
            withdrawn_everywhere=_find_marked(everywhere),
            opt_outs=overlay(opt_outs).drop_null(),
            records=_find_marked(records),
            aliases=Aliases.of_rows(overlay([self.aliases.rows, *aliases])) if aliases else self.aliases,
            ceiling=ceiling,
            retain_for=retain_for,
        )


def _with_value(ids: IdSet, value: pa.Scalar) -> pa.Table:
    return pa.table({"id": ids.array, "value": pa.repeat(value, len(ids))})


def _mark(ids: IdSet, *, is_out: bool = True) -> pa.Table:
    return _with_value(ids, pa.scalar(is_out or None, pa.bool_()))


def _find_marked(marks: list[pa.Table]) -> IdSet:
    return IdSet(as_texts(overlay(marks).drop_null()["id"]))
