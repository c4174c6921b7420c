"""A version's manifest, field by field as docs/published-format.md gives it."""

from __future__ import annotations

import json
import re
from typing import Annotated

from msgspec import Meta, Struct, ValidationError

from contribution_bounding.errors import BoundingError
from contribution_bounding.options import RecordedOptions
from contribution_bounding.results.checks import Check
from contribution_bounding.results.encoding import from_json
from contribution_bounding.results.settings import Run, Span
from contribution_bounding.results.summary import Tally
from contribution_bounding.tables.storage import Location

FORMAT_VERSION, KNOWN_FORMATS = 2, (1, 2)
MANIFEST_NAME = re.compile(r"(?!0{8})\d{8}\.json")


class AlteredError(BoundingError):
    """Stored files are not those that were published."""


class PrunedError(BoundingError):
    """The version's data was deleted on purpose."""


class StoredFile(Struct, frozen=True):
    path: Annotated[str, Meta(pattern=r"\A(versions|_ledger)/[\w-]+/[\w-]+\.parquet\Z")]
    rows: int
    bytes: int
    sha256: str


class Manifest(Struct, frozen=True, kw_only=True):
    format_version: int
    version: int
    path: str
    files: tuple[StoredFile, ...]
    ledger: tuple[StoredFile, ...]
    data_time: str
    published_at: str
    run: Run
    written_by: str
    matching_version: int = 1
    opt_outs_read: int = 0  # it holds nobody of that many entries of the dataset's opt-outs
    opt_outs_known: bool | None = None  # see `has_unrecorded_opt_outs`
    opt_outs_lifted: int = 0
    lifted: tuple[StoredFile, ...] = ()
    aliases: tuple[StoredFile, ...] = ()
    # From here on, as in the check's result.
    mode: str
    records: int
    users: int | None = None
    max_contribution: int
    records_missing_owner: int
    records_withdrawn: int
    withdrawn_since_version: int | None
    window: Span | None
    snapshot: str | None = None
    types_inferred: bool = False
    options: RecordedOptions
    link_table: bool
    capacities_sha256: str | None
    has_own_limits: bool = True  # with `capacities_sha256`: some of them are not opt-outs
    summary: Tally
    checks: tuple[Check, ...]
    warnings: tuple[str, ...] = ()
    suspect_ids: int | None = None

    @property
    def has_unrecorded_opt_outs(self) -> bool:
        """Format 1 kept only a digest of the capacities. That lasts until a run gives them again."""
        return bool(self.capacities_sha256) if self.opt_outs_known is None else not self.opt_outs_known

    @property
    def folder_name(self) -> str:
        return self.path.rpartition("/")[2]


def read_manifest(file: Location) -> Manifest:
    try:
        stored = json.loads(file.fs.cat_file(file.path))
        manifest = from_json(stored, Manifest) if stored["format_version"] in KNOWN_FORMATS else None
        is_whole = manifest is None or f"{manifest.version:08d}.json" == file.name
    except (ValueError, KeyError, TypeError, ValidationError):
        is_whole = False
    if not is_whole:
        raise AlteredError(f"{file} is damaged: it is not the manifest that was written there.")
    if manifest is None:
        raise BoundingError(f"{file} has a format version that this release does not know. Upgrade it.")
    return manifest
