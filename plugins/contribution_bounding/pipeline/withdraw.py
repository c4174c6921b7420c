"""Take users or records out of a dataset at once, with no source.

First the opt-out is recorded, which closes the versions that hold them. Then the latest version is published again
without them, so that trainers have one that opens.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import compress
from typing import NamedTuple

import numpy as np

from contribution_bounding.core.dataset import Dataset
from contribution_bounding.core.documents import Manifest
from contribution_bounding.core.errors import AlteredError, TransientError, describe_safely
from contribution_bounding.core.storage import Location
from contribution_bounding.errors import BoundingError
from contribution_bounding.ownership.id_sets import IdSet
from contribution_bounding.pipeline.erasure import erase_withdrawn
from contribution_bounding.pipeline.republish import republish_if_closed
from contribution_bounding.pipeline.requests import Named, Request
from contribution_bounding.publishing.holdings import Holdings, find_holdings
from contribution_bounding.publishing.old_formats import UnstoredInputs
from contribution_bounding.publishing.rule_log import commit_entry
from contribution_bounding.publishing.state import DatasetState
from contribution_bounding.publishing.versions import describe_version, require_latest
from contribution_bounding.results.commands import Withdrawal
from contribution_bounding.results.steps import Published
from contribution_bounding.rules.in_force import Changes

ROWS_LISTED = 20


class Recorded(NamedTuple):
    """What a withdrawal has added to the log."""

    people: int
    records: IdSet
    found: Holdings  # of those


def withdraw(
    request: Request,
    unstored: UnstoredInputs | None = None,
    max_share_withdrawn: float | None = None,
    erase_with_staging: Location | None = None,
) -> Withdrawal:
    """Record the opt-out of some users and records, and publish the latest version again without them.

    :param erase_with_staging: if given, also delete the versions that hold them, and what is stale in this folder
    """
    dataset = request.dataset
    # First, so that the versions which hold them are closed even if this process goes no further.
    with _on_failure_say("The opt-out may not have been recorded.", refusals=AlteredError):
        state = DatasetState.load(dataset)
        named = request.read_ids(state)
        new = _record_opt_out(state, named, max_share_withdrawn)
    with _on_failure_say("The opt-out is recorded, but no version without these records is published yet."):
        manifest = republish_if_closed(dataset, unstored)
    with _on_failure_say("The records are withdrawn, but the old versions may not all be deleted."):
        receipt = erase_withdrawn(dataset, named, erase_with_staging) if erase_with_staging else None

    state = DatasetState.load(dataset)
    user_rows, record_rows = _find_unmatched_rows(state, named, new)
    unmatched = len({named.people[row] for row in user_rows}) + len(named.record_rows.take(record_rows).unique())
    closed = [item for item in state.manifests if item.version in state.closed]
    return Withdrawal(
        users=new.people,
        records=len(new.records),
        unmatched=unmatched,
        unmatched_user_rows=tuple((user_rows[:ROWS_LISTED] + 1).tolist()),
        unmatched_record_rows=tuple((record_rows[:ROWS_LISTED] + 1).tolist()),
        matched=len(set(named.people)) + len(named.records) - unmatched,
        version=manifest.version if manifest else None,
        records_withdrawn=manifest.records_withdrawn if manifest else 0,
        versions_closed=tuple(sorted(state.closed)),
        left_to_delete=tuple(item.version for item in closed if dataset.has_folder_of(item)),
        receipt=receipt,
    )


def describe_latest(dataset: Dataset) -> Published:
    """Describe the dataset's latest version."""
    return describe_version(dataset, require_latest(dataset, dataset.manifests()))


def _record_opt_out(state: DatasetState, named: Named, most: float | None) -> Recorded:
    """Commit an entry for the named ids that are not withdrawn yet."""
    if named.records and require_latest(state.dataset, state.manifests).ids_are_positions:
        raise BoundingError(
            "The source of this dataset has no record ids, and a row position means another record in each run. "
            "Withdraw the records' users, or give the source an id column and publish again."
        )
    rows = len(named.people) + len(named.records)
    while True:
        rules = state.rules
        changes = Changes("withdraw", users=named.users - rules.withdrawn, records=named.records - rules.records)
        new_ids = rules.aliases.all_ids_of(changes.users) - rules.aliases.all_ids_of(rules.withdrawn)
        found = find_holdings(state, new_ids, changes.records, despite_damage=True)
        _refuse_too_many(require_latest(state.dataset, state.manifests), found, rows, most)
        if not changes or commit_entry(state, changes, found):
            new_people = set(compress(named.people, named.flag_people(new_ids)))
            return Recorded(len(new_people), changes.records, found)
        state = DatasetState.load(state.dataset)


def _find_unmatched_rows(state: DatasetState, named: Named, new: Recorded) -> tuple[np.ndarray, np.ndarray]:
    """Return the request's rows of users, and those of records, that no version has ever held."""
    found = new.found
    if new.people < len(set(named.people)) or len(new.records) < len(named.records):
        # A repeated request is told again what it has missed.
        found = find_holdings(state, named.all_ids, named.records, despite_damage=True)
    if found.versions_unknown:
        return np.zeros(0, np.int64), np.zeros(0, np.int64)
    has_records = np.array(named.flag_people(found.users_found), np.bool_)
    return np.flatnonzero(~has_records), np.flatnonzero(~found.records_found.holds(named.record_rows))


def _refuse_too_many(newest: Manifest, found: Holdings, rows: int, most: float | None) -> None:
    """Refuse more than the share `most`. Without one, refuse a list that takes every record: it is the wrong file."""
    leaving = len(found.records_in(newest.version))
    is_too_many = (rows > 1 and leaving == newest.records > 0) if most is None else leaving > most * newest.records
    if is_too_many:
        raise BoundingError(
            f"This would withdraw {leaving:,} of the {newest.records:,} records of version {newest.version}, so "
            "nothing is recorded. Look at the file. "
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
