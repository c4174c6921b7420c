"""The steps of a run, chained without Airflow."""

import uuid
from datetime import UTC, datetime, timedelta

from contribution_bounding.data.storage import locate
from contribution_bounding.options import Options
from contribution_bounding.publishing.dataset import Dataset
from contribution_bounding.publishing.publish import Run, publish
from contribution_bounding.steps.bound import BoundRequest, bound_records
from contribution_bounding.steps.check import CheckRequest, check_bounded, describe_checked
from tests.support.helpers import write


class Attempt:
    def __init__(self, folder, records, *, root=None, mode="replace", day=1, capacities=None, links=None, **options):
        self.run = Run("dag", uuid.uuid4().hex, "publish")
        self.staging = folder / self.run.run_id
        self.dataset = Dataset(root or locate(folder / "dataset"))
        self.data_time = datetime(2026, 1, 1, tzinfo=UTC) + timedelta(days=day)
        self.options, self.capacities = Options.parse(**options), capacities
        self.extract = locate(write(self.staging / "records.parquet", records))
        self.links = None if links is None else locate(write(self.staging / "links.parquet", links))
        self.bounded_path = self.staging / "bounded.parquet"
        self.appends_to = self.dataset if mode == "append" else None

    def bound(self):
        destination = locate(self.bounded_path)
        request = BoundRequest(self.extract, self.options, destination, self.capacities, self.links, self.appends_to)
        self.bounded = bound_records(request)
        return self

    def check(self, step=check_bounded, **more):
        request = CheckRequest(
            locate(self.bounded_path),
            self.options,
            self.capacities,
            self.links,
            self.extract,
            dataset=self.appends_to,
            base=self.bounded["base"],
            **more,
        )
        self.checked = describe_checked(self.bounded, request, step(request))
        return self

    @property
    def failed(self):
        return {check["name"] for check in self.checked["checks"] if not check["passed"]}

    def publish(self, **more):
        ledger = self.checked["ledger_uri"] and locate(self.checked["ledger_uri"])
        return publish(self.dataset, self.checked, locate(self.bounded_path), ledger, self.run, self.data_time, **more)

    def complete(self):
        return self.bound().check().publish()
