"""A DAG that published for two days on a release goes on, unchanged, on today's code."""

import shutil

import pytest

from tests.pipeline.test_requests import command
from tests.release.daily import DAILY
from tests.release.releases import HERE, RELEASES
from tests.support.helpers import manifests, read_version

pytestmark = pytest.mark.slow
# These should publish, and are refused today. Each is held to its present refusal, so that no other can hide behind it.
REFUSED = {
    "nested-replies": (RELEASES[:2], "Failed check: Every record has the owners that it had"),
    "nested-mention": (RELEASES[:2], "Failed check: No owner cell holds the address of somebody who has opted out"),
    "mail-helpdesk": (RELEASES[:2], "this record id was released before with other owners"),
    "json-whole-prices-at-first": (RELEASES[:3], "The column 'price' is int64 in the dataset"),
}


class StillRefusedError(Exception):
    pass


def cases():
    for name, daily in DAILY.items():
        for release in daily.releases:
            releases, refusal = REFUSED.get(name, ((), None))
            if release in releases:
                expected = pytest.mark.xfail(reason=refusal, raises=StillRefusedError, strict=True)
                yield pytest.param(release, name, refusal, marks=expected, id=f"{release}-{name}")
            else:
                yield pytest.param(release, name, None, id=f"{release}-{name}")


@pytest.mark.parametrize(("release", "name", "refusal"), list(cases()))
def test_the_third_day_publishes(release, name, refusal, airflow, tmp_path):
    dataset = shutil.copytree(HERE / release / "daily" / name, tmp_path / "dataset")
    run = DAILY[name].run(airflow, tmp_path, day=3)
    if refusal and refusal in run.message:
        assert not (dataset / "manifests/00000003.json").exists()
        raise StillRefusedError
    assert run.state == "success", run.message
    latest = manifests(dataset)[-1]
    assert latest["run"]["run_id"] == run.run_id
    assert sorted(map(int, read_version(dataset, latest)["record_id"].to_pylist())) == list(DAILY[name].kept)
    assert command("check", dataset)["passed"]
