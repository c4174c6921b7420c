"""Which side of a split a record is on. That follows from its id alone, so it holds in every version.

The hash has nothing to do with that of the selection, which favours low values among the kept records.
"""

from __future__ import annotations

import hashlib
import json
import uuid
from collections.abc import Iterator, Mapping, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa

from bounded_training.core.columns import DEFAULT_ID_COLUMN, fold
from bounded_training.errors import TrainingError

NEEDS_IDS = "so a record could change sides in a later version. Publish it with real ids, named by id_column."


def find_id_path(manifest: Mapping[str, Any], schema: pa.Schema) -> tuple[str, list[str]]:
    """Return the version's own spelling of its id column and any steps into it. Refuse a version without real ids."""
    name = manifest.get("options", {}).get("id_column", DEFAULT_ID_COLUMN)
    steps = name.replace("[]", "").split(".")
    for count in range(0 if manifest.get("ids_are_positions") else len(steps), 0, -1):
        start = ".".join(steps[:count])
        if found := [column for column in schema.names if fold(column) == fold(start)]:
            return start if start in found else found[0], steps[count:]
    raise TrainingError(f"The record ids of version {manifest['version']} are row positions, {NEEDS_IDS}")


def follow_path(cells: pa.ChunkedArray, steps: Sequence[str]) -> pa.ChunkedArray:
    """Return the ids at a path such as `_id.$oid`, from objects or from JSON text."""

    def follow(value: Any) -> str:
        for step in steps:
            members = json.loads(value) if isinstance(value, str) else value
            (value,) = (inner for key, inner in members.items() if fold(key) == fold(step))
        return _as_text(value)

    try:
        return pa.chunked_array([list(map(follow, cells.to_pylist()))], pa.string()) if steps else cells
    except (ValueError, AttributeError):
        raise TrainingError("The record ids lie in a list, or in text that is not JSON. Give them a column.") from None


def refuse_likely_positions(manifest: Mapping[str, Any], schema: pa.Schema, ids: pa.ChunkedArray) -> None:
    """Refuse a snapshot of a release before 0.3.0 whose ids look just as the row positions that those added."""
    if "ids_are_positions" in manifest or manifest["mode"] == "append" or ids.type != pa.int64():
        return
    positions, rows = ids.to_numpy(), manifest.get("summary", {}).get("records_in", 0)
    if schema.names[-1] == DEFAULT_ID_COLUMN and (np.diff(positions, prepend=-1, append=rows) > 0).all():
        raise TrainingError(
            f"The record ids of version {manifest['version']} may be row positions, {NEEDS_IDS} If they are real, "
            "publish again: this release records that."
        )


def hash_ids(ids: pa.ChunkedArray) -> np.ndarray:
    """Return for each id a number from 0 up to 1: the first 48 bits of SHA-256 of "split:" and the id as text."""
    digests = (hashlib.sha256(f"split:{text}".encode()).digest() for text in _as_texts(ids))
    return np.fromiter((int.from_bytes(digest[:6]) / 2**48 for digest in digests), np.float64, len(ids))


def _as_texts(ids: pa.ChunkedArray) -> Iterator[str]:
    """Yield each id as the ledger writes it, so that 7, 7.0 and "7" are one id."""
    for chunk in ids.chunks:
        values = chunk.dictionary_decode() if pa.types.is_dictionary(chunk.type) else chunk
        values = values.storage if isinstance(values.type, pa.BaseExtensionType) else values
        are_uuids = values.type == pa.binary(16)
        for value in values.to_pylist():
            yield str(uuid.UUID(bytes=value)) if are_uuids else _as_text(value)


def _as_text(value: object) -> str:
    if isinstance(value, bytes):
        try:
            return value.decode()
        except UnicodeDecodeError:
            return value.hex()
    return str(int(value) if isinstance(value, float | Decimal) else value)
