"""Make a dataset a member of a registry, and keep each of the two sure of the other's place."""

from __future__ import annotations

import dataclasses
import logging
from contextlib import suppress

from msgspec.structs import replace

from contribution_bounding.core.dataset import Dataset
from contribution_bounding.core.documents import LogEntry, Manifest, Member, Membership
from contribution_bounding.core.errors import AbsentMemberError, RegistryError
from contribution_bounding.core.registry import LASTING_FAULTS, Registry, membership_in, reading_registry
from contribution_bounding.core.storage import Location
from contribution_bounding.errors import BoundingError
from contribution_bounding.options.owner_reading import OwnerReading
from contribution_bounding.publishing.counts import update_counts
from contribution_bounding.publishing.private_files import key_digest
from contribution_bounding.publishing.rule_log import apply_shared_rules, commit_entry
from contribution_bounding.publishing.shared_log import SharedLog, find_unapplied, make_key_check
from contribution_bounding.publishing.state import DatasetState
from contribution_bounding.rules.alias_changes import add_shared_aliases
from contribution_bounding.rules.in_force import Changes

log = logging.getLogger(__name__)

STARTS_REGISTRY = (
    "Publishing started the new registry {}, which has no withdrawal and no other member. If its path is mistyped, run "
    "again with the right one before anything is trained."
)
OWN_WITHDRAWALS = (
    "Users who were withdrawn from this dataset before it joined its registry, and whom other members may still hold: "
    "{:,}. To take them out of all, withdraw them from the registry."
)


def follow_registry(dataset: Dataset, named: Location | None, reading: OwnerReading) -> None:
    """Begin a run: join the registry that it names, or hold it to the one that the dataset has joined."""
    if Registry.at(dataset):
        raise BoundingError(f"{dataset.root} is a registry. Publish to a folder of its own, and give this as registry.")
    while named is not None and _is_free_to_join(state := DatasetState.load(dataset, reading.is_exact), named):
        _try_to_join(state, dataset.reach(named.uri), reading)
    if (membership := membership_in(dataset.read_all(LogEntry))) is None:
        return
    shared = SharedLog.load(_find_registry(dataset, membership, named))
    _require_fit(shared, reading)
    while not _try_to_record_place(dataset, shared, membership.member):
        shared = SharedLog.load(shared.registry)
    update_counts(apply_shared_rules(DatasetState.load(dataset, reading.is_exact)))


def _is_free_to_join(state: DatasetState, named: Location) -> bool:
    """Tell whether a dataset has no registry, or another one that holds nothing but what the dataset brought to it."""
    if state.membership is None or state.membership.registry == named.uri:
        return state.membership is None
    with suppress(RegistryError):  # it may have moved
        registry = Registry.of(state.dataset, state.membership)
        is_unused = all(run.run_before_joining for run in registry.runs())
        is_alone = all(entry.member == state.membership.member for entry in registry.entries)
        return is_unused and is_alone and not named.is_same_place(registry.store.root)
    return False


def _try_to_join(state: DatasetState, store: Dataset, reading: OwnerReading) -> None:
    """The registry's entry comes first, so that no member is ever unknown to an erasure."""
    dataset, shared = state.dataset, _load_for_joining(state, store, reading)
    member = str(key_digest(dataset, dataset.root.uri))[:20]  # so a retry is the same member, and a new dataset is not
    aliases = add_shared_aliases(shared.state.rules.aliases, state.rules.aliases)
    place = Member(dataset.root.uri, reading.pattern, make_key_check(store))
    if not shared.commit(Changes("run", aliases=aliases, ceiling=state.rules.ceiling), member, place):
        return
    warnings = [STARTS_REGISTRY.format(store.root)] if shared.registry.members.keys() <= {member} else []
    if only_here := state.rules.withdrawn - shared.state.rules.withdrawn:
        warnings.append(OWN_WITHDRAWALS.format(len(only_here)))
    changes = find_unapplied(state, Membership(store.root.uri, member))
    assert changes is not None
    commit_entry(state, dataclasses.replace(changes, warnings=tuple(warnings)))


