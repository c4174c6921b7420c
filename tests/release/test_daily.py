"""A DAG that published for two days on a release goes on, unchanged, on today's code."""

import shutil

import pytest

from tests.pipeline.test_requests import command
from tests.release.daily import DAILY
from tests.release.releases import HERE
from tests.support.helpers import manifests, read_version

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("release", "name"), [(release, name) for name in DAILY for release in DAILY[name].releases])
def test_the_third_day_publishes(release, name, airflow, tmp_path):
    dataset = shutil.copytree(HERE / release / "daily" / name, tmp_path / "dataset")
    run = DAILY[name].run(airflow, tmp_path, day=3)
    assert run.state == "success", run.message
    latest = manifests(dataset)[-1]
    assert latest["run"]["run_id"] == run.run_id
    assert sorted(map(int, read_version(dataset, latest)["record_id"].to_pylist())) == list(DAILY[name].kept)
    assert command("check", dataset)["passed"]
