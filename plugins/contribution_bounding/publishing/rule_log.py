"""Add an entry to the log of a dataset's rules.

A run, `withdraw` and `readmit` each commit numbered entries. An entry has two effects:

- It changes the rules in force, which every later run loads before it selects: see `state`.
- It names the versions that the change makes unfit for training, so that trainers refuse them: see `core.access`.

Aliases and late owners both give somebody more of the stored records, so both take the same path: every version is
counted again, and one that holds somebody who is out, or whose b has risen, is closed.

A run's lifts of opt-outs are the one change that is listed in its manifest instead, so they count only if it publishes.

A member of a registry commits aliases, late owners and its ceiling there first: see `shared_log`.
"""

from __future__ import annotations

import logging
import secrets
from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.core.access import most_if_merged
from contribution_bounding.core.dataset import FENCES, create_json
from contribution_bounding.core.documents import (
    MATCHING_VERSION,
    REGISTRY_FORMAT,
    RULES_FORMAT,
    LogEntry,
    Membership,
    Recount,
)
from contribution_bounding.core.stores import require_exclusive_create
from contribution_bounding.options.parsing import describe_age
from contribution_bounding.ownership.capacities import Capacities, capacities_of
from contribution_bounding.ownership.id_sets import NO_IDS, IdSet
from contribution_bounding.ownership.matching import match_again
from contribution_bounding.publishing.holdings import Holdings, count_by_user, find_holdings
from contribution_bounding.publishing.private_files import store_table, tabulate_ids
from contribution_bounding.publishing.rule_tables import PlannedLimits, load_limits
from contribution_bounding.publishing.shared_log import find_unapplied, share_changes
from contribution_bounding.publishing.state import DatasetState
from contribution_bounding.rules.alias_changes import AliasEffect, weigh_aliases
from contribution_bounding.rules.in_force import Changes, Rules
from contribution_bounding.rules.learnt_owners import LearntOwners

log = logging.getLogger(__name__)


class OfRun(NamedTuple):
    """What only a run's entry has."""

    limits: PlannedLimits
    has_all_limits: bool  # its capacities replace all personal limits


def commit_entry(
    state: DatasetState,
    changes: Changes,
    found: Holdings | None = None,
    run: OfRun | None = None,
    token: str | None = None,
) -> DatasetState | None:
    """Add an entry that closes the versions which these changes make unfit, and return the state with it.

    None means that another entry came first: load the state again.

    :param found: where those who go out are, if the caller has searched for them already
    :param token: by which the caller will know this entry again
    """
    membership = changes.membership
    concerns_registry = len(changes.aliases) or len(changes.learnt.owners) or changes.ceiling
    if state.membership and not membership and concerns_registry:
        membership = share_changes(state, changes)
        if membership is None:
            apply_shared_rules(state.load_again())
            return None
    return _commit(state, replace(changes, membership=membership), found, run, token)


def apply_shared_rules(state: DatasetState, token: str | None = None) -> DatasetState:
    """Return the state once the dataset has applied all that its registry holds, if it has one."""
    while state.membership and (changes := find_unapplied(state, state.membership)) is not None:
        state = commit_entry(state, changes, token=token) or state.load_again()
    return state


