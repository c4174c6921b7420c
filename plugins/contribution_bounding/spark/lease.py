"""A marker in the scratch folder, which keeps a task that outlives its run from leaving a file on an object store.

The driver deletes the marker first, and then the files. A task writes its file first, and then looks for the marker.
Whichever comes last, one of them deletes the file.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import IO

from contribution_bounding.core.errors import TransientError
from contribution_bounding.core.storage import Location

LEASE = "_in_use"
RUN_HAS_ENDED = "The run was stopped, or its scratch folder was removed."


def write_under_lease(scratch: Location, place: Location, write: Callable[[IO[bytes]], object]) -> None:
    """Write a file, and take it back if the run that owns `scratch` has ended meanwhile."""
    with place.create() as stream:
        write(stream)
    if not (scratch / LEASE).exists():
        place.remove()
        raise TransientError(RUN_HAS_ENDED)
