"""Take users or records out of a dataset at once, with no source.

First the opt-out is recorded, which closes the versions that hold them. Then the latest version is published again
without them, so that trainers have one that opens.
"""

from __future__ import annotations

import secrets
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from contribution_bounding.core.dataset import Dataset, recency
from contribution_bounding.core.documents import Manifest
from contribution_bounding.core.errors import AlteredError, TransientError, describe_safely, hide_addresses_in_uri
from contribution_bounding.core.storage import Location
from contribution_bounding.errors import BoundingError
from contribution_bounding.ownership.id_sets import NO_IDS, IdSet
from contribution_bounding.pipeline.erasure import erase_withdrawn
from contribution_bounding.pipeline.late_owners import try_to_read_owners_again
from contribution_bounding.pipeline.members import update_counts_of
from contribution_bounding.pipeline.republish import republish_if_closed
from contribution_bounding.pipeline.requests import Named, Request
from contribution_bounding.pipeline.stored_cells import find_owners_in_cells
from contribution_bounding.publishing.holdings import Holdings
from contribution_bounding.publishing.old_formats import UnstoredInputs
from contribution_bounding.publishing.rule_log import commit_entry
from contribution_bounding.publishing.state import DatasetState
from contribution_bounding.publishing.versions import describe_version, require_latest
from contribution_bounding.results.commands import Withdrawal
from contribution_bounding.results.steps import Published
from contribution_bounding.rules.in_force import Changes

ROWS_LISTED = 20
NO_VERSION_YET = (
    "{dataset} has no published version. Give the folder that was published to, or a registry. If its first run has "
    "yet to publish, nothing is recorded: give the users 0 in that run's capacities."
)


def withdraw(
    request: Request,
    unstored: UnstoredInputs | None = None,
    max_share_withdrawn: float | None = None,
    erase_with_staging: Location | None = None,
    *,
    reference: str | None = None,
    token: str | None = None,
    is_shared: bool = False,
) -> Withdrawal:
    """Record the opt-out of some users and records, and publish the latest version again without them.

    :param erase_with_staging: if given, also delete the versions that hold them, and what is stale in this folder
    :param token: the same in each attempt of one task, so that a later attempt reports what an earlier one did
    :param is_shared: they are withdrawn from the registry, and this member has applied that
    """
    dataset, token = request.dataset, token or secrets.token_hex(8)
    # First, so that the versions which hold them are closed even if this process goes no further.
    with _on_failure_say("The opt-out may not have been recorded.", refusals=AlteredError):
        start = DatasetState.load(dataset)
        if not start.manifests:
            raise BoundingError(NO_VERSION_YET.format(dataset=dataset.root))
        named = request.read_ids(start)
        state, found = _record_opt_out(start, named, max_share_withdrawn, token, is_shared)
    with _on_failure_say("The opt-out is recorded, but no version without these records is published yet."):
        found = _record_late_owners(state, named, found)
        manifest = republish_if_closed(dataset, unstored)
    with _on_failure_say("The records are withdrawn, but the old versions may not all be deleted."):
        receipt = erase_withdrawn(dataset, named, erase_with_staging, reference) if erase_with_staging else None
    with _on_failure_say("The records are withdrawn, but the new version cannot be trained on yet."):
        update_counts_of(dataset)

    state = DatasetState.load(dataset)
    own = [index for index, entry in enumerate(state.entries) if entry.run_token == token]
    last_seen = state.entries[own[0]].versions_seen if own else start.last_version
    version, records_withdrawn = _find_own_effect(state, last_seen, found, manifest)
    user_rows, record_rows = _find_unmatched_rows(named, found)
    unmatched = len({named.people[row] for row in user_rows}) + len(named.record_rows.take(record_rows).unique())
    closed = [item for item in state.manifests if item.version in state.closed]
    is_partial = not all(named.flag_people(state.rules.withdrawn_everywhere))
    return Withdrawal(
        users=count_newly_out(state, named, token),
        records=sum(len(state.changes[index].records) for index in own),
        unmatched=unmatched,
        unmatched_user_rows=tuple((user_rows[:ROWS_LISTED] + 1).tolist()),
        unmatched_record_rows=tuple((record_rows[:ROWS_LISTED] + 1).tolist()),
        matched=len(set(named.people)) + len(named.records) - unmatched,
        version=version,
        records_withdrawn=records_withdrawn,
        versions_closed=tuple(sorted(state.closed)),
        versions_holding=tuple(version for version in found.versions_holding if version in state.closed),
        left_to_delete=tuple(item.version for item in closed if dataset.has_folder_of(item)),
        receipt=receipt,
        reference=reference,
        not_in_registry=hide_addresses_in_uri(state.membership.registry) if state.membership and is_partial else None,
    )


