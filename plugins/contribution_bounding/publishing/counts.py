"""Tell a registry what it needs to account for a member: each person's records in each version, and earlier runs.

It only writes what is absent or out of date, so any step may call it, and a repeat finishes what a kill has left.
`core.people` reads the result, and says why it is sound in between.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from msgspec.structs import replace

from contribution_bounding.core.access import trainers_total, true_max_contributions
from contribution_bounding.core.documents import REGISTRY_FORMAT, Manifest, Membership, Reservation
from contribution_bounding.core.people import EVERYBODY_ELSE, EXEMPT, list_counts, store_counts
from contribution_bounding.core.registry import Registry, find_unimported
from contribution_bounding.options import IdRules
from contribution_bounding.options.owner_reading import OwnerReading
from contribution_bounding.ownership.id_sets import TEXT, IdSet, as_texts
from contribution_bounding.ownership.matching import match_again
from contribution_bounding.publishing.holdings import Counts, count_by_user
from contribution_bounding.publishing.ledger import since_last_snapshot
from contribution_bounding.publishing.ledger_scan import scan_ledgers
from contribution_bounding.publishing.old_formats import has_older_keys
from contribution_bounding.publishing.shared_log import SharedLog
from contribution_bounding.publishing.state import DatasetState, load_snapshot_owners
from contribution_bounding.publishing.stored_options import read_exempt
from contribution_bounding.rules.learnt_owners import LearntOwners

COUNTS = pa.schema({"person": pa.uint64(), "records": pa.uint16()})


def update_counts(state: DatasetState) -> None:
    """Count the versions that are stored or were trained on, and then import the runs from before it joined."""
    if (membership := state.membership) is None:
        return
    registry, earlier_runs = Registry.of(state.dataset, membership), state.dataset.reservations()
    names = {manifest.version: manifest.counts_name for manifest in state.manifests}
    trained_on = {run.counts for run in registry.runs()} | {names.get(run.version) for run in earlier_runs}
    stored, tables = (state.dataset.root / "versions").names_of_children(), list_counts(registry, membership.member)
    applied = registry.entries[: membership.entries_applied]
    changes = (entry for entry in applied if entry.moves or (entry.gains and entry.member == membership.member))
    last_change = max((entry.number for entry in changes), default=0)
    # A version that is neither trained on nor the latest keeps its table, which is a bound, until it is trained on.
    outdated = {name for name, files in tables.items() if files[-1].entries_applied < last_change}
    outdated &= trained_on | {state.newest and state.newest.counts_name}
    wanted = (item for item in state.manifests if item.counts_name in trained_on or item.folder_name in stored)
    if due := [item for item in wanted if item.counts_name in outdated or item.counts_name not in tables]:
        shared = SharedLog.load(registry)
        for manifest, counts in _tabulate(state, shared, due):
            older = tables.get(manifest.counts_name, [])
            if counts is not None or not older:  # an older table says more than a guess
                _store(
                    registry,
                    membership,
                    manifest.counts_name,
                    _guess(state, shared, manifest) if counts is None else counts,
                )
                for table in older:
                    table.file.remove()
    _import_runs(registry, membership, earlier_runs, names)


def _store(registry: Registry, membership: Membership, name: str, counts: pa.Table) -> None:
    store_counts(registry, (membership.member, name), membership.entries_applied, counts)


def _charge_everybody(records: int) -> pa.Table:
    return pa.table([[EVERYBODY_ELSE], [min(records, EXEMPT)]], schema=COUNTS)


def _guess(state: DatasetState, shared: SharedLog, manifest: Manifest) -> pa.Table:
    """Return the table of a version whose owners are unknown: everybody has its b, unless they were exempt."""
    exempt = match_again(read_exempt(state.dataset, manifest), state.id_rules)
    people = shared.make_pseudonyms(IdSet.of(state.rules.aliases.resolve(exempt)).array)
    b = true_max_contributions(state.manifests, state.entries)[manifest.version]
    return pa.concat_tables([_charge_everybody(b), pa.table([people, [EXEMPT] * len(people)], schema=COUNTS)])


def _has_todays_ids(manifest: Manifest, today: OwnerReading) -> bool:
    """Tell whether its ledger gives each person's id as it is matched today. Exact ids can still be made loose."""
    then = OwnerReading.of(manifest.options)
    return then.pattern == today.pattern and (then.is_exact or not today.is_exact)


