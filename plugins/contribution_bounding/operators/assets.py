"""The Asset on which a dataset's versions are announced."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from contribution_bounding.compat import Asset, AssetAlias, Context, asset_at
from contribution_bounding.core.storage import account_in
from contribution_bounding.operators.connections import is_path, uri_of
from contribution_bounding.results.steps import StepResult
from contribution_bounding.ui.asset_listener import EVENT_KEYS


def dataset_asset(destination: Any) -> Asset:
    """Return the Asset on which a dataset's versions are announced: its destination as a URI, without a connection."""
    uri = uri_of(destination)
    if "://" not in uri:
        uri = Path(os.path.abspath(Path(uri).expanduser())).as_uri()  # noqa: PTH100
    connection = r"://[^/@]*@(?=[^/]*@)" if account_in(uri) else r"://[^/]*@"
    return asset_at(re.sub(connection, "://", uri, count=1).rstrip("/"))


def add_outlet(outlets: Any, destination: Any, alias: str) -> list[Any]:
    """Return a task's outlets with its dataset's Asset, or with an alias if the destination is not known yet."""
    outlets = list(outlets or ()) if isinstance(outlets, list | tuple | None) else [outlets]
    if is_path(destination) and not re.search(r"\{[{%]", uri_of(destination)):
        asset = dataset_asset(destination)
        return outlets if any(getattr(item, "uri", None) == asset.uri for item in outlets) else [*outlets, asset]
    return outlets if any(isinstance(item, AssetAlias) for item in outlets) else [*outlets, AssetAlias(alias)]


def announce_version(outlets: Sequence[Any], context: Context, version: StepResult) -> None:
    """Emit the event of a version, also of one that stands already: its attempt may have died before the event."""
    event = {key: getattr(version, key) for key in EVENT_KEYS if hasattr(version, key)}  # a registry has no version
    for outlet in outlets:
        if isinstance(outlet, AssetAlias):
            context["outlet_events"][outlet].add(dataset_asset(version.dataset), extra=event)
        elif isinstance(outlet, Asset):
            context["outlet_events"][outlet].extra = event
