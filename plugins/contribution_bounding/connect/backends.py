"""Choose the engine. This is the only way into `spark/`. Its imports wait, so neither engine loads the other's."""

from __future__ import annotations

from typing import Any

from contribution_bounding.options import Options
from contribution_bounding.pipeline.backend import Backend
from contribution_bounding.results.summary import Summary
from contribution_bounding.spark.session import Cluster, require_spark

__all__ = ["Cluster", "backend_on", "bound_spark_frame"]


def backend_on(cluster: Cluster | None) -> Backend:
    """Return the backend that runs on this cluster, or the local one if there is none."""
    if cluster is None:
        from contribution_bounding.pipeline.local import LocalBackend

        return LocalBackend()
    require_spark()
    from contribution_bounding.spark.backend import SparkBackend

    return SparkBackend(cluster)


def bound_spark_frame(
    records: Any, ownership: Any, capacities: Any, options: Options, scratch: Any
) -> tuple[Any, Summary]:
    """Bound a Spark DataFrame in its own session, and return the kept rows with their summary."""
    from contribution_bounding.spark.backend import bound_frame

    return bound_frame(records, ownership, capacities, options, scratch)
