"""The files under `_ledger/` that hold user ids.

Trainers read each file's size and checksum, and the digests of a run's tables. None of these may confirm a guess at an
id. So every file carries random bytes, and the digests are keyed with a secret of the dataset.
"""

from __future__ import annotations

import hmac
import secrets
from collections.abc import Sequence
from contextlib import suppress

import pyarrow as pa
import pyarrow.parquet as pq

from contribution_bounding.core.dataset import Dataset
from contribution_bounding.core.documents import StoredFile
from contribution_bounding.core.storage import Location
from contribution_bounding.ownership.id_sets import IdSet
from contribution_bounding.publishing.versions import open_stored_files
from contribution_bounding.tables.formats.parquet import parquet_part
from contribution_bounding.tables.listing import list_files
from contribution_bounding.tables.source import Source

DIGEST_KEY = "_ledger/_digest_key"


def make_salt() -> str:
    """Return random text. Its length is random too, or a file's size would give away the length of an id."""
    return secrets.token_hex(16 + secrets.randbelow(1024))


def with_salt(schema: pa.Schema) -> pa.Schema:
    """Return the schema with random metadata, which a Parquet file stores."""
    return schema.with_metadata({"salt": make_salt()})


def key_digest(dataset: Dataset, digest: str | None) -> str | None:
    """Return a digest that is equal for equal tables of one dataset, but that only the pipeline can compute."""
    if digest is None:
        return None
    if not (file := dataset.root / DIGEST_KEY).exists():
        file.parent.make_private_folder()
        with suppress(FileExistsError):
            file.write(secrets.token_hex(32).encode(), exclusive=True)
    return hmac.new(file.read(), digest.encode(), "sha256").hexdigest()


def tabulate_ids(ids: IdSet) -> pa.Table:
    """Return ids as a sorted table with the column `id`."""
    return pa.table({"id": ids.array.sort()})


def write_private_file(file: Location, rows: pa.Table) -> None:
    """Write a table of ids as Parquet, with a salt."""
    with file.create() as stream:  # its ids are distinct and are read whole, so these would only cost time
        pq.write_table(
            rows.replace_schema_metadata(with_salt(rows.schema).metadata),
            stream,
            use_dictionary=False,
            write_statistics=False,
        )


def read_private_file(file: Location) -> pa.Table:
    """Read what `write_private_file` wrote, or the folder that Spark wrote in its place."""
    source = Source(str(file), [parquet_part(part, str(file)) for part in list_files(file)])
    return pa.Table.from_batches(source.batches(), source.schema)


def store_table(dataset: Dataset, path: str, rows: pa.Table, *, even_empty: bool = False) -> tuple[StoredFile, ...]:
    """Write a table into the dataset, and list the file. An empty table needs no file."""
    if not (len(rows) or even_empty):
        return ()
    (dataset.root / "_ledger").make_private_folder()
    write_private_file(dataset.root / path, rows)
    fingerprint = (dataset.root / path).fingerprint()
    return (StoredFile(path, len(rows), fingerprint.bytes, fingerprint.sha256),)


def load_table(dataset: Dataset, files: Sequence[StoredFile]) -> pa.Table:
    """Verify and read files that a document lists."""
    source = open_stored_files(dataset, files)
    return pa.Table.from_batches(source.batches(), source.schema)
