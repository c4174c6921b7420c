"""The Airflow plugin: a run's report and a DAG's dataset, as tabs where Airflow has those."""

from __future__ import annotations

from typing import Any

from airflow.plugins_manager import AirflowPlugin

from contribution_bounding.compat import HAS_PARTITIONS, IS_AIRFLOW_2
from contribution_bounding.ui import asset_listener
from contribution_bounding.ui.links import (
    DATASET_TAB_ROUTE,
    TAB_ROUTE,
    URL_PREFIX,
    DatasetLink,
    ReportLink,
    dataset_path,
    page_path,
)


async def serve(scope: Any, receive: Any, send: Any) -> None:
    """Pass a request on to the report's app."""
    # Every Airflow process loads its plugins, and only the API server should pay for loading the app.
    from contribution_bounding.ui.routes import app

    await app(scope, receive, send)


def _blueprints() -> list[Any]:
    from contribution_bounding.ui.flask_routes import blueprint

    return [blueprint]


class ContributionBoundingPlugin(AirflowPlugin):
    """Registers the pages' routes, their tabs, and the listener for runs on asset partitions."""

    name = "contribution_bounding"
    listeners = [asset_listener] if HAS_PARTITIONS else []
    flask_blueprints = _blueprints() if IS_AIRFLOW_2 else []
    operator_extra_links = [ReportLink(), DatasetLink()] if IS_AIRFLOW_2 else []  # there, links must be registered
    fastapi_apps = [{"app": serve, "url_prefix": URL_PREFIX, "name": "Contribution bounding"}]  # noqa: RUF012
    external_views = [  # noqa: RUF012
        {
            "name": "Bounding",
            "href": page_path("{DAG_ID}", "{RUN_ID}"),
            "destination": "dag_run",
            "url_route": TAB_ROUTE,
        },
        {"name": "Dataset", "href": dataset_path("{DAG_ID}"), "destination": "dag", "url_route": DATASET_TAB_ROUTE},
    ]
