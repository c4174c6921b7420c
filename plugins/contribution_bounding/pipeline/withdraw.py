"""Take users or records out of a dataset at once, with no source.

First the opt-out is recorded, which closes the versions that hold them. Then the latest version is published again
without them, so that trainers have one that opens.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from contribution_bounding.core.dataset import Dataset
from contribution_bounding.core.documents import Manifest
from contribution_bounding.core.errors import AlteredError, TransientError, describe_safely
from contribution_bounding.core.storage import Location
from contribution_bounding.errors import BoundingError
from contribution_bounding.pipeline.erasure import erase_withdrawn
from contribution_bounding.pipeline.republish import Format1Inputs, republish_if_closed
from contribution_bounding.pipeline.requests import Named, Request
from contribution_bounding.publishing.holdings import Holdings
from contribution_bounding.publishing.rule_log import RuleLog
from contribution_bounding.publishing.rules import Changes
from contribution_bounding.publishing.versions import describe_version, require_latest
from contribution_bounding.results.commands import Withdrawal
from contribution_bounding.results.steps import Published

ROWS_LISTED = 20


def withdraw(
    request: Request,
    format_1: Format1Inputs | None = None,
    max_share_withdrawn: float | None = None,
    erase_with_staging: Location | None = None,
) -> Withdrawal:
    """Record the opt-out of some users and records, and publish the latest version again without them.

    :param erase_with_staging: if given, also delete the versions that hold them, and what is stale in this folder
    """
    # First, so that the versions which hold them are closed even if this process goes no further.
    with _on_failure_say("The opt-out may not have been recorded.", refusals=AlteredError):
        rule_log = RuleLog.read(request.dataset)
        named = request.read_ids(rule_log)
        new_people, new_records, found = _record_opt_out(rule_log, named, max_share_withdrawn)
    with _on_failure_say("The opt-out is recorded, but no version without these records is published yet."):
        manifest = republish_if_closed(request.dataset, format_1)
    with _on_failure_say("The records are withdrawn, but the old versions may not all be deleted."):
        receipt = erase_withdrawn(request.dataset, named, erase_with_staging) if erase_with_staging else None

    closed = sorted((after := RuleLog.read(request.dataset)).closed_versions())
    if len(new_people) < len(_distinct(named.people)) or new_records != named.records:
        found = after.search(named.all_ids, named.records)  # a repeated request is told again what it has missed
    is_sure = not found.versions_unknown
    user_rows = [row for row, ids in enumerate(named.people, 1) if is_sure and ids.isdisjoint(found.records_of_user)]
    record_rows = [
        row for row, key in enumerate(named.record_rows, 1) if is_sure and key not in found.versions_of_record
    ]
    unmatched = len(_distinct(named.people[row - 1] for row in user_rows))
    unmatched += len({named.record_rows[row - 1] for row in record_rows})
    stored = {
        item.version for item in after.manifests if item.version in closed and request.dataset.has_folder_of(item)
    }
    return Withdrawal(
        users=len(new_people),
        records=len(new_records),
        unmatched=unmatched,
        unmatched_user_rows=tuple(user_rows[:ROWS_LISTED]),
        unmatched_record_rows=tuple(record_rows[:ROWS_LISTED]),
        matched=len(_distinct(named.people)) + len(named.records) - unmatched,
        version=manifest.version if manifest else None,
        records_withdrawn=manifest.records_withdrawn if manifest else 0,
        versions_closed=tuple(closed),
        left_to_delete=tuple(sorted(stored)),
        receipt=receipt,
    )


def _distinct(people: Iterable[set[str]]) -> set[frozenset[str]]:
    """Return each person once, in however many rows and spellings they were named."""
    return set(map(frozenset, people))


def describe_latest(dataset: Dataset) -> Published:
    """Describe the dataset's latest version."""
    return describe_version(dataset, require_latest(dataset, dataset.manifests()))


def _record_opt_out(
    rule_log: RuleLog, named: Named, most: float | None
) -> tuple[set[frozenset[str]], set[str], Holdings]:
    """Commit an entry for the named ids that are not withdrawn yet.

    Return the people and the records that are new to it, and where they were found.
    """
    if named.records and require_latest(rule_log.dataset, rule_log.manifests).ids_are_positions:
        raise BoundingError(
            "The source of this dataset has no record ids, and a row position means another record in each run. "
            "Withdraw the records' users, or give the source an id column and publish again."
        )
    while True:
        rules = rule_log.rules
        changes = Changes("withdraw", users=named.users - rules.withdrawn, records=named.records - rules.records)
        new_ids = rules.all_ids_of(changes.users) - rules.all_ids_of(rules.withdrawn)
        found = rule_log.search(new_ids, changes.records)
        rows = len(named.people) + len(named.records)
        _refuse_too_many(require_latest(rule_log.dataset, rule_log.manifests), found, rows, most)
        if not changes or rule_log.commit(changes, found):
            return _distinct(ids for ids in named.people if ids & new_ids), changes.records, found
        rule_log = RuleLog.read(rule_log.dataset)


def _refuse_too_many(newest: Manifest, found: Holdings, rows: int, most: float | None) -> None:
    """Refuse more than the share `most`. Without one, refuse a list that takes every record: it is the wrong file."""
    leaving = sum(newest.version in versions for versions in found.versions_of_record.values())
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
