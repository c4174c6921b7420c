"""The operator that withdraws."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from msgspec.structs import replace

from contribution_bounding import wording
from contribution_bounding.compat import Context
from contribution_bounding.core.dataset import Dataset
from contribution_bounding.operators.assets import Announcing
from contribution_bounding.options.parsing import is_unset
from contribution_bounding.results.steps import Published


class WithdrawOperator(Announcing):
    """Publish the latest version again without some users or records, who then stay out until they are readmitted.

    Returns the latest version as `PublishDatasetOperator` does, and emits the same Asset event.

    :param dataset: the folder or URI that was published to (templated)
    :param users: the location of a file with the column `user_id`; never the ids themselves (templated)
    :param records: the location of a file with the dataset's id column (templated)
    """

    step, dataset_argument = "publish", "dataset"
    template_fields: Sequence[str] = ("dataset", "users", "records")

    def __init__(self, *, dataset: Any, users: Any = None, records: Any = None, **kwargs: Any) -> None:
        if any(isinstance(value, list | tuple | set | dict) for value in (users, records)):
            raise TypeError("users and records take the location of a file: Airflow would store ids that it is given.")
        super().__init__(**kwargs)
        self.dataset = dataset
        self.users = users
        self.records = records
        self.add_own_outlet(dataset)

    def run(self, context: Context) -> Published:
        from contribution_bounding.pipeline.requests import Request
        from contribution_bounding.pipeline.withdraw import withdraw
        from contribution_bounding.publishing.versions import describe_version, require_latest

        users, records = (
            None if is_unset(getattr(self, name)) else self.locate(getattr(self, name), name)
            for name in ("users", "records")
        )
        request = Request(Dataset(self.locate(self.dataset, "dataset")), users, records)
        done = withdraw(request)
        for line in (lines := wording.withdrawal_lines(done)):
            self.log.info("%s", line)
        doubts = tuple(line.removeprefix("warning: ").capitalize() for line in lines if line.startswith("warning"))
        return replace(
            describe_version(request.dataset, require_latest(request.dataset, request.dataset.manifests())),
            warnings=doubts,
        )
