"""Choose the backend. Imports wait, so that neither engine loads the other's libraries."""

from __future__ import annotations

from contribution_bounding.pipeline.backend import Backend
from contribution_bounding.spark.session import Cluster, require_spark


def backend_on(cluster: Cluster | None) -> Backend:
    if cluster is None:
        from contribution_bounding.pipeline.local import LocalBackend

        return LocalBackend()
    require_spark()
    from contribution_bounding.spark.backend import SparkBackend

    return SparkBackend(cluster)
