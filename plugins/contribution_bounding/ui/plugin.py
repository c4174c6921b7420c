"""The Airflow plugin: a tab on every DAG run."""

from __future__ import annotations

from typing import Any

from airflow.plugins_manager import AirflowPlugin

from contribution_bounding.ui.links import TAB_ROUTE, URL_PREFIX, base_path


async def serve(scope: Any, receive: Any, send: Any) -> None:
    # Every Airflow process loads its plugins, and only the API server should pay for loading the app.
    from contribution_bounding.ui.routes import app

    await app(scope, receive, send)


class ContributionBoundingPlugin(AirflowPlugin):
    name = "contribution_bounding"
    fastapi_apps = [{"app": serve, "url_prefix": URL_PREFIX, "name": "Contribution bounding"}]  # noqa: RUF012
    external_views = [  # noqa: RUF012
        {
            "name": "Bounding",
            "href": f"{base_path()}{URL_PREFIX}/dags/{{DAG_ID}}/report?run_id={{RUN_ID}}",
            "destination": "dag_run",
            "url_route": TAB_ROUTE,
        }
    ]
