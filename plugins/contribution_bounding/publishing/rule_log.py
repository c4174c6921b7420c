"""Add an entry to the log of a dataset's rules.

A run, `withdraw` and `readmit` each commit numbered entries. An entry has two effects:

- It changes the rules in force, which every later run loads before it selects: see `state`.
- It names the versions that the change makes unfit for training, so that trainers refuse them: see `core.access`.

Aliases and late owners both give somebody more of the stored records, so both take the same path: every version is
counted again, and one that holds somebody who is out, or whose b has risen, is closed.

A run's lifts of opt-outs are the one change that is listed in its manifest instead, so they count only if it publishes.
"""

from __future__ import annotations

import logging
import secrets
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.core.access import most_if_merged
from contribution_bounding.core.dataset import FENCES, create_json
from contribution_bounding.core.documents import MATCHING_VERSION, RULES_FORMAT, LogEntry, Recount
from contribution_bounding.core.stores import require_exclusive_create
from contribution_bounding.options.parsing import describe_age
from contribution_bounding.ownership.id_sets import NO_IDS, IdSet
from contribution_bounding.ownership.matching import match_again
from contribution_bounding.publishing.holdings import Holdings, count_by_user, find_holdings
from contribution_bounding.publishing.private_files import store_table, tabulate_ids
from contribution_bounding.publishing.rule_tables import PlannedLimits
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
    assert changes.by != "lift"
    dataset, before, after = state.dataset, state.rules, state.rules.after(changes)
    learnt, knowing = changes.learnt, state.knowing(changes.learnt)
    gaining = IdSet.of(match_again(learnt.late["owner"], state.id_rules, "the ledger"))
    named = IdSet.of(match_again(learnt.of_snapshot["owner"], state.id_rules, "the ledger"))
    out_already = after.out & (gaining | named)
    if found is None:
        newly_out = after.out - before.out  # by a new opt-out, or as a new alias of somebody who is out
        found = find_holdings(knowing, newly_out | out_already, after.records - before.records, despite_damage=True)
    effect = weigh_aliases(before, after, changes, state.changes)
    recounts = tuple(_count_again(knowing, after, effect, gaining))

    require_exclusive_create(dataset.root)
    format_version = _choose_format(state, changes, run)
    folder = f"_ledger/opt-outs-{secrets.token_hex(8)}"
    entry = LogEntry(
        format_version=format_version,
        number=len(state.entries) + 1,
        by=changes.by,
        recorded_at=datetime.now(UTC).isoformat(),
        data_time=changes.data_time.astimezone(UTC).isoformat() if changes.data_time else None,
        run_token=token,
        exact_ids=state.id_rules.is_exact,
        users=store_table(dataset, f"{folder}/users.parquet", tabulate_ids(changes.users)),
        records=store_table(dataset, f"{folder}/records.parquet", tabulate_ids(changes.records)),
        aliases=store_table(dataset, f"{folder}/aliases.parquet", changes.aliases),
        limits=run.limits.store_changes(dataset, folder) if run else (),
        late_owners=store_table(dataset, f"{folder}/late-owners.parquet", learnt.late),
        snapshot_owners=store_table(dataset, f"{folder}/snapshot-owners.parquet", learnt.of_snapshot),
        ceiling=changes.ceiling,
        retain_for=changes.retain_for,
        versions_seen=state.last_version,
        versions_holding=_list_versions_to_close(state, changes, found),
        recounts=recounts,
        replaces_recounts=effect.is_correction,
        ids_merged=effect.ids_merged,
        most_gained=_most_of_one_user(learnt.late, after, state),
        matching_version=MATCHING_VERSION if learnt.is_complete else 0,
        versions_incomplete=tuple(sorted(knowing.incomplete)) if learnt.is_complete else (),
        has_all_limits=run is not None and run.has_all_limits,
        warnings=(
            *effect.warnings,
            *_warn_of_looser_rules(before, changes, run),
            *_warn_of_learnt(learnt, len(out_already)),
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


def _list_versions_to_close(state: DatasetState, changes: Changes, found: Holdings) -> tuple[int, ...]:
    versions = set(found.versions_holding)
    if changes.by != "readmit" and (changes.users or changes.records or len(changes.aliases)):
        # A snapshot whose manifest is absent could not be searched, and may come back from a backup.
        versions |= set(range(1, state.last_version)) - {manifest.version for manifest in state.manifests}
    return tuple(sorted(versions))


def _count_again(state: DatasetState, rules: Rules, effect: AliasEffect, gaining: IdSet) -> Iterator[Recount]:
    """Yield the b of each version in which these aliases or late owners give a user more records than it states."""
    may_raise_b = effect.ids_merged > 1 or any(manifest.exempt for manifest in state.manifests)
    if effect.is_correction:  # all earlier recounts are void, also those for late owners
        gaining = IdSet.of(match_again(state.late_owners["owner"], state.id_rules, "the ledger"))
    ids = rules.aliases.all_ids_of(gaining) | (effect.ids if may_raise_b else NO_IDS)
    if not (state.manifests and ids):
        return
    for manifest, counts in count_by_user(state, state.manifests, ids, rules.aliases, despite_damage=True):
        most = most_if_merged(manifest, effect.ids_merged) if counts is None else counts.most
        if most > manifest.max_contribution:
            yield Recount(manifest.version, most)


def _most_of_one_user(late: pa.Table, rules: Rules, state: DatasetState) -> int:
    users = rules.aliases.resolve(match_again(late["owner"], state.id_rules, "the ledger"))
    return int(pc.max(pc.value_counts(users).field("counts")).as_py() or 0)


def _warn_of_learnt(learnt: LearntOwners, out_already: int) -> Iterator[str]:
    if records := len(IdSet.of(learnt.late["record_id"])):
        yield f"Published records that have an owner who was not known: {records:,}. Every version was counted again."
    if out_already:
        yield (
            f"Users who had opted out, and own published records that were not known to be theirs: {out_already:,}. "
            "The versions that hold those are closed. If they were erased, repeat the erasure."
        )


def _choose_format(state: DatasetState, changes: Changes, run: OfRun | None) -> int:
    """Return the entry's format. If no manifest has it yet, put up the fence that stops older releases."""
    changes_limits = run is not None and run.limits.count("is_changed") > 0
    may_raise_b = len(changes.aliases) or len(changes.learnt.late)
    is_more_than_opt_outs = may_raise_b or changes_limits or changes.ceiling or changes.retain_for
    format_version = RULES_FORMAT if is_more_than_opt_outs else state.lowest_format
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
