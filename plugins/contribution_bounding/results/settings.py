"""What a run was asked to do, as later tasks inherit it and manifests record it."""

from __future__ import annotations

import hashlib
import json

from msgspec import Struct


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
