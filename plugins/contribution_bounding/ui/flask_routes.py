"""The pages' routes in Airflow 2."""

from __future__ import annotations

from typing import Any

from flask import Blueprint, abort, request

from contribution_bounding.ui.links import URL_PREFIX

blueprint = Blueprint("contribution_bounding", __name__, url_prefix=URL_PREFIX)


@blueprint.get("/dags/<dag_id>/report")
def report(dag_id: str) -> Any:
    """Serve the page of a run to whoever may read the DAG's XComs."""
    return _guard(_page_of_run)(dag_id=dag_id)


@blueprint.get("/dags/<dag_id>/dataset")
def dataset(dag_id: str) -> Any:
    """Serve the page of a DAG's datasets to whoever may read the DAG's XComs."""
    return _guard(_page_of_datasets)(dag_id=dag_id)


def _guard(view: Any) -> Any:
    # Every Airflow process loads its plugins, and only the web server should pay for these.
    from airflow.auth.managers.models.resource_details import DagAccessEntity
    from airflow.www.auth import has_access_dag

    return has_access_dag("GET", DagAccessEntity.XCOM)(view)


def _page_of_run(dag_id: str) -> tuple[str, dict[str, str]]:
    from contribution_bounding.ui.reports import page_of_run

    return _respond(page_of_run(dag_id, request.args.get("run_id", "")))


def _page_of_datasets(dag_id: str) -> tuple[str, dict[str, str]]:
    from contribution_bounding.ui.datasets import page_of_datasets

    return _respond(page_of_datasets(dag_id))


def _respond(page: str | None) -> tuple[str, dict[str, str]]:
    from contribution_bounding.ui.reports import HEADERS

    if page is None:
        abort(404)
    return page, HEADERS
