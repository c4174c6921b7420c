"""Limits far above real use, so that a job which cannot fit is refused before the system kills it without a word."""

from __future__ import annotations

from contribution_bounding.errors import BoundingError
from contribution_bounding.tables.source import Source

MAX_ID_BYTES = 4096
MAX_OWNERS_PER_RECORD = 1_000_000
# Records, and owner entries, are numbered in 32 bits.
MAX_LOCAL_RECORDS = 2_000_000_000
USE_SPARK = "Set engine (--engine) to spark."
MAX_WEIGHT = 1e290  # beyond this a sum of weights could be infinite
# A little below the peaks of `make bench` for the leanest order, so that no job which fits is refused.
PROCESS_BYTES, BYTES_PER_RECORD, BYTES_PER_ENTRY, COPIES_OF_USER_IDS = 250e6, 28, 4, 3


def require_memory(source: Source, memory: float, rows_read: int = 0, entries: int = 0, user_bytes: int = 0) -> None:
    """Refuse a source that cannot fit in `memory` bytes.

    `entries` counts the owner entries of the `rows_read` so far, and `user_bytes` is the size of their distinct ids.
    """
    rows = source.row_count
    expected = entries + rows - rows_read  # the rows to come may have fewer owners than the first
    needed = PROCESS_BYTES + BYTES_PER_RECORD * rows + BYTES_PER_ENTRY * expected + COPIES_OF_USER_IDS * user_bytes
    if needed > memory:
        raise BoundingError(
            f"{source.name}: its {rows:,} rows need at least {needed / 1e9:.2f} GB of memory, and this process may "
            f"use {memory / 1e9:.2f} GB. Give it more, or set engine (--engine) to spark, which spills "
            "to disk. BOUNDING_MEMORY_GB overrides the limit."
        )
