"""A manifest, an entry or a ledger that is gone or damaged."""

import errno

import pytest

from contribution_bounding import BoundingError
from contribution_bounding.core.storage import Location
from tests.pipeline.test_requests import MODES, ROWS, command, dataset, open_versions, run  # noqa: F401
from tests.support.helpers import MARKER, manifests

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


@MODES
def test_an_opt_out_is_recorded_although_an_old_ledger_is_damaged(run, dataset, mode):
    run(ROWS, 1, mode).complete()
    run(ROWS | {4: ["d"]}, 2, mode).complete()
    command("prune", dataset, "--keep=1", "--yes")
    ledger = dataset / manifests(dataset)[0]["ledger"][0]["path"]
    saved = ledger.read_bytes()
    ledger.write_bytes(b"damaged")
    if mode == "append":  # the next version needs every ledger
        assert "The opt-out is recorded, but" in command("withdraw", dataset, users=[MARKER], code=2)
        assert open_versions(dataset) == {}
        ledger.write_bytes(saved)
    command("withdraw", dataset, users=[MARKER])
    assert open_versions(dataset) == {3: [2, 3, 4]}


@pytest.mark.parametrize(
    ("folder", "state"), [("opt_outs", "may not have been recorded"), ("manifests", "is recorded")]
)
def test_a_withdrawal_whose_write_fails_says_how_far_it_got(run, dataset, monkeypatch, folder, state):
    run(ROWS, 1).complete()
    create = Location.create

    def create_unless_full(place, **options):
        if place.parent.name == folder:
            raise OSError(errno.ENOSPC, MARKER)
        return create(place, **options)

    monkeypatch.setattr(Location, "create", create_unless_full)
    error = command("withdraw", dataset, users=[MARKER], code=2)
    assert f"No space left on device. The opt-out {state}" in error
    assert "repeat the withdrawal" in error
