"""A manifest, an entry or a ledger that is gone or damaged."""

import pytest

from contribution_bounding import BoundingError
from tests.pipeline.test_requests import MODES, ROWS, command, dataset, open_versions, run  # noqa: F401
from tests.support.helpers import MARKER

# ruff: noqa: F811


@MODES
@pytest.mark.parametrize("lost", ["manifests/00000002.json", "manifests/00000003.json", "opt_outs/00000001.json"])
def test_every_command_refuses_and_changes_nothing_until_it_is_back(run, dataset, mode, lost):
    for day in (1, 2, 3):
        run({day: [f"user{day}"]}, day, mode).complete()
    if lost.startswith("opt_outs"):
        command("withdraw", dataset, users=["stranger"])
    saved = (dataset / lost).read_bytes()
    (dataset / lost).unlink()
    files = set(dataset.rglob("*"))

    for name in ("withdraw", "readmit", "lookup"):
        assert f"{lost} " in command(name, dataset, users=["user2"], code=2)
    assert f"{lost} " in command("prune", dataset, "--yes", code=2)
    with pytest.raises(BoundingError, match="is gone"):
        run({4: ["user2"]}, 4, mode).complete()
    assert set(dataset.rglob("*")) == files

    (dataset / lost).write_bytes(saved)
    assert run({4: ["user2"]}, 4, mode).complete()["version"] == 4


def test_a_snapshot_without_a_mark_that_comes_back_after_an_opt_out_is_closed(run, dataset):
    for day, rows in enumerate((ROWS, ROWS, {3: ["c"]}), 1):
        run(rows, day, "replace").complete()
    for mark in dataset.glob("_ledger/*/_committed"):
        mark.unlink()
    (dataset / "manifests/00000002.json").rename(dataset / "backup")
    command("withdraw", dataset, users=[MARKER])
    (dataset / "backup").rename(dataset / "manifests/00000002.json")
    assert open_versions(dataset) == {3: [3]}
