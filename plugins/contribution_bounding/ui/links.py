"""Where the report is found."""

from __future__ import annotations

from typing import Any
from urllib.parse import quote, urlsplit

from airflow.sdk import BaseOperatorLink, conf

URL_PREFIX = "/contribution-bounding"
TAB_ROUTE = "bounding"


def base_path() -> str:
    """Where Airflow is served on its host: empty, unless it is behind a prefix."""
    return str(urlsplit(conf.get("api", "base_url", fallback="") or "").path).rstrip("/")


class ReportLink(BaseOperatorLink):
    @property
    def name(self) -> str:
        return "Bounding report"

    def get_link(self, operator: Any, *, ti_key: Any) -> str:
        dag_id, run_id = (quote(part, safe="") for part in (ti_key.dag_id, ti_key.run_id))
        return f"{base_path()}/dags/{dag_id}/runs/{run_id}/plugin/{TAB_ROUTE}"
