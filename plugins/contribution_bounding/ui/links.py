"""Where the pages are found."""

from __future__ import annotations

from typing import Any
from urllib.parse import quote

from contribution_bounding.compat import HAS_LOGIN_COOKIE, HAS_RUN_TABS, BaseOperatorLink, base_path

URL_PREFIX = "/contribution-bounding"
TAB_ROUTE, DATASET_TAB_ROUTE = "bounding", "bounded-dataset"


def page_path(dag_id: str, run_id: str) -> str:
    """Return the path of the page that a browser can open. Both arguments are quoted already."""
    return f"{base_path()}{URL_PREFIX}/dags/{dag_id}/{'report' if HAS_LOGIN_COOKIE else 'open'}?run_id={run_id}"


def dataset_path(dag_id: str) -> str:
    """Return the path of the page of a DAG's datasets. The argument is quoted already."""
    return f"{base_path()}{URL_PREFIX}/dags/{dag_id}/{'dataset' if HAS_LOGIN_COOKIE else 'open'}"


class ReportLink(BaseOperatorLink):
    """The link from a task to the report of its run."""

    @property
    def name(self) -> str:
        """The text of the link."""
        return "Bounding report"

    def get_link(self, operator: Any, *, ti_key: Any) -> str:
        """Return the address of the run's tab, or of the page where Airflow has no tabs."""
        dag_id, run_id = (quote(part, safe="") for part in (ti_key.dag_id, ti_key.run_id))
        if not HAS_RUN_TABS:
            return page_path(dag_id, run_id)
        return f"{base_path()}/dags/{dag_id}/runs/{run_id}/plugin/{TAB_ROUTE}"


class DatasetLink(BaseOperatorLink):
    """The link from a task to the page of its DAG's datasets."""

    @property
    def name(self) -> str:
        """The text of the link."""
        return "Bounded dataset"

    def get_link(self, operator: Any, *, ti_key: Any) -> str:
        """Return the address of the DAG's tab, or of the page where Airflow has no tabs."""
        dag_id = quote(ti_key.dag_id, safe="")
        return f"{base_path()}/dags/{dag_id}/plugin/{DATASET_TAB_ROUTE}" if HAS_RUN_TABS else dataset_path(dag_id)
