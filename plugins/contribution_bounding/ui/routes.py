"""The one route. Airflow leaves a plugin's routes open to anyone, so the guard is on the whole app."""

from __future__ import annotations

from airflow.api_fastapi.auth.managers.models.resource_details import DagAccessEntity
from airflow.api_fastapi.core_api.security import requires_access_dag
from fastapi import Depends, FastAPI, HTTPException
from fastapi.responses import HTMLResponse

from contribution_bounding.report.page import CONTENT_POLICY, render_page
from contribution_bounding.ui.reports import read_reports, run_exists

HEADERS = {
    "Content-Security-Policy": f"{CONTENT_POLICY}; frame-ancestors 'self'",
    "Cache-Control": "no-store",
    "X-Content-Type-Options": "nosniff",
}

# The page is made from XComs, so it needs the right to read those of that DAG.
app = FastAPI(dependencies=[Depends(requires_access_dag("GET", DagAccessEntity.XCOM))], openapi_url=None)


@app.get("/dags/{dag_id}/report")
def report(dag_id: str, run_id: str) -> HTMLResponse:
    if "\0" in dag_id + run_id or not run_exists(dag_id, run_id):
        raise HTTPException(404, "There is no such run.")
    return HTMLResponse(render_page(read_reports(dag_id, run_id), f"{dag_id} \u00b7 {run_id}"), headers=HEADERS)
