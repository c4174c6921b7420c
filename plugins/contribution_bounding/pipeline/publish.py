"""Publish checked records as a version, at most once for each run."""

from __future__ import annotations

import logging
import secrets
from collections.abc import Callable
from dataclasses import dataclass, replace

from msgspec import structs

from contribution_bounding.errors import BoundingError
from contribution_bounding.pipeline.backend import Backend
from contribution_bounding.pipeline.check import CheckRequest, check
from contribution_bounding.pipeline.windows import RunTimes
from contribution_bounding.publishing.commit import commit, parcel_of, tidy_after_commit
from contribution_bounding.publishing.dataset import Dataset, committed_by, require_mode
from contribution_bounding.publishing.opt_outs import read_entries
from contribution_bounding.publishing.pruning import prune
from contribution_bounding.results.settings import Run
from contribution_bounding.results.steps import Checked, Handoff, Published
from contribution_bounding.tables.storage import Location

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class PublishRequest:
    before: Handoff
    dataset: Location
    run: Run
    times: RunTimes
    locate: Callable[[str], Location]  # finds the files that `before` names
    mode: str | None = None  # refuse records that were bounded in another
    own_check: CheckRequest | None = None  # required for records that were not checked
    keep_versions: int | None = None


def already_published(root: Location, run: Run, mode: str | None = None) -> Published | None:
    """The run's version, if it has one. Otherwise a `mode` that could never be published is refused."""
    dataset = Dataset(root)
    manifests = dataset.manifests()
    if (manifest := committed_by(manifests, run)) is None:
        if mode is not None:
            require_mode(manifests, mode, root)
        return None
    log.info("This run has already published version %s, which stands.", manifest.version)
    tidy_after_commit(dataset, manifest)
    _reopen(dataset)
    return dataset.describe_with_history(manifest)


def publish(request: PublishRequest, backend: Backend) -> Published:
    dataset, side = Dataset(request.dataset), None
    try:
        if request.own_check is not None:
            side = request.dataset / "_ledger" / f"check-{secrets.token_hex(8)}"
        checked = _checked(request, backend, side)
        parcel = parcel_of(checked, request.locate)
        manifest = commit(
            dataset, parcel, request.run, request.times.of_data(checked.window), backend.copy_while_hashing
        )
    finally:
        if side is not None:
            side.remove()
    log.info("Published version %s at %s", manifest.version, dataset.root / manifest.path)
    _reopen(dataset)
    if request.keep_versions is not None:
        for version in prune(dataset, withdrawn=False, keep=request.keep_versions, delete=True).versions:
            log.info("Deleted the records of version %d.", version)
    return dataset.describe_with_history(manifest)


def _reopen(dataset: Dataset) -> None:
    """A backfill's opt-outs, or a racing one's, may have closed the latest version."""
    if read_entries(dataset):
        from contribution_bounding.pipeline.withdraw import reopen  # it loads the engine

        try:
            reopen(dataset)
        except BoundingError as error:
            log.warning("The latest version holds opted-out records, and is refused for training. %s", error)


def _checked(request: PublishRequest, backend: Backend, side: Location | None) -> Checked:
    before = request.before
    if request.mode not in (None, before.mode or "replace"):
        raise BoundingError(f"mode is '{request.mode}', but the source was not bounded in that mode.")
    if before.mode == "append" and request.locate(str(before.dataset)).path != request.dataset.path:
        raise BoundingError(f"These records were bounded against {before.dataset}, not against destination.")
    own = None if request.own_check is None else check(replace(request.own_check, side=side), backend)
    if not isinstance(before, Checked):
        if own is None:
            raise BoundingError("These records were not checked, so they are not published.")
        return own
    # Opt-outs that only this task was given belong to the dataset too.
    checked = structs.replace(before, opt_outs_uri=before.opt_outs_uri or (own.opt_outs_uri if own else None))
    if checked.capacities_sha256 and not checked.opt_outs_uri:
        raise BoundingError("The check left no list of its opt-outs. Run it again, or give this task the capacities.")
    return checked
