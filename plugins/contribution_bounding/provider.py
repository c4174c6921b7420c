"""What `airflow providers list` shows. Airflow reads this before it is configured, so nothing is imported."""

from __future__ import annotations

from typing import Any


def get_provider_info() -> dict[str, Any]:
    return {
        "package-name": "airflow-provider-contribution-bounding",
        "name": "Contribution bounding",
        "description": "Cap each user's records in multi-owner data before differentially private training.",
    }
