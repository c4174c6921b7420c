"""Publish checked records as a version, at most once for each run."""

from __future__ import annotations

import logging
import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

from msgspec import structs

from contribution_bounding.core.commit import HasMode, RaceLostError, committed_by, tidy_after_commit
from contribution_bounding.core.dataset import Dataset
from contribution_bounding.core.documents import LogEntry, Manifest, Mode, Publisher, StatedCeiling
from contribution_bounding.core.registry import membership_in
from contribution_bounding.core.storage import Location
from contribution_bounding.errors import BoundingError
from contribution_bounding.options.owner_reading import OwnerReading
from contribution_bounding.options.times import RunTimes
from contribution_bounding.pipeline.backend import Backend
from contribution_bounding.pipeline.check import CheckRequest, check
from contribution_bounding.pipeline.members import catch_up_if_due, update_counts_of, update_other_members
from contribution_bounding.pipeline.target import require_or_announce
from contribution_bounding.publishing.checked_files import CheckedFiles
from contribution_bounding.publishing.membership import follow_registry
from contribution_bounding.publishing.pruning import prune
from contribution_bounding.publishing.publication import Publication, publish_run
from contribution_bounding.publishing.rule_tables import RuleTables
from contribution_bounding.publishing.versions import describe_version
from contribution_bounding.results.steps import Checked, Published, StepResult

log = logging.getLogger(__name__)

BOUNDED_WITHOUT_REGISTRY = (
    "These records were bounded without the registry, and break one of its rules, so they are not published. Give the "
    "bounding task registry too, and clear it."
)
NOTE = """This folder is a dataset of contribution-bounding, with several versions.

Do not load the whole folder, or all of versions/. That mixes the versions, breaks each user's cap, and includes the
records of people who have opted out since.

Open one version, which verifies it and refuses one that is closed:

    from bounded_training import open_version
    records = open_version("THIS FOLDER").to_arrow()

The command `contribution-bounding versions THIS_FOLDER` lists the versions, with the path of each.
"""


@dataclass(frozen=True)
class PublishRequest:
    """What to publish, and where."""

    before: StepResult
    dataset: Dataset
    run: Publisher
    times: RunTimes
    locate: Callable[[str], Location]  # finds the files that `before` names
    mode: Mode | None = None  # refuse records that were bounded in another
    own_check: CheckRequest | None = None  # required for records that were not checked
    keep_versions: int | None = None
    ceiling: StatedCeiling | None = None
    must_exist: bool = False
    registry: Location | None = None


def publish(request: PublishRequest, backend: Backend) -> Published:
    """Commit the run's version, and then prune old ones if that was asked for."""
    dataset = request.dataset
    require_or_announce(dataset, must_exist=request.must_exist)
    side_folder = dataset.root / "_ledger" / f"check-{secrets.token_hex(8)}"
    try:
        files = CheckedFiles.find(_require_check(request, backend, side_folder), request.locate)
        joins_now = request.registry is not None and membership_in(dataset.read_all(LogEntry)) is None
        follow_registry(dataset, request.registry, OwnerReading.of(files.checked.options))
        data_time = request.times.data_time(files.checked.window)
        tables = partial(_open_tables, backend, files.records)
        copy = backend.copy_while_hashing
        try:
            manifest = publish_run(Publication(dataset, files, request.run, data_time, request.ceiling, copy, tables))
        except RaceLostError:
            if joins_now:
                raise BoundingError(BOUNDED_WITHOUT_REGISTRY) from None
            raise
    finally:
        if request.own_check is not None:
            side_folder.remove()
    log.info("Published version %s at %s", manifest.version, dataset.root / manifest.path)
    return _finish(dataset, manifest, request.keep_versions)


@contextmanager
def _open_tables(backend: Backend, beside: Location) -> Iterator[RuleTables]:
    with backend.working("Publishing", beside) as work:
        yield work.tables


def finish_if_published(
    dataset: Dataset, run: Publisher, mode: Mode | None = None, keep_versions: int | None = None
) -> Published | None:
    """If the run has a version, finish what follows its commit and return it.

    If it has none, refuse a `mode` that could never be published.
    """
    manifests = dataset.manifests()
    manifest = committed_by(manifests, run)
    if manifest is None:
        if mode is not None:
            HasMode(mode).require(dataset, manifests)
        return None
    log.info("This run has already published version %s, which stands.", manifest.version)
    tidy_after_commit(dataset, manifest)
    return _finish(dataset, manifest, keep_versions)


def _finish(dataset: Dataset, manifest: Manifest, keep_versions: int | None) -> Published:
    """Do what follows a commit. A task that is killed after its commit does all of this in its retry."""
    if not (note := dataset.root / "_README.txt").exists():
        note.write(NOTE.encode())
    catch_up_if_due(dataset)
    update_counts_of(dataset)
    update_other_members(dataset)
    if keep_versions is not None:
        for version in prune(dataset, withdrawn=False, keep=keep_versions, delete=True).versions:
            log.info("Deleted the records of version %d.", version)
    return describe_version(dataset, manifest)


def _require_check(request: PublishRequest, backend: Backend, side_folder: Location) -> Checked:
    """Return the check that vouches for the records: that of the task before, or else this task's own."""
    before = request.before
    if request.mode not in (None, before.mode or "replace"):
        raise BoundingError(
            f"mode is '{request.mode}', but the source was bounded in mode '{before.mode or 'replace'}'. "
            "Give both tasks the same mode."
        )
    if before.mode == "append":
        bounded_for = request.locate(str(before.dataset))
        if bounded_for.path != request.dataset.root.path:
            raise BoundingError(f"These records were bounded against {bounded_for}. Give that as destination too.")
    own = None if request.own_check is None else check(replace(request.own_check, side_folder=side_folder), backend)
    if not isinstance(before, Checked):
        if own is None:
            raise BoundingError("These records were not checked, so they are not published. Check them first.")
        return own
    checked = before
    if own and own.opt_outs_uri and not before.opt_outs_uri:
        # Capacities that only this task was given belong to the dataset too, and the check's plan lacks them.
        checked = structs.replace(before, opt_outs_uri=own.opt_outs_uri, plan=None)
    if checked.capacities_sha256 and not checked.opt_outs_uri:
        raise BoundingError("The check left no list of its opt-outs. Run it again, or give this task the capacities.")
    return checked
