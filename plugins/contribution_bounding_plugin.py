"""Registers the plugin where this folder is mounted. Where the package is installed, its entry point does.

Airflow reports an import error for a plugin that is registered both ways.
"""

from importlib.metadata import entry_points

if not entry_points(group="airflow.plugins", name="contribution_bounding"):
    from contribution_bounding.ui.plugin import ContributionBoundingPlugin  # noqa: F401
