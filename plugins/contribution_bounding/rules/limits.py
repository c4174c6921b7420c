"""Personal limits: those in the log, and what a run's capacities make of them.

There may be one for every user. No id's limit depends on another's, so Spark calls these functions on its executors,
each time with some of the ids.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.options import IdRules
from contribution_bounding.ownership.id_sets import TEXT, as_texts, find_rows, overlay, take_or
from contribution_bounding.ownership.matching import match_again, match_rows_again

LIMIT_ROWS = pa.schema({"id": TEXT, "value": pa.int64()})  # a null: a table once listed the id, but none does now
NO_LIMIT, NOT_GIVEN = 0, -1
Flag = Literal[
    "is_changed", "is_ended", "is_not_raised", "is_not_restored", "is_unlisted", "is_known", "is_limited", "is_stated"
]
PLANNED_ROWS = pa.schema(
    {
        "id": TEXT,
        "change": pa.int64(),  # what the log takes if it `is_changed`
        "limit": pa.int64(),  # that holds in this run
        "is_changed": pa.bool_(),
        "is_ended": pa.bool_(),
        "is_not_raised": pa.bool_(),  # the run asks for more than it gets
        "is_not_restored": pa.bool_(),  # its limit has ended, and the run asks for one and gets none
        "is_unlisted": pa.bool_(),  # the log knows the id, and the run's capacities do not
        "is_known": pa.bool_(),  # it has a limit, or once had one
        "is_limited": pa.bool_(),
        "is_stated": pa.bool_(),  # the run gives it a capacity above 0
    }
)


class LimitPolicy(NamedTuple):
    """What a run may do to limits."""

    may_loosen: bool
    usual_capacity: int  # that of the latest version, which holds for a user without a limit
    ends_omitted: bool  # its capacities replace all limits
    most_inherited: int  # for a limit of the log that the run was not given
    most_unrecorded: int  # for a limit that the run was given, and the log does not take


def fold_limits(stored: Iterable[tuple[Sequence[pa.Table], IdRules]]) -> pa.Table:
    """Return the limits in force after these tables of the log, which are grouped by how ids were matched."""
    stack, was_exact = [LIMIT_ROWS.empty_table()], False
    for tables, id_rules in stored:
        if was_exact and not id_rules.is_exact:
            stack = [_under_loose_ids(overlay(stack), id_rules)]
        stack += [match_rows_again(rows.cast(LIMIT_ROWS), id_rules) for rows in tables]
        was_exact = id_rules.is_exact
    return overlay(stack)


def _under_loose_ids(limits: pa.Table, loose: IdRules) -> pa.Table:
    """Match ids again without `exact_ids`. Where two meet, the lower limit holds."""
    rows = limits.set_column(0, "id", match_again(limits["id"], loose)).filter(pc.field("id").is_valid())
    lowest = rows.group_by("id", use_threads=False).aggregate([("value", "min")])
    return pa.table([lowest["id"], lowest["value_min"]], schema=LIMIT_ROWS)


def plan_limits(in_log: pa.Table, capacities: pa.Table, policy: LimitPolicy) -> pa.Table:
    """Return `PLANNED_ROWS` for each id in the log or in the run's capacities."""
    ids, logged, given = _put_side_by_side(in_log, capacities)
    is_in_log, is_given = np.arange(len(ids)) < len(in_log), given != NOT_GIVEN

    is_stricter = given <= np.where(logged == NO_LIMIT, policy.usual_capacity, logged)
    is_set = (given > 0) & (given != logged) & (is_stricter | policy.may_loosen)
    is_ended = (logged != NO_LIMIT) & ~is_given & policy.ends_omitted
    recorded = np.select([is_set, is_ended], [given, NO_LIMIT], logged)

    is_unrecorded = (given > 0) & (recorded == NO_LIMIT)
    limit = np.where(is_given, recorded, np.minimum(recorded, policy.most_inherited))
    limit = np.where(is_unrecorded, np.minimum(given, policy.most_unrecorded), limit)
    columns = {
        "id": ids,
        "change": pa.array(recorded, mask=~is_set),
        "limit": limit,
        "is_changed": is_set | is_ended,
        "is_ended": is_ended,
        "is_not_raised": given > limit,
        "is_not_restored": is_in_log & (given > 0) & (limit == NO_LIMIT),
        "is_unlisted": ~is_given,
        "is_known": is_in_log | (given > 0),
        "is_limited": limit != NO_LIMIT,
        "is_stated": given > 0,
    }
    return pa.table(columns, schema=PLANNED_ROWS)


def _put_side_by_side(in_log: pa.Table, capacities: pa.Table) -> tuple[pa.Array, np.ndarray, np.ndarray]:
    """Return the ids of the log and then the new ones, with the limit and the run's capacity for each."""
    logged_ids, given_ids = as_texts(in_log["id"]), as_texts(capacities["id"])
    logged, given = in_log["value"].fill_null(NO_LIMIT).to_numpy(), capacities["value"].to_numpy()
    if logged_ids.equals(given_ids):  # as on most days
        return logged_ids, logged, given
    rows = find_rows(logged_ids, given_ids)
    is_new = np.ones(len(given), np.bool_)
    is_new[rows[rows >= 0]] = False
    ids = pa.concat_arrays([logged_ids, given_ids.filter(pa.array(is_new))])
    logged = np.pad(logged, (0, len(ids) - len(logged)), constant_values=NO_LIMIT)
    return ids, logged, np.concatenate([take_or(given, rows, default=NOT_GIVEN), given[is_new]])
