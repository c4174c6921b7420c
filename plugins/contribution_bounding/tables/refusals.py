"""Refusing input: limits far above real use, and errors that name where a value stands but never the value."""

from __future__ import annotations

from collections.abc import Callable

import pyarrow as pa
import pyarrow.compute as pc

from contribution_bounding.errors import BoundingError

MAX_LINE_CHARACTERS = 64 * 2**20
MAX_MESSAGE_BYTES = 128 * 2**20
MAX_NESTING = 32
MAX_JSON_FIELDS = 10_000
MAX_WORKBOOK_BYTES = 2**30  # unpacked
MAX_ZIP_BYTES, MAX_ZIP_RATIO = 2**30, 200  # an archive may pass one of these, but not both
TOO_DEEP = f"values are nested more than {MAX_NESTING} deep. Flatten them, or store them as text"
TOO_MANY_KEYS = f"more than {MAX_JSON_FIELDS:,} different keys. Store keys that are data as values instead"
TOO_MANY_DIGITS = "a number has too many digits. Put it in quotes"
Place = Callable[[int], str]  # from an index in the array at hand to its file, row and column


def refuse_first(bad: pa.Array, place: Place, cause: str) -> None:
    """Raise for the first true value of `bad`, if there is one."""
    if pc.any(bad).as_py():
        raise BoundingError(f"{place(pc.index(bad, True).as_py())}: {cause}")
