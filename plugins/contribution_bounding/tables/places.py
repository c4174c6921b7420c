"""Errors name where a value stands, and never the value."""

from __future__ import annotations

from collections.abc import Callable

import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.errors import BoundingError

Place = Callable[[int], str]  # from an index in the array at hand to its file, row and column


def refuse_first(bad: pa.Array, place: Place, cause: str) -> None:
    """Raise for the first true value of `bad`, if there is one."""
    if pc.any(bad).as_py():
        raise BoundingError(f"{place(pc.index(bad, True).as_py())}: {cause}")
