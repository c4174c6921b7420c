"""The operator that publishes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, get_args

from contribution_bounding.compat import Context
from contribution_bounding.core.dataset import Dataset
from contribution_bounding.core.documents import Mode
from contribution_bounding.operators.assets import Announcing
from contribution_bounding.operators.capped import CappedStep
from contribution_bounding.operators.context import run_of, times_of
from contribution_bounding.options.parsing import is_unset, parse_choice, parse_whole_number
from contribution_bounding.results.steps import Checked, Published, StepResult


class PublishDatasetOperator(Announcing, CappedStep):
    """Publish exactly the bytes that were checked, as an immutable version with a manifest.

    Returns the version's `uri`, `version`, `manifest` and `summary`, and emits an Asset event that names it.
    A retry or a clear finds the run's version and does not publish another.

    :param source: the checking task's result. Any other Parquet source is checked here first, which needs
        `capacity` and whichever arguments of `CheckContributionBoundsOperator` describe its owners (templated)
    :param destination: the dataset's folder or URI (templated). It is the task's Asset; where it is a template
        or is mapped over, the outlet is the `AssetAlias` named `<dag_id>.<task_id>`, unless `outlets` has one
    :param mode: refuse a source that was not bounded in this mode (templated)
    :param keep_versions: afterwards, delete the records of all but this many newest versions (templated)
    """

    step = "publish"
    template_fields: Sequence[str] = (*CappedStep.template_fields, "destination", "mode", "keep_versions")

    def __init__(
        self,
        *,
        source: Any,
        destination: Any,
        mode: str | None = None,
        keep_versions: int | str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(source=source, **kwargs)
        self.destination = destination
        self.mode = mode
        self.keep_versions = keep_versions
        self.add_own_outlet(destination)

    def run(self, context: Context) -> Published:
        from contribution_bounding.pipeline.publish import PublishRequest, find_published, publish

        dataset, run = Dataset(self.locate(self.destination, "destination")), run_of(context, self.task_id)
        if published := find_published(dataset, run):
            return published
        has_own_limits = not all(
            map(is_unset, (self.capacity, self.capacities, self.capacities_sql, self.group_capacity))
        )
        request = PublishRequest(
            before=self.before or StepResult(uri=self.source_place().uri),
            dataset=dataset,
            run=run,
            times=times_of(context),
            locate=self.locate,
            mode=None if is_unset(self.mode) else parse_choice("mode", self.mode, get_args(Mode)),
            keep_versions=None
            if is_unset(self.keep_versions)
            else parse_whole_number("keep_versions", self.keep_versions, 1),
            own_check=self.check_request(context) if has_own_limits or not isinstance(self.before, Checked) else None,
        )
        return publish(request, self.backend())
