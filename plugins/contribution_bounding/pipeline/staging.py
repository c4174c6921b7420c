"""The folder in which one run of a chain keeps its unbounded records."""

from __future__ import annotations

import logging
import os
import re
import secrets
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

from contribution_bounding.core.documents import Publisher
from contribution_bounding.core.errors import describe_safely
from contribution_bounding.core.storage import Location
from contribution_bounding.core.stores import IDLE, erase, is_idle
from contribution_bounding.errors import BoundingError

log = logging.getLogger(__name__)

DISK_MARK = ".disk-"
APPROVAL_MARK, LONGEST_APPROVAL = "awaits-approval", timedelta(days=14)
RUN_FOLDER = re.compile(r"run-[0-9a-f]{20}")


def default_staging() -> str:
    """Return the folder that serves where `staging` is not given."""
    home = os.path.abspath(Path(os.environ.get("AIRFLOW_HOME", "~/airflow")).expanduser())  # noqa: PTH100
    return f"{home}/contribution_bounding/staging"


def remove_stale_staging(root: Location, *, spares_approvals: bool = False) -> tuple[int, int]:
    """Delete the folders of runs whose teardown never ran. Return how many were deleted, and how many are left.

    Should such a run go on after all, it finds its input gone, and does the earlier steps again or is refused.
    """
    folders = [folder for folder in root.children() if RUN_FOLDER.fullmatch(folder.name)]
    removed = 0
    for folder in folders:
        try:
            may_be_waiting = spares_approvals and (folder / APPROVAL_MARK).exists()
            if is_idle(folder, LONGEST_APPROVAL if may_be_waiting else IDLE):
                erase(folder)
                removed += 1
        except OSError as error:
            log.warning("%s may hold unbounded records, and could not be removed. %s", folder, describe_safely(error))
    return removed, len(folders) - removed


@dataclass(frozen=True)
class Staging:
    """The place under `root` for the files of one run."""

    root: Location
    run: Publisher

    @property
    def folder(self) -> Location:
        """The run's folder, named by a hash so that no run id can choose a path."""
        return self.root / f"run-{self.run.key}"

    def file(self, name: str, dataset: Location) -> Location:
        """Return a file in the run's folder, which only the worker's user can read."""
        if self.folder.path.startswith(dataset.path + "/"):
            raise BoundingError("staging must not be inside destination, where trainers could read unbounded records.")
        self.folder.make_private_folder()
        return self.folder / name

    def keep_for_approval(self) -> None:
        """Ask the teardowns of other runs to leave the folder, although nothing is written to it for days."""
        (self.folder / APPROVAL_MARK).write(b"")

    def remove(self) -> None:
        """Delete the run's folder."""
        erase(self.folder)

    def mark_disk(self) -> str | None:
        """Leave an empty folder by which other workers can tell that they see this disk, and return its name."""
        if not self.root.is_local:
            return None
        marks = [item.name for item in self.root.children() if item.name.startswith(DISK_MARK)]
        name = min(marks, default=DISK_MARK + secrets.token_hex(8))
        (self.root / name).make_private_folder()
        return name

    def require_disk(self, mark: str | None, is_extracted: bool) -> None:
        """Refuse a worker that does not see the mark of the run's first task."""
        if mark is None or (self.root / mark).exists():
            return
        left = f" The worker that extracted may still hold {self.folder}: remove it there." if is_extracted else ""
        raise BoundingError(
            f"This worker does not see the same {self.root} as the run's first task. Set staging to a URI, or to "
            f"a folder that all workers share, and clear the whole run.{left}"
        )
