"""A dataset at a glance: its versions, the rules in force, and the budget spent."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import pyarrow as pa
from msgspec.structs import replace

from contribution_bounding.core.access import (
    EXPIRED,
    ceiling_in_force,
    closed_versions,
    expired_versions,
    find_delta,
    find_limit,
    pruned_versions,
    true_max_contributions,
)
from contribution_bounding.core.coverage import NOT_READ_AGAIN, describe_uncovered, versions_to_read_again
from contribution_bounding.core.dataset import Dataset
from contribution_bounding.core.documents import LogEntry, Manifest, Reservation, shared_fields
from contribution_bounding.core.errors import AlteredError, describe_safely
from contribution_bounding.core.people import People
from contribution_bounding.core.registry import Registry, describe_lag, membership_in
from contribution_bounding.ownership.id_sets import IdSet, as_texts
from contribution_bounding.publishing.rule_tables import load_limits
from contribution_bounding.publishing.state import DatasetState
from contribution_bounding.publishing.versions import require_latest
from contribution_bounding.results.commands import ListedVersion, Overview, RuleCounts, Spending


def list_versions(dataset: Dataset, *, with_registry: bool = True) -> list[ListedVersion]:
    """List every version, and say whether it opens for training. The latest one carries the overview."""
    manifests = dataset.manifests()
    newest, entries = require_latest(dataset, manifests), dataset.log_entries(manifests)
    pruned, closed = pruned_versions(dataset, manifests), closed_versions(manifests, entries)
    closed = dict.fromkeys(expired_versions(manifests), EXPIRED) | closed
    true_b = true_max_contributions(manifests, entries)
    stored = [item.version for item in manifests if item.version in closed and dataset.has_folder_of(item)]
    if lag := describe_lag(dataset, entries):
        closed = {item.version: lag for item in manifests if item.version not in pruned} | closed
    overview = replace(_build_overview(dataset, manifests, entries, stored, with_registry), is_lagging=lag is not None)
    return [
        ListedVersion(
            **shared_fields(manifest, ListedVersion),
            uri=(dataset.root / manifest.path).uri,
            latest=manifest is newest,
            pruned=manifest.version in pruned,
            opens=manifest.version not in pruned and manifest.version not in closed,
            closed_because=closed.get(manifest.version),
            true_max_contribution=true_b[manifest.version],
            overview=overview if manifest is newest else None,
        )
        for manifest in manifests
    ]


def _build_overview(
    dataset: Dataset,
    manifests: Sequence[Manifest],
    entries: Sequence[LogEntry],
    stored: Collection[int],
    with_registry: bool,
) -> Overview:
    """Whoever may list the versions need not be able to read all else, so what cannot be read becomes a warning."""
    rules, spending, warnings = None, None, []
    if versions_to_read_again(manifests, entries):
        warnings.append(NOT_READ_AGAIN)
    try:
        rules = _count_rules(DatasetState.load(dataset))
    except (AlteredError, PermissionError) as error:
        warnings.append(f"The rules could not be counted. {describe_safely(error)}")
    try:
        if membership := membership_in(entries):
            spending = sum_up_registry(Registry.of(dataset, membership)) if with_registry else None
        else:
            spending = _sum_up(dataset.reservations(), manifests, entries)
    except (AlteredError, PermissionError) as error:
        warnings.append(f"What was spent is unknown. {describe_safely(error)}")
    return Overview(
        rules=rules,
        exempt_owners=require_latest(dataset, manifests).exempt_owners,
        left_to_delete=tuple(stored),
        spending=spending,
        warnings=tuple(warnings),
    )


def _sum_up(runs: Sequence[Reservation], manifests: Sequence[Manifest], entries: Sequence[LogEntry]) -> Spending:
    true_b, ceiling = true_max_contributions(manifests, entries), ceiling_in_force(entries)
    total = find_limit(runs, ceiling)[0]
    if not runs:
        return Spending(training_runs=0, composed_epsilon=0.0, total_epsilon=total, max_epsilon=ceiling)
    return Spending(
        training_runs=sum(run.kind == "training" for run in runs),
        other_runs=sum(run.kind != "training" for run in runs),
        composed_epsilon=runs[-1].composed_epsilon,
        delta=runs[-1].composed_delta,
        total_epsilon=total,
        max_epsilon=ceiling,
        runs_understated=tuple(run.run for run in runs if true_b.get(run.version, 0) > run.capacity),
        not_covered=tuple(describe_uncovered(manifests, entries, runs)),
    )


def sum_up_registry(registry: Registry) -> Spending:
    """Compose what each person has spent, as it is known now, and return the highest."""
    runs = registry.runs()
    delta = find_delta(runs, registry.ceiling)
    highest, unbounded = People.read(registry, runs).find_highest(delta)
    return Spending(
        training_runs=sum(run.kind == "training" for run in runs),
        other_runs=sum(run.kind != "training" for run in runs),
        composed_epsilon=highest,
        delta=delta,
        total_epsilon=find_limit(runs, registry.ceiling)[0],
        max_epsilon=registry.ceiling,
        not_covered=tuple(registry.describe_uncovered(runs, unbounded)),
        registry=str(registry.store.root),
    )


def _count_rules(state: DatasetState) -> RuleCounts:
    rules, aliases = state.rules, state.rules.aliases

    def find_users(ids: pa.Array) -> IdSet:
        return IdSet.of(aliases.resolve(as_texts(ids)))

    withdrawn = find_users(rules.withdrawn.array)
    return RuleCounts(
        users_opted_out=len(find_users(rules.opted_out.array) - withdrawn),
        users_withdrawn=len(withdrawn),
        records_withdrawn=len(rules.records),
        aliases=aliases.count - len(aliases.vouched_for),
        limits=len(find_users(load_limits(state).drop_null()["id"])),
        retain_for=rules.retain_for,
    )
