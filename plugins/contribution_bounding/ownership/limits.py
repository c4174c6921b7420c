"""Limits far above real use, so that a job which cannot fit is refused before the system kills it without a word."""

from __future__ import annotations

import logging

from contribution_bounding.errors import BoundingError
from contribution_bounding.tables.source import Source

log = logging.getLogger(__name__)

MAX_ID_BYTES = 4096
MAX_OWNERS_PER_RECORD = 1_000_000
# Records, and owner entries, are numbered in 32 bits.
MAX_LOCAL_RECORDS = 2_000_000_000
USE_SPARK = "Set engine (--engine, or BOUNDING_ENGINE for the shipped DAG) to spark."
MAX_WEIGHT = 1e290  # beyond this a sum of weights could be infinite
# A little below the peaks of `make bench` for the leanest order, so that no job which fits is refused.
PROCESS_BYTES, BYTES_PER_RECORD, BYTES_PER_ENTRY, COPIES_OF_USER_IDS = 250e6, 28, 4, 3
HEAVY_JOBS_NEED = 2  # times as much, with weights, groups or a ledger


def require_memory(source: Source, memory: float, rows_read: int = 0, entries: int = 0, user_bytes: int = 0) -> None:
    """Refuse a source that cannot fit in `memory` bytes.

    `entries` counts the owner entries of the `rows_read` so far, and `user_bytes` is the size of their distinct ids.
    """
    rows = source.row_count
    expected = entries + rows - rows_read  # the rows to come may have fewer owners than the first
    if (needed := PROCESS_BYTES + _estimate_bytes(rows, expected, user_bytes)) > memory:
        raise BoundingError(f"{source.name}: its {rows:,} rows need at least {_describe_shortage(needed, memory)}")


def warn_of_tight_memory(source: Source, memory: float, rows_read: int, entries: int, user_bytes: int) -> bool:
    """Warn if the source may not fit, judged by the rows read so far. Tell whether there was a warning."""
    rows = source.row_count
    expected = entries * rows / max(rows_read, 1)
    if (needed := PROCESS_BYTES + HEAVY_JOBS_NEED * _estimate_bytes(rows, expected, user_bytes)) > memory:
        log.warning("%s: its %s rows may need %s", source.name, f"{rows:,}", _describe_shortage(needed, memory))
    return needed > memory


def _estimate_bytes(rows: int, entries: float, user_bytes: int) -> float:
    return BYTES_PER_RECORD * rows + BYTES_PER_ENTRY * entries + COPIES_OF_USER_IDS * user_bytes


def _describe_shortage(needed: float, memory: float) -> str:
    return (
        f"{needed / 1e9:.2f} GB of memory, and this process may use {memory / 1e9:.2f} GB. Spark works on disk "
        f"instead. {USE_SPARK} Or give the process more memory; BOUNDING_MEMORY_GB overrides the limit."
    )