def _commit(
    state: DatasetState, changes: Changes, found: Holdings | None, run: OfRun | None, token: str | None
) -> DatasetState | None:
    assert changes.by != "lift"
    dataset, before, after = state.dataset, state.rules, state.rules.after(changes)
    learnt, knowing = changes.learnt, state.knowing(changes.learnt)
    gaining = IdSet.of(match_again(learnt.late["owner"], state.id_rules, "the ledger"))
    named = IdSet.of(match_again(learnt.of_snapshot["owner"], state.id_rules, "the ledger"))
    gaining_while_out = after.out & (gaining | named)
    if learnt.with_real_ids:  # earlier releases followed no record into another snapshot
        found = find_holdings(knowing, after.out, despite_damage=True)
    if found is None:
        newly_out = after.out - before.out  # by a new opt-out, or as a new alias of somebody who is out
        found = find_holdings(
            knowing, newly_out | gaining_while_out, after.records - before.records, despite_damage=True
        )
    by_new_alias = after.aliases.all_ids_of(before.listed_as_out) - before.out if len(changes.aliases) else NO_IDS
    out_already = found.users_found & ((gaining_while_out & before.out) | by_new_alias)
    if changes.is_shared and not _is_same_registry(state.membership, changes.membership):  # it joins too late for them
        out_already = found.users_found
    their_records = _list_records_of_withdrawn(knowing, after, found)
    effect = weigh_aliases(before, after, changes, state.changes)
    # No run of this dataset comes with a shared alias, to publish a version that keeps the merged person's limit.
    recounts, over_capacity = _count_again(
        knowing, after, effect, gaining | effect.ids if changes.is_shared else gaining
    )

    require_exclusive_create(dataset.root)
    format_version = _choose_format(state, changes, run)
    folder = f"_ledger/opt-outs-{secrets.token_hex(8)}"
    # With a file of users, release 0.3.0 too knows the folder as this entry's, and closes a version that races it.
    has_owner_files = len(learnt.late) + len(learnt.of_snapshot) + len(their_records) > 0
    entry = LogEntry(
        format_version=format_version,
        number=len(state.entries) + 1,
        by=changes.by,
        recorded_at=datetime.now(UTC).isoformat(),
        data_time=changes.data_time.astimezone(UTC).isoformat() if changes.data_time else None,
        run_token=token,
        exact_ids=state.id_rules.is_exact,
        users=store_table(dataset, f"{folder}/users.parquet", tabulate_ids(changes.users), even_empty=has_owner_files),
        records=store_table(dataset, f"{folder}/records.parquet", tabulate_ids(changes.records)),
        aliases=store_table(dataset, f"{folder}/aliases.parquet", changes.aliases),
        limits=run.limits.store_changes(dataset, folder) if run else (),
        late_owners=store_table(dataset, f"{folder}/late-owners.parquet", learnt.late),
        snapshot_owners=store_table(dataset, f"{folder}/snapshot-owners.parquet", learnt.of_snapshot),
        their_records=store_table(dataset, f"{folder}/their-records.parquet", their_records),
        ceiling=changes.ceiling,
        retain_for=changes.retain_for,
        versions_seen=state.last_version,
        versions_holding=tuple(sorted(_list_versions_to_close(state, changes, found) | over_capacity)),
        recounts=recounts,
        replaces_recounts=effect.is_correction,
        ids_merged=effect.ids_merged,
        most_gained=_most_of_one_user(learnt.late, after, state),
        matching_version=MATCHING_VERSION if learnt.is_complete else 0,
        versions_incomplete=tuple(sorted(knowing.incomplete)) if learnt.is_complete else (),
        versions_with_real_ids=tuple(sorted(learnt.with_real_ids)),
        has_all_limits=run is not None and run.has_all_limits,
        membership=changes.membership,
        is_shared=changes.is_shared,
        warnings=(
            *changes.warnings,
            *effect.warnings,
            *_warn_of_looser_rules(before, changes, run),
            *_warn_of_learnt(learnt, len(out_already)),
            *_warn_of_other_members(before, after, changes),
        ),
    )
    if not dataset.commit(entry):
        (dataset.root / folder).remove()
        return None
    for warning in entry.warnings:
        log.warning("%s", warning)
    if entry.folder_name:
        dataset.mark_committed(entry.folder_name, entry)
    return state.with_entry(entry, changes)


def _is_same_registry(before: Membership | None, after: Membership | None) -> bool:
    return before is not None and after is not None and before.registry == after.registry


def _warn_of_other_members(before: Rules, after: Rules, changes: Changes) -> Iterator[str]:
    if changes.is_shared or not (len(changes.aliases) and before.withdrawn_everywhere):
        return
    now, earlier = (rules.aliases.all_ids_of(before.withdrawn_everywhere) for rules in (after, before))
    if ids := now - earlier:
        yield (
            f"New aliases of users who were withdrawn from the registry: {len(ids):,}. Any member may still store "
            "their records. If they were erased, repeat that erasure on the registry."
        )


def _list_records_of_withdrawn(state: DatasetState, rules: Rules, found: Holdings) -> pa.Table:
    """Return the `record_id` and `owner` of what was found of withdrawn users, in snapshots that have real ids."""
    pairs = pa.table({"record_id": found.owned["record_id"], "owner": found.users.array.take(found.owned["user"])})
    if not (len(pairs) and state.newest and state.newest.mode == "replace"):
        return pairs[:0]
    is_withdrawn = rules.aliases.all_ids_of(rules.withdrawn).holds(pairs["owner"])
    return pairs.filter(
        pa.array(is_withdrawn & found.records_in_any(state.snapshots_with_ids).holds(pairs["record_id"]))
    )


