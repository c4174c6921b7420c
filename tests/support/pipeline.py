"""The steps of a run, chained without Airflow. Results are given as the plain values that users see."""

import json
import uuid
from datetime import UTC, datetime, timedelta

from contribution_bounding.core.dataset import Dataset
from contribution_bounding.core.documents import Manifest, Publisher, to_json
from contribution_bounding.core.storage import locate
from contribution_bounding.options import Options
from contribution_bounding.pipeline.bound import BoundRequest, bound
from contribution_bounding.pipeline.check import CheckRequest, check
from contribution_bounding.pipeline.local import LocalBackend
from contribution_bounding.pipeline.publish import PublishRequest, publish
from contribution_bounding.pipeline.target import Target, note_position
from contribution_bounding.publishing.rules import StatedCeiling
from contribution_bounding.results.steps import ChecksFailedError
from contribution_bounding.times import RunTimes
from tests.support.helpers import write

LOCAL = LocalBackend()


class Attempt:
    def __init__(
        self, folder, records, *, root=None, mode="replace", day=1, capacities=None, links=None, ceiling=None, **options
    ):
        self.run = Publisher.of("dag", uuid.uuid4().hex, "publish")
        self.staging = folder / self.run.run_id
        self.dataset = Dataset(root or locate(folder / "dataset"))
        self.times = RunTimes(datetime(2026, 1, 1, tzinfo=UTC) + timedelta(days=day))
        self.options, self.capacities = Options.parse(**options), capacities
        self.extract = locate(write(self.staging / "records.parquet", records))
        self.links = None if links is None else locate(write(self.staging / "links.parquet", links))
        self.bounded_path = self.staging / "bounded.parquet"
        self.mode, self.position, self.ceiling = mode, None, ceiling and StatedCeiling(*ceiling)

    @property
    def target(self):
        self.position = self.position or note_position(self.dataset)
        return Target(self.dataset, self.mode, self.times.of_run, self.position, self.ceiling)

    def bound(self, **more):
        destination = locate(self.bounded_path)
        request = BoundRequest(
            self.extract, self.options, destination, self.capacities, self.links, self.target, **more
        )
        self.bounded = bound(request, LOCAL)
        return self

    def check(self, backend=LOCAL, **more):
        inputs = (self.capacities, self.links, self.extract, self.target)
        try:
            self.result = check(
                CheckRequest(locate(self.bounded_path), self.options, self.bounded, *inputs, **more), backend
            )
        except ChecksFailedError as error:
            self.result = error.result
        self.checked = to_json(self.result)
        return self

    @property
    def failed(self):
        return {check.name for check in self.result.checks if not check.passed}

    def publish(self, backend=LOCAL):
        """The manifest, as it is stored."""
        request = PublishRequest(self.result, self.dataset, self.run, self.times, locate, ceiling=self.ceiling)
        return json.loads(self.dataset.file_of(Manifest, publish(request, backend).version).read())

    def complete(self):
        return self.bound().check().publish()
