"""The steps of either engine, under the same names."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from contribution_bounding.publishing.publish import copy_while_hashing
from contribution_bounding.spark.session import Cluster, require_spark
from contribution_bounding.steps.extract import extract_files

if TYPE_CHECKING:
    from contribution_bounding.spark.steps import SparkSteps
    from contribution_bounding.steps.bound import BoundRequest
    from contribution_bounding.steps.check import CheckRequest


class LocalSteps:
    """Imports wait, so that extracting and publishing do not load the compiler."""

    extract_files = staticmethod(extract_files)
    copy_while_hashing = staticmethod(copy_while_hashing)

    def bound_records(self, request: BoundRequest) -> dict[str, Any]:
        from contribution_bounding.steps.bound import bound_records

        return bound_records(request)

    def check_bounded(self, request: CheckRequest) -> dict[str, Any]:
        from contribution_bounding.steps.check import check_bounded

        return check_bounded(request)


def steps_on(cluster: Cluster | None) -> LocalSteps | SparkSteps:
    if cluster is None:
        return LocalSteps()
    require_spark()
    from contribution_bounding.spark.steps import SparkSteps

    return SparkSteps(cluster)
