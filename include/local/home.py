"""The settings of the local Airflow, which lives in `.airflow` and talks to nothing outside."""

from __future__ import annotations

import json
import os
from pathlib import Path
from urllib.parse import quote

from include.sample import ensure_sqlite

PROJECT = Path(__file__).resolve().parents[2]
HOME = Path(os.environ.get("LOCAL_AIRFLOW_HOME") or PROJECT / ".airflow")


def settings(home: Path = HOME) -> dict[str, str]:
    """Return the environment variables for an Airflow in `home`, with the sample and its connection ready."""
    home.mkdir(mode=0o700, parents=True, exist_ok=True)
    sample = ensure_sqlite(home / "sample.db")
    return {
        "AIRFLOW_HOME": str(home),
        "AIRFLOW__CORE__DAGS_FOLDER": str(PROJECT / "dags"),
        "AIRFLOW__CORE__PLUGINS_FOLDER": str(PROJECT / "plugins"),
        "AIRFLOW__CORE__LOAD_EXAMPLES": "false",
        "AIRFLOW__DATABASE__SQL_ALCHEMY_CONN": f"sqlite:///{home / 'airflow.db'}",
        "AIRFLOW__LOGGING__COLORED_CONSOLE_LOG": "false",
        "AIRFLOW_CONN_SAMPLE_MESSAGES": json.dumps({"conn_type": "sqlite", "host": quote(str(sample))}),
        "AWS_EC2_METADATA_DISABLED": "true",
        "GX_ANALYTICS_ENABLED": "false",
        "SCARF_ANALYTICS": "false",
    }


def without_other_airflow() -> dict[str, str]:
    """Return this process's environment, less any setting that points at another Airflow and its database."""
    return {name: value for name, value in os.environ.items() if not name.startswith(("AIRFLOW__", "AIRFLOW_CONFIG"))}
