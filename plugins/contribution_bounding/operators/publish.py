"""The operator that publishes."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from airflow.sdk import Asset, AssetAlias, Context

from contribution_bounding.errors import BoundingError
from contribution_bounding.operators.base import Result
from contribution_bounding.operators.capped import CappedStep
from contribution_bounding.operators.check import run_checks
from contribution_bounding.operators.paths import is_path, uri_of
from contribution_bounding.operators.staging import run_of
from contribution_bounding.options import MODES, choice, is_unset

if TYPE_CHECKING:
    from contribution_bounding.publishing.dataset import Dataset, Manifest


def dataset_asset(destination: Any) -> Asset:
    """The Asset on which a dataset's versions are announced: its destination as a URI, without a connection."""
    uri = uri_of(destination)
    if "://" not in uri:
        uri = Path(os.path.abspath(Path(uri).expanduser())).as_uri()  # noqa: PTH100
    return Asset(re.sub(r"://[^/]*@", "://", uri, count=1).rstrip("/"))


class PublishDatasetOperator(CappedStep):
    """Publish exactly the bytes that were checked, as an immutable version with a manifest.

    Returns the version's `uri`, `version`, `manifest` and `summary`, and emits an Asset event that names it.
    A retry or a clear finds the run's version and does not publish another.

    :param source: the checking task's result. Any other Parquet source is checked here first, which needs
        `capacity` and whichever arguments of `CheckContributionBoundsOperator` describe its owners (templated)
    :param destination: the dataset's folder or URI (templated). It is the task's Asset; where it is
        a template, the outlet is the `AssetAlias` named `<dag_id>.<task_id>`, unless `outlets` has one
    :param mode: refuse a source that was not bounded in this mode (templated)
    """

    step = "publish"
    template_fields: Sequence[str] = (*CappedStep.template_fields, "destination", "mode")

    def __init__(self, *, source: Any, destination: Any, mode: str | None = None, **kwargs: Any) -> None:
        super().__init__(source=source, **kwargs)
        self.destination = destination
        self.mode = mode
        if is_path(destination) and not re.search(r"\{[{%]", uri_of(destination)):
            asset = dataset_asset(destination)
            if all(getattr(outlet, "uri", None) != asset.uri for outlet in self.outlets):
                self.outlets = [*self.outlets, asset]
        elif not any(isinstance(outlet, AssetAlias) for outlet in self.outlets):
            self.outlets = [*self.outlets, AssetAlias(f"{self.dag_id}.{self.task_id}")]

    def run(self, context: Context) -> Result:
        from contribution_bounding.operators.timing import time_of_data
        from contribution_bounding.publishing.dataset import Dataset, committed_by
        from contribution_bounding.publishing.publish import publish

        dataset, run = Dataset(self.locate(self.destination, "destination")), run_of(context, self.task_id)
        if manifest := committed_by(dataset.manifests(), run.key):
            return self.already_published(context, dataset, manifest)
        checked = self._checked(dataset)
        ledger = self.locate(checked["ledger_uri"]) if checked["ledger_uri"] else None
        data_time = time_of_data(context, checked["window"])
        manifest = publish(
            dataset, checked, self.locate(checked), ledger, run, data_time, self.steps().copy_while_hashing
        )
        self.log.info("Published version %s at %s", manifest["version"], dataset.root / manifest["path"])
        return self._announce(context, dataset, manifest)

    def already_published(self, context: Context, dataset: Dataset, manifest: Manifest) -> Result:
        from contribution_bounding.publishing.publish import tidy_after_commit

        super().already_published(context, dataset, manifest)
        tidy_after_commit(dataset, manifest)
        # The attempt that committed may have died before Airflow recorded its event.
        return self._announce(context, dataset, manifest)

    def _checked(self, dataset: Dataset) -> Result:
        before = self.upstream
        mode = before.get("mode", "replace")
        if not is_unset(self.mode) and choice("mode", self.mode, MODES) != mode:
            raise BoundingError(f"mode is '{self.mode}', but the source was not bounded in that mode.")
        if mode == "append" and self.locate(before["dataset"]).path != dataset.root.path:
            raise BoundingError(f"These records were bounded against {before['dataset']}, not against destination.")
        if "sha256" not in before:
            return run_checks(self)
        if not all(map(is_unset, (self.capacity, self.capacities, self.capacities_sql))):
            run_checks(self)  # limits that were given here hold too
        return before

    def _announce(self, context: Context, dataset: Dataset, manifest: Manifest) -> Result:
        from contribution_bounding.publishing.dataset import describe_history, describe_version

        result, manifests = describe_version(dataset, manifest), dataset.manifests()
        event = {key: result[key] for key in ("dataset", "version", "uri", "manifest", "records", "max_contribution")}
        for outlet in self.outlets:
            if isinstance(outlet, AssetAlias):
                context["outlet_events"][outlet].add(dataset_asset(str(dataset.root)), extra=event)
            elif isinstance(outlet, Asset):
                context["outlet_events"][outlet].extra = event
        return result | describe_history(manifests, manifest)
