"""What `airflow providers list` and `airflow config list` show. Airflow reads this before it is configured."""

from __future__ import annotations

from typing import Any

from contribution_bounding.settings import SECTION, SETTINGS

NAME, PAPER = "Contribution bounding", "https://arxiv.org/abs/2507.23432"


def get_provider_info() -> dict[str, Any]:
    """Describe the provider, its operators, links and settings to Airflow. The plugin has an entry point of its own."""
    # No default is declared here, since Airflow would return it as if the deployment had chosen it.
    options = {
        name.lower(): {
            "description": f"Also the variable BOUNDING_{name}, which comes first: {item.meaning}.",
            "version_added": None,
            "type": {str: "string", int: "integer", float: "float"}[item.kind],
            "example": None if item.default is None else str(item.default),
            "default": None,
        }
        for name, item in SETTINGS.items()
    }
    return {
        "package-name": "airflow-provider-contribution-bounding",
        "name": NAME,
        "description": "Cap each user's records in multi-owner data before differentially private training.",
        "integrations": [{"integration-name": NAME, "external-doc-url": PAPER, "tags": ["software"]}],
        "operators": [{"integration-name": NAME, "python-modules": ["contribution_bounding.operators"]}],
        "extra-links": [f"contribution_bounding.ui.links.{name}" for name in ("ReportLink", "DatasetLink")],
        "config": {
            SECTION: {"description": "The shipped DAGs, and the cores and memory of a task.", "options": options}
        },
    }