def _list_versions_to_close(state: DatasetState, changes: Changes, found: Holdings) -> set[int]:
    versions = set(found.versions_holding)
    if changes.by != "readmit" and (changes.users or changes.records or len(changes.aliases)):
        # A snapshot whose manifest is absent could not be searched, and may come back from a backup.
        versions |= set(range(1, state.last_version)) - {manifest.version for manifest in state.manifests}
    return versions


def _count_again(
    state: DatasetState, rules: Rules, effect: AliasEffect, gaining: IdSet
) -> tuple[tuple[Recount, ...], set[int]]:
    """Return each b that these aliases or late owners raise, and the versions in which such an owner is over a cap."""
    may_raise_b = effect.ids_merged > 1 or any(manifest.exempt for manifest in state.manifests)
    late = state.late_owners if effect.is_correction else state.learnt.late  # a correction voids all earlier recounts
    ids = IdSet.of(match_again(late["owner"], state.id_rules, "the ledger"))
    ids = rules.aliases.all_ids_of(ids) | (effect.ids if may_raise_b else NO_IDS)
    if not (state.manifests and ids):
        return (), set()
    limits = Capacities.of_rows(load_limits(state).drop_null()).merge_aliases(rules.aliases) if gaining else None
    gaining_users, recounts, over_capacity = IdSet.of(rules.aliases.resolve(gaining.array)), [], set()
    for manifest, counts in count_by_user(state, state.manifests, ids, rules.aliases, despite_damage=True):
        if counts is None:
            gained = _most_of_one_user(late.filter(pc.field("released_in") == manifest.version), rules, state)
            most = most_if_merged(manifest, effect.ids_merged, gained)
        else:
            most = counts.most
        if most > manifest.max_contribution:
            recounts.append(Recount(manifest.version, most))
        elif counts is not None and limits is not None:
            capacities, _ = capacities_of(counts.users, state.capacity_without_limit(manifest), limits)
            if ((counts.records > capacities) & gaining_users.holds(counts.users)).any():
                over_capacity.add(manifest.version)
    return tuple(recounts), over_capacity


def _most_of_one_user(late: pa.Table, rules: Rules, state: DatasetState) -> int:
    users = rules.aliases.resolve(match_again(late["owner"], state.id_rules, "the ledger"))
    return int(pc.max(pc.value_counts(users).field("counts")).as_py() or 0)


def _warn_of_learnt(learnt: LearntOwners, out_already: int) -> Iterator[str]:
    if records := len(IdSet.of(learnt.late["record_id"])):
        yield f"Published records that have an owner who was not known: {records:,}. Every version was counted again."
    if out_already:
        yield (
            f"Users who had opted out, and own published records that were not known to be theirs: {out_already:,}. "
            "The versions that hold those are closed. If an earlier request erased them, repeat the erasure."
        )


def _choose_format(state: DatasetState, changes: Changes, run: OfRun | None) -> int:
    """Return the entry's format. If no manifest has it yet, put up the fence that stops older releases."""
    changes_limits = run is not None and run.limits.count("is_changed") > 0
    may_raise_b = len(changes.aliases) or len(changes.learnt.late)
    is_more_than_opt_outs = may_raise_b or changes_limits or changes.ceiling or changes.retain_for
    needed = REGISTRY_FORMAT if changes.membership else RULES_FORMAT if is_more_than_opt_outs else 0
    format_version = max(needed, state.lowest_format)
    if all(manifest.format_version < format_version for manifest in state.manifests):
        create_json(state.dataset.root / FENCES[format_version], {"format_version": format_version})
    return format_version


def _warn_of_looser_rules(before: Rules, changes: Changes, run: OfRun | None) -> Iterator[str]:
    if run and (ended := run.limits.count("is_ended")):
        yield f"Personal limits that were ended: {ended:,}."
    if changes.ceiling and before.ceiling and changes.ceiling.allows_more_than(before.ceiling):
        yield changes.ceiling.describe_rise_from(before.ceiling)
    if changes.retain_for and before.retain_for and changes.retain_for > before.retain_for:
        yield f"retain_for was raised from {describe_age(before.retain_for)} to {describe_age(changes.retain_for)}."
