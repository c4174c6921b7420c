"""What a run was asked to do, as later tasks inherit it and manifests record it."""

from __future__ import annotations

import hashlib
import json
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from contribution_bounding.options import OPTION_NAMES, Options

COLUMN_OPTIONS = ("id_column", "owner_columns", "encoding", "records_path", "schema")


class RecordedOptions(Struct, frozen=True, kw_only=True):
    """`Options` without user ids. None also stands for one that is not known, or not chosen yet."""

    capacity: int | None = None
    owner_columns: tuple[str, ...] | None = None
    owner_separator: str | tuple[str, ...] | None = None
    owner_pattern: str | None = None
    on_suspect_ids: str | None = None
    id_column: str | None = None
    exact_ids: bool | None = None
    on_missing_owner: str | None = None
    encoding: str | None = None
    records_path: str | None = None
    schema: tuple[tuple[str, str], ...] | None = None
    order: str | None = None
    weight_column: str | None = None
    weight_by: str | None = None
    group_column: str | None = None
    group_capacity: int | None = None
    max_rounds: int | None = None
    seed: int | None = None
    missing_values_sha256: str | None = None
    aliases_sha256: str | None = None

    @classmethod
    def of(cls, options: Options) -> RecordedOptions:
        return cls(**{name: getattr(options, name) for name in cls.__struct_fields__})

    def columns_only(self) -> RecordedOptions:
        return RecordedOptions(**{name: getattr(self, name) for name in COLUMN_OPTIONS})

    def without_selection(self) -> RecordedOptions:
        return replace(self, order=None, weight_column=None, weight_by=None, max_rounds=None, seed=None)

    def overridden(self, **given: Any) -> Options:
        return Options.parse(**{name: getattr(self, name, None) for name in OPTION_NAMES} | given)


class Span(Struct, frozen=True):
    """A window, in ISO 8601."""

    start: str | None
    end: str


class Run(Struct, frozen=True):
    """One publishing task in one Airflow run. Its retries and clears are the same run."""

    dag_id: str
    run_id: str
    task_id: str
    map_index: int
    key: str  # a hash of the rest, which is safe in a path

    @classmethod
    def of(cls, dag_id: str, run_id: str, task_id: str, map_index: int = -1) -> Run:
        key = hashlib.sha256(json.dumps([dag_id, run_id, task_id, map_index]).encode()).hexdigest()[:20]
        return cls(dag_id, run_id, task_id, map_index, key)
