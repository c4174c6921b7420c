"""Files that executors write into scratch, such that a task which outlives its run leaves none behind.

On a disk, such a task finds its folder gone. On an object store, the driver deletes a marker first and then the files,
while a task writes its file first and then looks for the marker. Whichever comes last deletes the file.
"""

from __future__ import annotations

import secrets
from collections.abc import Callable
from pathlib import Path
from typing import IO

from contribution_bounding.core.errors import TransientError
from contribution_bounding.core.storage import Location

LEASE = "_in_use"
RUN_HAS_ENDED = "The run was stopped, or its scratch folder was removed."


def write_under_lease(place: Location, write: Callable[[IO[bytes]], object]) -> None:
    """Write a file, whole or not at all, into a folder that lies directly in the scratch folder."""
    if place.is_local:
        # Not `create`, which waits for the disk, and would bring back a folder that has been removed.
        draft = Path(place.path).with_name(f".{secrets.token_hex(8)}")
        with draft.open("wb") as stream:
            write(stream)
        draft.replace(place.path)
        return
    with place.create() as upload:
        write(upload)
    if not (place.parent.parent / LEASE).exists():
        place.remove()
        raise TransientError(RUN_HAS_ENDED)
