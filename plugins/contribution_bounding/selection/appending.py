"""Selection for a dataset that grows: capacities hold over its whole life.

- A new record is kept only within what its owners have left, counting every record ever released.
- A record that was released before, withdrawn or not, is never a candidate again.
- Where capacities have fallen, as few earlier records are withdrawn as the order `least_contested` finds.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from msgspec import structs

from contribution_bounding.engine import orders, rounds
from contribution_bounding.engine.hypergraph import Hypergraph
from contribution_bounding.errors import BoundingError
from contribution_bounding.options import Options
from contribution_bounding.ownership.capacities import Capacities, capacities_of
from contribution_bounding.ownership.exemptions import find_exempt_users
from contribution_bounding.ownership.links import link_id_column, read_links
from contribution_bounding.ownership.opening import Inputs
from contribution_bounding.ownership.record_columns import positions_in, read_record_ids
from contribution_bounding.ownership.released import Ledger
from contribution_bounding.results.summary import Summary
from contribution_bounding.selection.contest import Contest
from contribution_bounding.selection.problem import Problem, shuffle
from contribution_bounding.selection.solve import select
from contribution_bounding.tables.source import Source

OTHER_OWNERS = (
    "record id was released before with other owners. If the new owners are right, take the record out with "
    "`withdraw --records`; it can return under a new id. Otherwise mend the source."
)


@dataclass(frozen=True)
class Addition:
    """The outcome of a run in append mode: which new records are added, and which earlier records stay."""

    added: np.ndarray  # a flag for each row of the extract
    staying: np.ndarray  # a flag for each record of the ledger
    summary: Summary


def select_addition(inputs: Inputs, options: Options, ledger: Ledger) -> Addition:
    """Select the new records that fit what their owners have left, and the earlier records that stay."""
    problem = Problem.read(inputs, options, ids_needed_for="append mode")
    staying = flag_staying_records(ledger, options, inputs.capacities, inputs.withdrawn_ids)
    if inputs.ownership is not None:
        _refuse_added_owners(inputs.ownership, options, ledger, staying)
    ledger = ledger.without(find_exempt_users(options, inputs.capacities))
    released = Hypergraph(ledger.offsets, ledger.users, len(ledger.keys))
    ledger_user = pc.index_in(problem.keys, ledger.keys).fill_null(-1).to_numpy()
    ledger_record = positions_in(problem.ids, ledger.ids)
    seen = ledger_record >= 0
    # The source may well have scrubbed the owner of a record that is withdrawn.
    compared = np.where(np.append(staying, False)[ledger_record], ledger_record, -1)
    changed = _first_with_other_owners(problem.graph, ledger_user, released, compared)
    if changed is not None:
        raise BoundingError(f"{inputs.records.place(changed)}: this {OTHER_OWNERS}")

    unseen = replace(problem, shuffled=problem.shuffled[~seen[problem.shuffled]])
    selection = select(unseen, options, inputs.capacities, ledger)

    contributions = np.append(released.contributions(staying), 0)
    with_new = contributions[ledger_user] + problem.graph.contributions(selection.kept)
    summary = structs.replace(
        selection.summary,
        max_contribution=int(max(contributions.max(), with_new.max(initial=0))),
        records_seen_before=int(seen.sum()),
        records_carried_over=int(staying.sum()),
        records_withdrawn=int((ledger.active & ~staying).sum()),
    )
    return Addition(selection.kept, staying, summary)


def _refuse_added_owners(table: Source, options: Options, ledger: Ledger, staying: np.ndarray) -> None:
    """Refuse a link table that gives a published record another owner, even if this run does not bring the record."""
    links = read_links(table, table, ledger.ids, options.without_order(), staying)
    ledger_user = pc.index_in(links.keys, ledger.keys).fill_null(len(ledger.keys)).to_numpy()
    now = links.records.astype(np.int64) << 32 | ledger_user[links.users]
    added = now[~np.isin(now, ledger.entry_records().astype(np.int64) << 32 | ledger.users)]
    if len(added):
        ids = read_record_ids(table, link_id_column(table, options))
        row = int(np.argmax(positions_in(ids, ledger.ids) == added[0] >> 32))
        raise BoundingError(f"{table.place(row)}: this {OTHER_OWNERS}")


def _first_with_other_owners(
    graph: Hypergraph, ledger_user: np.ndarray, released: Hypergraph, ledger_record: np.ndarray
) -> int | None:
    """Return the first row whose owners differ from those that it was released with, or None."""
    rows = np.flatnonzero(ledger_record >= 0)
    now, then = graph.take(rows), released.take(ledger_record[rows])
    width = np.int64(released.user_count + 1)
    differing = np.setxor1d(
        now.entry_records() * width + ledger_user[now.owners] + 1,
        then.entry_records() * width + then.owners + 1,
    )
    return int(rows[differing[0] // width]) if len(differing) else None


def flag_staying_records(
    ledger: Ledger, options: Options, per_user: Capacities | None, withdrawn_ids: pa.Array | None
) -> np.ndarray:
    """Flag the ledger's records that stay: those that are active, not withdrawn now, and within today's capacities."""
    ledger = ledger.without(find_exempt_users(options, per_user))
    released, active = Hypergraph(ledger.offsets, ledger.users, len(ledger.keys)), ledger.active
    capacities, _ = capacities_of(ledger.keys, options.capacity, per_user)
    if withdrawn_ids is not None:
        active = active & (positions_in(ledger.ids, pa.chunked_array([withdrawn_ids])) < 0)
    contesting = active
    if (is_out := capacities == 0).any():
        active = active & (np.bincount(ledger.entry_records()[is_out[ledger.users]], minlength=len(active)) == 0)
    if options.group_capacity and len(active):
        contest = Contest(released, capacities, ledger.keys.take).with_group_caps(ledger.groups, options.group_capacity)
        released, capacities = contest.graph, contest.room
    if (released.contributions(active) <= capacities).all():
        return active
    # Records of users who opted out count towards the contest, so that the result is that of one pass over all.
    graph, order = released.emptied(~contesting), shuffle(ledger.ids, options.seed)
    order = orders.by_score(order[active[order]], orders.contest_scores(graph, capacities))
    return rounds.under_shared_order(graph, capacities, order).kept_in > 0
