"""The Airflow plugin: the report, as a tab on every DAG run where Airflow has tabs."""

from __future__ import annotations

from typing import Any

from airflow.plugins_manager import AirflowPlugin

from contribution_bounding.compat import IS_AIRFLOW_2
from contribution_bounding.ui.links import TAB_ROUTE, URL_PREFIX, ReportLink, page_path


async def serve(scope: Any, receive: Any, send: Any) -> None:
    """Pass a request on to the report's app."""
    # Every Airflow process loads its plugins, and only the API server should pay for loading the app.
    from contribution_bounding.ui.routes import app

    await app(scope, receive, send)


def _blueprints() -> list[Any]:
    from contribution_bounding.ui.flask_routes import blueprint

    return [blueprint]


class ContributionBoundingPlugin(AirflowPlugin):
    """Registers the report's route and its tab."""

    name = "contribution_bounding"
    flask_blueprints = _blueprints() if IS_AIRFLOW_2 else []
    operator_extra_links = [ReportLink()] if IS_AIRFLOW_2 else []  # there, a link must be registered to be shown
    fastapi_apps = [{"app": serve, "url_prefix": URL_PREFIX, "name": "Contribution bounding"}]  # noqa: RUF012
    external_views = [  # noqa: RUF012
        {
            "name": "Bounding",
            "href": page_path("{DAG_ID}", "{RUN_ID}"),
            "destination": "dag_run",
            "url_route": TAB_ROUTE,
        }
    ]
