"""Generated inputs."""

from __future__ import annotations

import csv
import json
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

CHUNK = 250_000


def skewed(records: int, *, text_ids: bool = False, first: int = 0, users: int | None = None) -> pa.Table:
    """Draw 1 + Poisson(2) owners for each record, from `records / 5` users. The k-th busiest has weight k^(-2/3)."""
    random = np.random.default_rng(first)
    sizes = 1 + random.poisson(2, records)
    numbers = ((users or records // 5) * random.random(sizes.sum()) ** 3).astype(np.int64)
    owners = pa.array(_scatter(numbers))
    if text_ids:
        owners = pc.binary_join_element_wise("user", pa.array(numbers).cast(pa.string()), "@example.org", "")
    return _table(_scatter(np.arange(first, first + records)), sizes, owners)


def hard(records: int, users: int) -> pa.Table:
    """Draw 2 + Poisson(1) owners for each record, with all users equally busy, so that the reductions find nothing."""
    random = np.random.default_rng(0)
    sizes = 2 + random.poisson(1, records)
    return _table(np.arange(records), sizes, pa.array(random.integers(users, size=sizes.sum())))


def chain(records: int) -> pa.Table:
    """Let each record share one user with the next, and weigh a little more than the one before."""
    ids = np.arange(records)
    table = _table(ids, np.full(records, 2), pa.array(np.column_stack([ids, ids + 1]).ravel()))
    return table.append_column("weight", [ids + 1])


def write_skewed(path: Path, records: int, *, text_ids: bool = False, content_bytes: int = 0) -> Path:
    """Write the standard input in pieces, unless it is there already. Contents do not compress."""
    if path.exists():
        return path
    path.parent.mkdir(parents=True, exist_ok=True)
    draft, writer = path.with_suffix(".tmp"), None
    for first in range(0, records, CHUNK):
        table = skewed(min(CHUNK, records - first), text_ids=text_ids, first=first, users=records // 5)
        if content_bytes:
            noise = pa.py_buffer(np.random.default_rng(first).bytes(len(table) * content_bytes))
            content = pa.FixedSizeBinaryArray.from_buffers(pa.binary(content_bytes), len(table), [None, noise])
            table = table.append_column("content", content.cast(pa.binary()))
        writer = writer or pq.ParquetWriter(draft, table.schema)
        writer.write_table(table)
    assert writer is not None
    writer.close()
    return draft.rename(path)


def write_with_busy_user(source: Path, path: Path) -> None:
    """Copy records with integer owners, and give every tenth one more owner, who is always the same."""
    with (
        pq.ParquetFile(source) as file,
        pq.ParquetWriter(draft := path.with_suffix(".tmp"), file.schema_arrow) as writer,
    ):
        for batch in file.iter_batches(CHUNK):
            sizes = np.array(pc.list_value_length(batch["owners"]))
            owners = np.insert(batch["owners"].flatten().to_numpy(), sizes.cumsum()[::10], 1)
            sizes[::10] += 1
            writer.write_table(_table(batch["record_id"].to_numpy(), sizes, pa.array(owners)).cast(file.schema_arrow))
    draft.rename(path)


def write_mails(path: Path, records: int) -> None:
    """Write an export with addresses and a sentence of text, as CSV or JSON Lines."""
    words = pa.array(
        [
            "the",
            "of,",
            "meeting",
            '"draft"',
            "café",
            "report",
            "and",
            "please",
            "see",
            "attached",
            "figures",
            "for",
            "Monday",
        ]
    )
    with (draft := Path(f"{path}.tmp")).open("w", encoding="utf-8", newline="") as file:
        rows = csv.writer(file)
        rows.writerows([["record_id", "owners", "text"]] * (path.suffix == ".csv"))
        for first in range(0, records, CHUNK):
            table = skewed(min(CHUNK, records - first), text_ids=True, first=first, users=records // 5)
            picked = words.take(np.random.default_rng(first).integers(len(words), size=16 * len(table)))
            texts = pc.binary_join(pa.ListArray.from_arrays(np.arange(0, len(picked) + 1, 16), picked), " ")
            for row in table.append_column("text", texts).to_pylist():
                if path.suffix == ".csv":
                    rows.writerow([row["record_id"], ";".join(row["owners"]), row["text"]])
                else:
                    file.write(json.dumps(row, ensure_ascii=False) + "\n")
    draft.rename(path)


def _scatter(numbers: np.ndarray) -> np.ndarray:
    """Distinct numbers stay distinct, and use all 64 bits."""
    scattered: np.ndarray = numbers * np.int64(-7046029254386353131)
    return scattered


def _table(ids: np.ndarray, sizes: np.ndarray, owners: pa.Array) -> pa.Table:
    lists = pa.ListArray.from_arrays(np.concatenate([[0], np.cumsum(sizes)]), owners)
    return pa.table({"record_id": ids, "owners": lists})
