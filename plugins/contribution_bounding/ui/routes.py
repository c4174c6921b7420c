"""The pages' routes in Airflow 3, which leaves a plugin's routes open to anyone unless they guard themselves."""

from __future__ import annotations

from airflow.api_fastapi.auth.managers.models.resource_details import DagAccessEntity
from airflow.api_fastapi.core_api.security import requires_access_dag
from fastapi import Depends, FastAPI, HTTPException
from fastapi.responses import HTMLResponse

from contribution_bounding.compat import HAS_LOGIN_COOKIE
from contribution_bounding.ui import opener
from contribution_bounding.ui.reports import HEADERS, page_of_run

app = FastAPI(openapi_url=None)


# The page is made from XComs, so it needs the right to read those of that DAG.
@app.get("/dags/{dag_id}/report", dependencies=[Depends(requires_access_dag("GET", DagAccessEntity.XCOM))])
def report(dag_id: str, run_id: str) -> HTMLResponse:
    """Serve the page of a run."""
    if (page := page_of_run(dag_id, run_id)) is None:
        raise HTTPException(404, "There is no such run.")
    return HTMLResponse(page, headers=HEADERS)


# Whoever may read the DAG's reports sees the counts of the datasets that those name.
@app.get("/dags/{dag_id}/dataset", dependencies=[Depends(requires_access_dag("GET", DagAccessEntity.XCOM))])
def dataset(dag_id: str) -> HTMLResponse:
    """Serve the page of a DAG's datasets."""
    from contribution_bounding.ui.datasets import page_of_datasets  # it loads Arrow

    if (page := page_of_datasets(dag_id)) is None:
        raise HTTPException(404, "There is no such DAG.")
    return HTMLResponse(page, headers=HEADERS)


if not HAS_LOGIN_COOKIE:

    @app.get("/dags/{dag_id}/open")
    def open_report() -> HTMLResponse:
        """Serve the page that fetches the report with the stored token."""
        return HTMLResponse(opener.PAGE, headers=HEADERS | {"Content-Security-Policy": opener.POLICY})
