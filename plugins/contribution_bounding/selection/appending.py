"""Selection for a dataset that grows: capacities hold over its whole life, or until records expire.

- A new record is kept only within what its owners have left, counting every released record that has not expired.
- A record that was released before is never charged to the same owner again. One that was withdrawn never returns.
- In an update, owners whom a record has gained are charged first. A record for which one has no room is withdrawn.
  An owner who is not in `known_users` has no room. That list says nothing about those whom a record had before.
- Where capacities have fallen, as few earlier records are withdrawn as the order `least_contested` finds.
"""

from __future__ import annotations

import logging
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
from contribution_bounding.ownership.corrections import Corrections, read_corrections
from contribution_bounding.ownership.exemptions import find_exempt_users
from contribution_bounding.ownership.id_sets import find_rows, take_or
from contribution_bounding.ownership.known_users import HOW_TO_ADMIT, flag_unknown_users
from contribution_bounding.ownership.links import link_id_column, read_links
from contribution_bounding.ownership.opening import Inputs
from contribution_bounding.ownership.record_columns import positions_in, read_record_ids
from contribution_bounding.ownership.released import Ledger, Upkeep
from contribution_bounding.results.summary import BusiestOwners, Summary
from contribution_bounding.selection.contest import Contest
from contribution_bounding.selection.fates import Fates, decide_fates
from contribution_bounding.selection.problem import Problem, shuffle
from contribution_bounding.selection.solve import select
from contribution_bounding.tables.source import Source
from contribution_bounding.tables.time_column import read_times

log = logging.getLogger(__name__)

OTHER_OWNERS = (
    'record id was released before with other owners. If the new owners are right, read it with on_changed="update", '
    "or take it out with `withdraw --records`. Until then an erasure does not know them. "
    "If they are wrong, mend the source."
)


@dataclass(frozen=True)
class Addition:
    """The outcome of a run in append mode."""

    taken: np.ndarray  # a flag for each row of the extract: it is added, or gives a published record its contents
    dropped_ids: pa.ChunkedArray  # of the last version's rows that leave, or that such a row replaces
    summary: Summary
    busiest_owners: tuple[BusiestOwners, ...]


@dataclass(frozen=True)
class _Published:
    """What a run does to the published records. Each flag is for a record of the ledger."""

    ledger: Ledger  # with only the owners whose capacity each record takes from now on
    corrections: Corrections | None
    fates: Fates
    staying: np.ndarray
    updated: np.ndarray  # it stays, with the extract's contents


def select_addition(
    inputs: Inputs, options: Options, stored: Ledger, upkeep: Upkeep, *, may_have_fewer: bool
) -> Addition:
    """Select the new records that fit what their owners have left, and the earlier records that stay."""
    problem = Problem.read(inputs, options, ids_needed_for="append mode", published=stored.ids)
    ledger_record = positions_in(problem.ids, stored.ids)
    seen = ledger_record >= 0
    published = _decide_on_published(inputs, options, stored, upkeep, ledger_record[seen])
    ledger, staying = published.ledger, published.staying

    released = Hypergraph(ledger.offsets, ledger.users, len(ledger.keys))
    ledger_user = find_rows(problem.keys, ledger.keys)
    if not upkeep.updates:
        # The source may well have scrubbed the owner of a record that is withdrawn.
        compared = np.where(take_or(staying, ledger_record, default=False), ledger_record, -1)
        changed = _first_with_other_owners(problem.graph, ledger_user, released, compared, may_have_fewer)
        if changed is not None:
            raise BoundingError(f"{inputs.records.place(changed)}: this {OTHER_OWNERS}")

    too_old = np.zeros_like(seen)
    if upkeep.expired_before is not None:
        too_old = upkeep.flag_expired(read_times(inputs.records, str(options.time_column))) & ~seen
    unseen = replace(problem, shuffled=problem.shuffled[~(seen | too_old)[problem.shuffled]])
    selection = select(unseen, options, inputs.capacities, ledger)

    carried_over = released.contributions(staying)
    with_new = take_or(carried_over, ledger_user, default=0) + problem.graph.contributions(selection.kept)
    summary = structs.replace(
        _count_published(selection.summary, published, stored),
        max_contribution=int(max(carried_over.max(initial=0), with_new.max(initial=0))),
        records_seen_before=int(seen.sum()),
        records_too_old=int(too_old.sum()),
    )
    taken = selection.kept | take_or(published.updated, ledger_record, default=False)
    return Addition(taken, stored.ids_leaving(staying & ~published.updated), summary, selection.busiest_owners)


