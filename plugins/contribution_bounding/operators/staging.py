"""The folder in which one run of a task group keeps its unbounded records."""

from __future__ import annotations

import os
from functools import cached_property
from typing import TYPE_CHECKING, Any

from airflow.sdk import BaseOperator, Context

from contribution_bounding.errors import BoundingError
from contribution_bounding.operators.paths import as_written, locate_argument
from contribution_bounding.options import is_unset

if TYPE_CHECKING:
    from contribution_bounding.data.storage import Location
    from contribution_bounding.publishing.dataset import Dataset, Manifest
    from contribution_bounding.publishing.publish import Run

FINISHED_STATES = ("success", "failed", "skipped", "upstream_failed")


def run_of(context: Context, task_id: str) -> Run:
    from contribution_bounding.publishing.publish import Run

    task = context["ti"]
    return Run(task.dag_id, task.run_id, task_id, -1 if task.map_index is None else task.map_index)


class Staging:
    def __init__(self, task: BaseOperator, pipeline: dict[str, Any], context: Context) -> None:
        self._pipeline, self._context = pipeline, context
        self._written = as_written(task, "pipeline") or {}
        self._run = run_of(context, pipeline["publisher"])

    @cached_property
    def dataset(self) -> Dataset:
        from contribution_bounding.publishing.dataset import Dataset

        return Dataset(locate_argument(self._pipeline["dataset"], "destination", self._written.get("dataset")))

    @cached_property
    def folder(self) -> Location:
        """Named by a hash, so that no run id can choose a path."""
        root = self._pipeline["staging"]
        if is_unset(root):
            home = os.path.abspath(os.path.expanduser(os.environ.get("AIRFLOW_HOME", "~/airflow")))  # noqa: PTH100, PTH111
            root = f"{home}/contribution_bounding/staging"
        return locate_argument(root, "staging", self._written.get("staging")) / f"run-{self._run.key}"

    def file(self, name: str) -> Location:
        if self.folder.path.startswith(self.dataset.root.path + "/"):
            raise BoundingError("staging must not be inside destination, where trainers could read unbounded records.")
        self.folder.make_private_folder()
        return self.folder / name

    def committed_version(self) -> Manifest | None:
        from contribution_bounding.publishing.dataset import committed_by, require_mode

        manifests = self.dataset.manifests()
        committed = committed_by(manifests, self._run.key)
        if committed is None and self._pipeline["mode"] in ("replace", "append"):
            require_mode(manifests, self._pipeline["mode"], self.dataset.root)
        return committed

    def teardown_has_run(self) -> bool:
        run = self._run
        states = self._context["ti"].get_task_states(
            run.dag_id, run.map_index, task_ids=[self._pipeline["teardown"]], run_ids=[run.run_id]
        )
        return any(state in FINISHED_STATES for state in states.get(run.run_id, {}).values())