def _tabulate(
    state: DatasetState, shared: SharedLog, due: Sequence[Manifest]
) -> Iterator[tuple[Manifest, pa.Table | None]]:
    """Yield each version with its table. It has none if its owners are unknown, or have other ids than today."""
    alike = {item.version for item in due if _has_todays_ids(item, shared.reading)}
    yield from ((item, None) for item in due if item.version not in alike)
    chains: list[Sequence[Manifest]] = [[item] for item in due if item.version in alike]
    if chains and due[0].mode == "append":
        chains = [[*since_last_snapshot(state.manifests[: min(alike)]), *state.manifests[min(alike) : max(alike)]]]
    for chain in chains:
        pseudonyms = None
        for manifest, counts in _count_everybody(state, chain):
            if manifest.version in alike and counts is None:
                yield manifest, None
            elif manifest.version in alike and counts is not None:
                pseudonyms = shared.make_pseudonyms(counts.users) if pseudonyms is None else pseudonyms
                records = np.where(counts.is_exempt, EXEMPT, np.minimum(counts.records, EXEMPT))
                yield manifest, pa.table([pseudonyms[records > 0], records[records > 0]], schema=COUNTS)


def _count_everybody(state: DatasetState, chain: Sequence[Manifest]) -> Iterator[tuple[Manifest, Counts | None]]:
    if (version := chain[-1].version) in state.snapshots_with_ids:
        # An owner whom a later snapshot names raises no b, as the record may have grown. But a budget takes the doubt.
        named = load_snapshot_owners(state.dataset, [item for item in state.entries if item.versions_seen >= version])
        state = state.knowing(LearntOwners(late=named.set_column(1, "released_in", pa.repeat(version, len(named)))))
    last = chain[-1]
    if (
        last.mode == "replace"
        and not has_older_keys(last)
        and state.id_rules == IdRules(OwnerReading.of(last.options).is_exact)
    ):
        return iter([(last, _count_snapshot(state, last))])
    ledgers = scan_ledgers(state, chain, 0, despite_damage=True)
    owners = IdSet.of(*(pc.unique(batch["owners"].flatten()) for _, batches, _ in ledgers for batch in batches))
    ids = IdSet.of(match_again(owners.array, state.id_rules, "the ledger"))
    return count_by_user(state, chain, ids, state.rules.aliases, despite_damage=True)


def _count_snapshot(state: DatasetState, manifest: Manifest) -> Counts | None:
    """Count a ledger of today's keys, in about half the time. A row names an id once, so most need no search."""
    _, batches, is_whole = next(scan_ledgers(state, [manifest], 0, despite_damage=True))
    owners = [batch["owners"].filter(pc.invert(batch["withdrawn"])).flatten() for batch in batches]
    ids, records = pc.value_counts(pa.chunked_array(owners, TEXT)).flatten()
    aliases, exempt = state.rules.aliases, as_texts(read_exempt(state.dataset, manifest))
    late = as_texts(state.late_owners_in([manifest])["owner"])  # which may have an older key
    others = IdSet.of(aliases.keys, aliases.users, exempt, late, match_again(late, state.id_rules, "the ledger"))
    is_plain = ~others.holds(ids)
    searched = IdSet.of(match_again(ids.filter(pa.array(~is_plain)), state.id_rules, "the ledger"))
    _, counts = next(count_by_user(state, [manifest], searched, aliases, despite_damage=True))
    if counts is None or not is_whole:
        return None
    users = pa.concat_arrays([ids.filter(pa.array(is_plain)), counts.users])
    is_exempt = np.append(np.zeros(is_plain.sum(), np.bool_), counts.is_exempt)
    return Counts(users, np.append(records.to_numpy()[is_plain], counts.records), is_exempt)


def _import_runs(
    registry: Registry, membership: Membership, earlier_runs: Sequence[Reservation], names: dict[int, str]
) -> None:
    """Add each run to the registry's sequence, whatever the budget: it has happened. The stricter total goes on."""
    while earlier_runs:
        runs = registry.runs()
        if not (absent := find_unimported(earlier_runs, [run for run in runs if run.member == membership.member])):
            return
        run, with_total = absent[0], [side for side in (runs, earlier_runs) if trainers_total(side) is not None]
        if (name := names.get(run.version)) is None:  # its manifest is gone
            _store(registry, membership, name := f"{run.version:08d}-run-{run.run}", _charge_everybody(run.capacity))
        total = min((trainers_total(side) or 0 for side in with_total), default=None)
        imported = replace(
            run,
            format_version=REGISTRY_FORMAT,
            run=len(runs) + 1,
            member=membership.member,
            counts=name,
            run_before_joining=run.run,
            total_epsilon=total,
            trainers_total=total,
            composed_delta=min((side[-1].composed_delta for side in with_total), default=run.composed_delta),
        )
        registry.store.commit(imported)
