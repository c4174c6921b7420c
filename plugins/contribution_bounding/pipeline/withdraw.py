"""Take users or records out of a dataset at once, with no source.

First the opt-out is recorded, which closes the versions that hold them. Then the latest version is published again
without them, so that trainers have one that opens.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from contribution_bounding.core.dataset import Dataset
from contribution_bounding.core.documents import Manifest
from contribution_bounding.core.errors import AlteredError, TransientError, describe_safely
from contribution_bounding.core.storage import Location
from contribution_bounding.errors import BoundingError
from contribution_bounding.pipeline.erasure import erase_withdrawn
from contribution_bounding.pipeline.republish import Format1Inputs, republish_if_closed
from contribution_bounding.pipeline.requests import Request
from contribution_bounding.publishing.holdings import Holdings, IdSet
from contribution_bounding.publishing.opt_outs import OptOuts
from contribution_bounding.publishing.versions import describe_version, require_latest
from contribution_bounding.results.commands import Withdrawal
from contribution_bounding.results.steps import Published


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
        opt_outs = OptOuts.read(request.dataset)
        named, people = request.read_ids(opt_outs)
        new, found = _record_opt_out(opt_outs, named, len(people) + len(named.records), max_share_withdrawn)
    with _on_failure_say("The opt-out is recorded, but no version without these records is published yet."):
        manifest = republish_if_closed(request.dataset, format_1)
    with _on_failure_say("The records are withdrawn, but the old versions may not all be deleted."):
        receipt = erase_withdrawn(request.dataset, named, erase_with_staging) if erase_with_staging else None

    new_people = [ids for ids in people if ids & new.users]
    unmatched_people = [ids for ids in new_people if ids.isdisjoint(found.records_of_user)]
    unmatched_records = new.records - found.versions_of_record.keys()
    return Withdrawal(
        users=len(new_people),
        records=len(new.records),
        unmatched=0 if found.versions_unknown else len(unmatched_people) + len(unmatched_records),
        version=manifest.version if manifest else None,
        records_withdrawn=manifest.records_withdrawn if manifest else 0,
        versions_closed=tuple(sorted(OptOuts.read(request.dataset).closed_versions())),
        receipt=receipt,
    )


def describe_latest(dataset: Dataset) -> Published:
    """Describe the dataset's latest version."""
    return describe_version(dataset, require_latest(dataset, dataset.manifests()))


def _record_opt_out(opt_outs: OptOuts, named: IdSet, rows: int, most: float | None) -> tuple[IdSet, Holdings]:
    """Commit an entry for those of the named ids that are not withdrawn yet. Return them, and where they were found."""
    if named.records and require_latest(opt_outs.dataset, opt_outs.manifests).ids_are_positions:
        raise BoundingError(
            "The source of this dataset has no record ids, and a row position means another record in each run. "
            "Withdraw the records' users, or give the source an id column and publish again."
        )
    while True:
        new = IdSet(named.users - opt_outs.users_by_withdrawal, named.records - opt_outs.records, named.rules)
        found = opt_outs.search(new)
        _refuse_too_many(require_latest(opt_outs.dataset, opt_outs.manifests), found, rows, most)
        if not new or opt_outs.commit_entry("withdraw", new, found):
            return new, found
        opt_outs = OptOuts.read(opt_outs.dataset)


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
