"""A task of the group, as a link of the pipeline's chain."""

from __future__ import annotations

import copy
import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, get_args

from contribution_bounding.compat import Context
from contribution_bounding.core.documents import Mode
from contribution_bounding.core.storage import Location
from contribution_bounding.operators.context import has_finished, returned_by, run_of
from contribution_bounding.operators.paths import locate_argument
from contribution_bounding.operators.written import as_written
from contribution_bounding.options.parsing import is_unset
from contribution_bounding.pipeline.staging import Staging
from contribution_bounding.results.steps import StepResult

if TYPE_CHECKING:
    from contribution_bounding.operators.base import Step


def staging_of(task: Any, context: Context) -> Staging:
    root = task.pipeline["staging"]
    if is_unset(root):
        home = os.path.abspath(os.path.expanduser(os.environ.get("AIRFLOW_HOME", "~/airflow")))  # noqa: PTH100, PTH111
        root = f"{home}/contribution_bounding/staging"
    place = locate_argument(root, "staging", _written(task, "staging"))
    return Staging(place, run_of(context, task.pipeline["publisher"]))


def _written(task: Any, setting: str) -> Any:
    return (as_written(task, "pipeline") or {}).get(setting)


@dataclass(frozen=True)
class Membership:
    task: Step
    context: Context

    def run(self) -> StepResult:
        from contribution_bounding.pipeline.chain import Chain

        mode = self._setting("mode")
        return Chain(
            staging=staging_of(self.task, self.context),
            dataset=self._dataset,
            mode=mode if mode in get_args(Mode) else None,
            locate=self.task.locate,
            teardown_has_run=lambda: has_finished(self.context, self._setting("teardown")),
            disk_mark=returned_by(self.context, self._setting("first")),
        ).run(self)

    def file(self, name: str) -> Location:
        return staging_of(self.task, self.context).file(name, self._dataset())

    @property
    def step(self) -> str:
        return self.task.step

    def previous(self) -> Membership | None:
        if self.task._previous is None:
            return None
        previous = copy.copy(self.task._previous).prepare_for_execution()
        previous.render_template_fields(self.context)
        # So that a kill reaches its work too.
        previous._backends, previous._databases = self.task._backends, self.task._databases
        return Membership(previous, self.context)

    def received(self) -> StepResult | None:
        return self.task.received()

    def run_on(self, before: StepResult | None) -> StepResult:
        return self.task.run_on(before, self.context)

    def _setting(self, name: str) -> Any:
        assert self.task.pipeline is not None
        return self.task.pipeline[name]

    def _dataset(self) -> Location:
        return locate_argument(self._setting("dataset"), "destination", _written(self.task, "dataset"))
