"""The Asset on which a dataset's versions are announced."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar

from contribution_bounding.compat import Asset, AssetAlias, BaseOperator, Context, asset_at, is_from_mapping
from contribution_bounding.core.storage import account_in
from contribution_bounding.operators.base import Step
from contribution_bounding.operators.paths import is_path, uri_of
from contribution_bounding.results.steps import StepResult

EVENT_KEYS = ("dataset", "version", "uri", "manifest", "records", "max_contribution")


def dataset_asset(destination: Any) -> Asset:
    """The Asset on which a dataset's versions are announced: its destination as a URI, without a connection."""
    uri = uri_of(destination)
    if "://" not in uri:
        uri = Path(os.path.abspath(Path(uri).expanduser())).as_uri()  # noqa: PTH100
    connection = r"://[^/@]*@(?=[^/]*@)" if account_in(uri) else r"://[^/]*@"
    return asset_at(re.sub(connection, "://", uri, count=1).rstrip("/"))


def _with_own_outlet(outlets: Sequence[Any], destination: Any, alias: str) -> list[Any]:
    if is_path(destination) and not re.search(r"\{[{%]", uri_of(destination)):
        asset = dataset_asset(destination)
        return [*outlets, *([asset] if all(getattr(item, "uri", None) != asset.uri for item in outlets) else [])]
    return [*outlets, *([] if any(isinstance(item, AssetAlias) for item in outlets) else [AssetAlias(alias)])]


class Announcing(Step):
    """A step that publishes."""

    dataset_argument: ClassVar[str] = "destination"

    def add_own_outlet(self, destination: Any) -> None:
        if not is_from_mapping(self):
            self.outlets = _with_own_outlet(self.outlets, destination, f"{self.dag_id}.{self.task_id}")

    @classmethod
    def partial(cls, **kwargs: Any) -> Any:
        """A mapped task is constructed on the worker, too late for the scheduler to learn of an outlet."""
        partial = BaseOperator.partial.__func__(cls, **kwargs)  # type: ignore[attr-defined]
        given = partial.kwargs
        alias = f"{getattr(given['dag'], 'dag_id', 'dag')}.{given['task_id']}"
        outlets = given["outlets"] or []
        given["outlets"] = _with_own_outlet(
            outlets if isinstance(outlets, list | tuple) else [outlets], given.get(cls.dataset_argument), alias
        )
        return partial

    def announce(self, context: Context, result: StepResult) -> None:
        # Also for a version that stands already: its attempt may have died before Airflow recorded the event.
        event = {key: getattr(result, key) for key in EVENT_KEYS}
        for outlet in self.outlets:
            if isinstance(outlet, AssetAlias):
                context["outlet_events"][outlet].add(dataset_asset(result.dataset), extra=event)
            elif isinstance(outlet, Asset):
                context["outlet_events"][outlet].extra = event
