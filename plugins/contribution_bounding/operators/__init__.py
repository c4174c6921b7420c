"""The Airflow operators, and the task group that chains them. Importing this loads nothing heavy."""

from contribution_bounding.operators.assets import dataset_asset
from contribution_bounding.operators.bound import ContributionBoundingOperator
from contribution_bounding.operators.check import CheckContributionBoundsOperator
from contribution_bounding.operators.extract import ExtractRecordsOperator
from contribution_bounding.operators.group import contribution_bounding_group
from contribution_bounding.operators.publish import PublishDatasetOperator
from contribution_bounding.operators.train import TrainReferenceModelOperator, TrainWithFunctionOperator
from contribution_bounding.operators.withdraw import WithdrawOperator

__all__ = [
    "CheckContributionBoundsOperator",
    "ContributionBoundingOperator",
    "ExtractRecordsOperator",
    "PublishDatasetOperator",
    "TrainReferenceModelOperator",
    "TrainWithFunctionOperator",
    "WithdrawOperator",
    "contribution_bounding_group",
    "dataset_asset",
]
