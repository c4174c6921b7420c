"""Bring datasets up to date with rules that came from elsewhere: from another run, or from their registry."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable
from typing import TypeVar

from contribution_bounding.core.access import closed_versions
from contribution_bounding.core.coverage import versions_to_read_again
from contribution_bounding.core.dataset import Dataset, latest
from contribution_bounding.core.documents import LogEntry
from contribution_bounding.core.errors import describe_safely
from contribution_bounding.core.registry import Registry, membership_in
from contribution_bounding.publishing.counts import update_counts
from contribution_bounding.publishing.listing import list_versions, sum_up_registry
from contribution_bounding.publishing.rule_log import apply_shared_rules
from contribution_bounding.publishing.state import DatasetState
from contribution_bounding.results.commands import ListedVersion, Spending

log = logging.getLogger(__name__)

Result = TypeVar("Result")


def catch_up_if_due(dataset: Dataset) -> None:
    """Publish the latest version again if a backfill, a racing run, the registry or today's reading has closed it."""
    manifests = dataset.manifests()
    entries, newest = dataset.log_entries(manifests), latest(manifests)
    if newest and (newest.version in closed_versions(manifests, entries) or versions_to_read_again(manifests, entries)):
        from contribution_bounding.pipeline.republish import catch_up  # it loads the engine

        catch_up(dataset)


def update_counts_of(dataset: Dataset) -> None:
    """Give a member's registry the counts that it lacks. Trainers refuse a version until it has them."""
    if membership_in(dataset.read_all(LogEntry)):
        update_counts(DatasetState.load(dataset))


def update_other_members(dataset: Dataset) -> None:
    """Open again the members that lag behind the registry of this one. One that is out of reach stays closed."""
    if (membership := membership_in(dataset.read_all(LogEntry))) is None:
        return
    registry = Registry.of(dataset, membership)

    def update(other: Dataset) -> None:
        position = membership_in(other.read_all(LogEntry))
        if position and registry.pending_for(position):
            apply_to(other, registry)
            catch_up_if_due(other)
            update_counts_of(other)

    others = [member for member in registry.present if member != membership.member]
    for problem in visit_members(registry, others, update)[1].values():
        log.warning("Another member of the registry may stay closed until its own next run. %s", problem)


def apply_to(dataset: Dataset, registry: Registry, token: str | None = None) -> DatasetState:
    """Apply a registry's rules to one of its members, which closes the versions that break them."""
    log.info("Applying the registry's rules to %s.", dataset.root)
    return apply_shared_rules(DatasetState.load(dataset, registry.entries[0].exact_ids), token)


def list_members(registry: Registry) -> tuple[Spending, list[tuple[str, list[ListedVersion]]], list[str]]:
    """Return a registry's budget, each member's place with its versions, and the members that cannot be listed."""
    listed, problems = visit_members(registry, registry.present, lambda item: list_versions(item, with_registry=False))
    members = [(registry.name_member(member), rows) for member, rows in listed.items()]
    return sum_up_registry(registry), members, list(problems.values())


def visit_members(
    registry: Registry, members: Iterable[str], work: Callable[[Dataset], Result]
) -> tuple[dict[str, Result], dict[str, str]]:
    """Do some work on each member. Return the results, and a sentence on each member at which it has failed."""
    results, problems = {}, {}
    for member in members:
        try:
            results[member] = work(registry.open_member(member)[0])
        except Exception as error:  # whatever its store's driver raises, the others must have their turn
            problems[member] = f"{registry.name_member(member)}: {describe_safely(error)}"
    return results, problems