def describe_latest(dataset: Dataset) -> Published:
    """Describe the dataset's latest version."""
    return describe_version(dataset, require_latest(dataset, dataset.manifests()))


def _record_opt_out(
    state: DatasetState, named: Named, most: float | None, token: str, is_shared: bool
) -> tuple[DatasetState, Holdings]:
    """Commit an entry for the named ids that are not withdrawn yet, or that an open version still holds."""
    if named.records and require_latest(state.dataset, state.manifests).ids_are_positions:
        raise BoundingError(
            "The source of this dataset has no record ids, and a row position means another record in each run. "
            "Withdraw the records' users, or give the source an id column and publish again."
        )
    rows = len(named.people) + len(named.records)
    while True:
        rules = state.rules
        users = NO_IDS if is_shared else named.users - rules.withdrawn_here
        changes = Changes("withdraw", users=users, records=named.records - rules.records)
        found = named.find_in(state)
        if not changes and state.closed.keys() >= set(found.versions_holding):
            return state, found
        if changes:
            refuse_too_many(state, found, rows, most)
        if recorded := commit_entry(state, changes, found, token=token):
            return recorded, found
        state = DatasetState.load(state.dataset)


def _record_late_owners(state: DatasetState, named: Named, found: Holdings) -> Holdings:
    """Record what the stored records say of their owners beyond the ledger. Return where the named are found then."""
    try_to_read_owners_again(state.dataset)
    while True:
        if not state.is_current():
            state = state.load_again()
            found = named.find_in(state)
        if not (learnt := find_owners_in_cells(state, found)):
            return found
        commit_entry(state, Changes("withdraw", learnt=learnt))


def count_newly_out(state: DatasetState, named: Named, token: str) -> int:
    """Count the named people whom this request has withdrawn, and who were not withdrawn under another id."""
    steps = zip(state.entries, state.changes, strict=True)
    ours = IdSet.of(*(changes.users.array for entry, changes in steps if entry.run_token == token))
    is_ours, is_of_others = named.flag_people(ours), named.flag_people(state.rules.withdrawn - ours)
    return len(
        {person for person, new, old in zip(named.people, is_ours, is_of_others, strict=True) if new and not old}
    )


def _find_own_effect(
    state: DatasetState, last_seen: int, found: Holdings, published: Manifest | None
) -> tuple[int | None, int]:
    """Return the first version without this request's records, and how many the latest version before it had.

    That version may be another request's, or lack the records of others too.
    """
    before = require_latest(state.dataset, [item for item in state.manifests if item.version <= last_seen])
    if before.version in found.versions_unknown and published:
        return published.version, published.records_withdrawn
    records = len(found.records_in(before.version))
    later = (item for item in state.manifests if recency(item) > recency(before) and item.version > last_seen)
    without = (
        next((item for item in later if item.version not in found.versions_holding), None) if records else published
    )
    return (without.version, records) if without else (None, 0)


def _find_unmatched_rows(named: Named, found: Holdings) -> tuple[np.ndarray, np.ndarray]:
    """Return the request's rows of users, and those of records, that no version has ever held."""
    if found.versions_unknown:
        return np.zeros(0, np.int64), np.zeros(0, np.int64)
    has_records = np.array(named.flag_people(found.users_found), np.bool_)
    return np.flatnonzero(~has_records), np.flatnonzero(~found.records_found.holds(named.record_rows))


def refuse_too_many(state: DatasetState, found: Holdings, rows: int, most: float | None) -> None:
    """Refuse more than the share `most`. Without one, refuse a list that takes every record: it is the wrong file."""
    newest = require_latest(state.dataset, state.manifests)
    leaving, of_member = len(found.records_in(newest.version)), f" of {state.dataset.root}" if state.membership else ""
    is_too_many = (rows > 1 and leaving == newest.records > 0) if most is None else leaving > most * newest.records
    if is_too_many:
        raise BoundingError(
            f"This would withdraw {leaving:,} of the {newest.records:,} records of version {newest.version}"
            f"{of_member}, so nothing is recorded. Look at the file. "
            "If it is right, set max_share_withdrawn (--max-share-withdrawn) to 1."
        )


@contextmanager
def _on_failure_say(state: str, refusals: type[BoundingError] = BoundingError) -> Iterator[None]:
    """Add to an error how far the withdrawal has got. Of our own refusals, only `refusals` need that."""
    try:
        yield
    except Exception as error:
        if isinstance(error, BoundingError) and not isinstance(error, refusals):
            raise
        kind = BoundingError if isinstance(error, BoundingError) else TransientError
        raise kind(f"{describe_safely(error).rstrip('.')}. {state} Mend this, and repeat the withdrawal.") from None