def _load_for_joining(state: DatasetState, store: Dataset, reading: OwnerReading) -> SharedLog:
    """Read the registry, which may be new, and refuse a dataset that cannot join it."""
    with reading_registry(store.root.uri):
        if store.root.fs.isfile(store.root.path):
            raise BoundingError("It is a file. Give registry a folder.")
        shared = SharedLog(DatasetState.load(store, reading.is_exact))
        is_dataset = store.last_number(Manifest) or (shared.state.entries and not shared.state.entries[0].place)
    if is_dataset or store.root.is_same_place(state.dataset.root):
        raise BoundingError(f"{store.root} is a dataset. Give registry a folder of its own, which all members name.")
    if shared.state.entries:
        _require_fit(shared := SharedLog.load(shared.registry), reading)
        shared.registry.require_original()
    earlier = OwnerReading.of(state.newest.options) if state.newest else reading
    if (earlier.pattern, earlier.is_exact) != (reading.pattern, reading.is_exact):
        raise BoundingError(
            f"{state.dataset.root} cannot change exact_ids or owner_pattern as it joins a registry. Publish one "
            "version with the new setting first."
        )
    if reading.is_exact and state.id_rules.joins_binary_forms:
        raise BoundingError(
            f"{state.dataset.root} began in format 1, so with exact_ids no other dataset matches ids as it does."
        )
    return shared


def _require_fit(shared: SharedLog, reading: OwnerReading) -> None:
    """Refuse a run that could not give each person the pseudonym that they have."""
    shared.read_key()
    if differences := shared.find_differences(reading):
        raise BoundingError(
            f"This run has another {' and '.join(differences)} than the members of {shared.state.dataset.root}. One "
            "person could then have two ids, and so two budgets. Give all members the same. If none has published yet, "
            "delete the registry and their folders, and start again."
        )


def _find_registry(dataset: Dataset, membership: Membership, named: Location | None) -> Registry:
    """Return the member's registry. If that has moved to the place that the run names, record the new place."""
    try:
        registry = Registry.of(dataset, membership)
    except RegistryError:
        if named is None or named.uri == membership.registry:
            raise
        registry = Registry.of(dataset, moved := replace(membership, registry=named.uri))
        state = DatasetState.load(dataset, registry.entries[0].exact_ids)
        if state.membership != membership or not commit_entry(state, Changes("withdraw", membership=moved)):
            return _find_registry(dataset, state.load_again().membership or membership, named)
    if named is not None and not named.is_same_place(registry.store.root):
        raise BoundingError(
            f"{dataset.root} is a member of {registry.store.root}, which holds what its people have spent. It cannot "
            "join another registry. Give that one, or none."
        )
    return registry


def _try_to_record_place(dataset: Dataset, shared: SharedLog, member: str) -> bool:
    """Tell the registry where a member has moved to. Refuse a copy, which no erasure would reach."""
    registry, place = shared.registry, shared.registry.members[member]
    if place.dataset == dataset.root.uri:
        return True
    try:
        listed = registry.open_member(member)[0]
    except LASTING_FAULTS:
        log.warning(
            "The registry knew this dataset as %s, which is gone. It takes the new place.", registry.name_member(member)
        )
        return shared.commit(Changes("run"), member, replace(place, dataset=dataset.root.uri)) is not None
    if not listed.root.is_same_place(dataset.root):
        raise BoundingError(
            f"{dataset.root} is a copy of the member {listed.root}, and no erasure would reach it. Keep only one."
        )
    return True


def record_gone(registry: Registry, place: Location) -> None:
    """Take the word of a command that a member is deleted, so that erasures no longer wait for it."""
    while True:
        shared = SharedLog.load(registry)
        registry = shared.registry
        there = [member for member in registry.present if registry.members[member].dataset == place.uri]
        if not (gone := [member for member in there if not _is_there(registry, member)]):
            known = ", ".join(map(registry.name_member, registry.present))
            cause = "still holds its member. Delete it first" if there else f"is no member. The members are: {known}"
            raise BoundingError(f"{place} {cause}.")
        if shared.commit(Changes("run"), gone[0], replace(registry.members[gone[0]], is_gone=True)):
            return


def _is_there(registry: Registry, member: str) -> bool:
    try:
        registry.open_member(member)
    except AbsentMemberError:
        return False
    return True
