"""The steps of a run, chained without Airflow. Results are given as the plain values that users see."""

import json
import uuid
from datetime import UTC, datetime, timedelta
from pathlib import Path

from msgspec.structs import replace

from contribution_bounding.core.dataset import Dataset
from contribution_bounding.core.documents import Manifest, Publisher, StatedCeiling, to_json
from contribution_bounding.core.storage import locate
from contribution_bounding.options import Options
from contribution_bounding.options.parsing import parse_age
from contribution_bounding.options.times import RunTimes, Window
from contribution_bounding.pipeline.approval import have_tables_changed
from contribution_bounding.pipeline.bound import BoundRequest, bound
from contribution_bounding.pipeline.check import CheckRequest, check
from contribution_bounding.pipeline.extract import ExtractRequest, extract
from contribution_bounding.pipeline.local import LocalBackend
from contribution_bounding.pipeline.publish import PublishRequest, publish
from contribution_bounding.pipeline.target import note_position
from contribution_bounding.publishing.plan import Target
from contribution_bounding.results.steps import ChecksFailedError
from tests.support.helpers import write

LOCAL = LocalBackend()
BOUND_ARGUMENTS = ("on_changed", "time_column", "must_exist", "max_share_withdrawn", "within_budget")


def on_day(day):
    return datetime(2026, 1, 1, tzinfo=UTC) + timedelta(days=day)


class Attempt:
    """One run. With a `window`, as two days, it extracts by the column `at` as soon as it is made."""

    def __init__(self, folder, records, *, root=None, mode="replace", day=1, capacities=None, links=None, **options):
        self.run = Publisher.of("dag", uuid.uuid4().hex, "publish")
        self.staging = folder / self.run.run_id
        self.dataset = Dataset(root or locate(folder / "dataset"))
        self.times, self.mode, self.position, self.extracted = RunTimes(on_day(day)), mode, None, None
        ceiling, retain_for, window = (options.pop(name, None) for name in ("ceiling", "retain_for", "window"))
        self.registry = (registry := options.pop("registry", None)) and locate(registry)
        self.ceiling = ceiling and StatedCeiling(*ceiling)
        self.retain_for = retain_for and parse_age("retain_for", retain_for)
        self.upkeep = {name: options.pop(name) for name in BOUND_ARGUMENTS if name in options}
        self.options, self.capacities = Options.parse(**options), capacities
        self.extract = locate(
            records if isinstance(records, Path) else write(self.staging / "records.parquet", records)
        )
        self.links = None if links is None else locate(write(self.staging / "links.parquet", links))
        self.bounded_path = self.staging / "bounded.parquet"
        if window:
            self.position = note_position(self.dataset, before_reading=True)
            source, self.extract = self.extract, locate(self.staging / "extract.parquet")
            window = Window(*(None if day is None else on_day(day) for day in window))
            result = extract(ExtractRequest(source, self.extract, self.options, window, "at", is_staged=True), LOCAL)
            self.extracted = replace(result, log_position=self.position)

    @property
    def target(self):
        self.position = self.position or note_position(self.dataset)
        data_time = self.times.data_time(self.extracted and self.extracted.window)
        return Target(self.dataset, self.mode, data_time, self.position, self.ceiling, self.retain_for, self.registry)

    def bound(self, backend=LOCAL, **more):
        inputs = (self.capacities, self.links, self.target, self.extracted)
        request = BoundRequest(self.extract, self.options, locate(self.bounded_path), *inputs, **self.upkeep, **more)
        self.bounded = bound(request, backend)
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
        request = PublishRequest(
            self.result, self.dataset, self.run, self.times, locate, ceiling=self.ceiling, registry=self.registry
        )
        return json.loads(self.dataset.file_of(Manifest, publish(request, backend).version).read())

    def publish_after_approval(self, backend=LOCAL):
        """As the task group does it: if the tables have changed, bound again within the approved records."""
        approved = locate(self.bounded_path)
        if have_tables_changed(self.result, self.dataset, self.options, self.capacities, backend, approved):
            self.bounded_path = self.staging / "bounded-again.parquet"
            self.bound(backend, approved=approved, approved_base=self.result.base).check(backend)
        return self.publish(backend)

    def complete(self, backend=LOCAL):
        return self.bound(backend).check(backend).publish(backend)