def _decide_on_published(
    inputs: Inputs, options: Options, stored: Ledger, upkeep: Upkeep, extracted: np.ndarray
) -> _Published:
    """Decide which published records stay. `extracted` has the places in the ledger of those that the extract has."""
    corrections, ledger = None, stored
    is_delivered = np.bincount(extracted, minlength=len(stored.ids)) > 0
    if upkeep.updates:
        corrections = read_corrections(inputs.records, inputs.ownership, stored, options)
        ledger, is_delivered = corrections.ledger, corrections.is_delivered
    fates = decide_fates(upkeep, ledger.facts, is_delivered)
    wanted = fates.wanted
    if corrections is not None:
        wanted = wanted & ~_flag_unknown_gains(corrections, wanted, inputs, options)
        wanted = wanted & ~_flag_gains_without_room(corrections, wanted, fates.expiring, options, inputs.capacities)
    ledger = replace(ledger.charging_only(~fates.expiring), active=wanted)
    staying = flag_staying_records(ledger, options, inputs.capacities, inputs.withdrawn_ids)
    if corrections is None and inputs.ownership is not None:
        _refuse_added_owners(inputs.ownership, options, ledger, staying)
    ledger = ledger.without(find_exempt_users(options, inputs.capacities))
    return _Published(ledger, corrections, fates, staying, updated=staying & is_delivered & upkeep.updates)


def _count_published(summary: Summary, published: _Published, stored: Ledger) -> Summary:
    fates, corrections = published.fates, published.corrections
    is_withdrawn = stored.active & ~(published.staying | fates.expiring | fates.removed)
    return structs.replace(
        summary,
        records_carried_over=int(published.staying.sum()),
        records_withdrawn=int(is_withdrawn.sum()),
        records_of_window=int(fates.of_window.sum()),
        records_vanished=int(fates.absent.sum()),
        records_updated=int(published.updated.sum()) if corrections else None,
        records_gaining_owners=int(corrections.has_gained.sum()) if corrections else 0,
        records_expired=int((stored.active & fates.expiring).sum()),
    )


def _flag_unknown_gains(corrections: Corrections, wanted: np.ndarray, inputs: Inputs, options: Options) -> np.ndarray:
    """Flag the wanted records that have gained an owner who is not in `known_users`, and report them."""
    flags = np.zeros_like(wanted)
    if options.uses_known_users and len((gained := corrections.gained.charging_only(wanted)).users):
        is_unknown = flag_unknown_users(gained.keys, options, inputs.capacities)[gained.users]
        flags[gained.entry_records()[is_unknown]] = True
        report_unknown_gains(int(flags.sum()), options)
    return flags


def report_unknown_gains(count: int, options: Options) -> None:
    """Warn of published records that have gained an unknown owner, or refuse them if the options say so."""
    found = f"Published records that have gained an owner who is not in known_users: {count:,}."
    if count and options.on_missing_owner == "error":
        raise BoundingError(f"{found} {HOW_TO_ADMIT}")
    if count:
        log.warning("%s They are withdrawn.", found)


def _flag_gains_without_room(
    corrections: Corrections, wanted: np.ndarray, expiring: np.ndarray, options: Options, per_user: Capacities | None
) -> np.ndarray:
    """Let the wanted records compete for the room of the owners that they have gained, and flag those that lose."""
    exempt = find_exempt_users(options, per_user)
    gained = corrections.gained.charging_only(wanted).without(exempt)
    contenders = np.flatnonzero(is_contending := np.diff(gained.offsets) > 0)
    if not len(contenders):
        return is_contending
    spent, users = corrections.earlier.charging_only(~expiring).without(exempt), len(gained.keys)
    capacities, _ = capacities_of(gained.keys, options.capacity, per_user)
    room = np.maximum(capacities - np.bincount(spent.users, minlength=users), 0)
    contest = Contest(Hypergraph(gained.offsets, gained.users, users), room, gained.keys.take)
    if options.group_capacity:
        contest = contest.with_group_caps(gained.groups, options.group_capacity, spent)
    order = contenders[shuffle(gained.ids.take(contenders), options.seed)].astype(np.int32)
    losers: np.ndarray = is_contending & (rounds.under_shared_order(contest.graph, contest.room, order).kept_in == 0)
    return losers


def _refuse_added_owners(table: Source, options: Options, ledger: Ledger, staying: np.ndarray) -> None:
    """Refuse a link table that gives a published record another owner, even if this run does not bring the record."""
    links = read_links(table, table, ledger.ids, options.without_order(), staying)
    ledger_user = pc.index_in(links.keys, ledger.keys).fill_null(len(ledger.keys)).to_numpy()
    now = links.records.astype(np.int64) << 32 | ledger_user[links.users]
    added = now[~np.isin(now, ledger.pairs())]
    if len(added):
        ids = read_record_ids(table, link_id_column(table, options))
        row = int(np.argmax(positions_in(ids, ledger.ids) == added[0] >> 32))
        raise BoundingError(f"{table.place(row)}: this {OTHER_OWNERS}")


def _first_with_other_owners(
    graph: Hypergraph, ledger_user: np.ndarray, released: Hypergraph, ledger_record: np.ndarray, may_have_fewer: bool
) -> int | None:
    """Return the first row whose owners differ from those that it was released with, or None."""
    rows = np.flatnonzero(ledger_record >= 0)
    now, then = graph.take(rows), released.take(ledger_record[rows])
    width = np.int64(released.user_count + 1)
    differing = (np.setdiff1d if may_have_fewer else np.setxor1d)(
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
